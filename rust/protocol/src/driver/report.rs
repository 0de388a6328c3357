// SPDX-License-Identifier: GPL-2.0

//! Telling administrators what has happened. Each counter that rises is also traced.

use crate::{Counters, FourTuple, Host, Socket, Subject};

/// Raises `counters`. `trace` runs only while somebody is tracing, so what it costs to describe
/// the subject is not paid otherwise.
#[inline]
pub fn report<H: Host>(host: H, counters: Counters, trace: impl FnOnce(H, Counters)) {
    if counters != Counters::default() {
        host.count(counters);
        if host.is_tracing() {
            trace(host, counters);
        }
    }
}

/// Raises counters for a segment that no connection has taken.
pub(super) fn report_segment<H: Host>(host: H, counters: impl Into<Counters>, tuple: &FourTuple) {
    report(host, counters.into(), |host, counters| {
        let (id, via) = (None, None);
        host.trace(counters, &Subject { id, tuple, via });
    });
}

/// Raises counters for a socket. `via` is the 4-tuple of the message that they are about.
pub(super) fn report_socket<S: Socket>(
    socket: &mut S,
    counters: impl Into<Counters>,
    via: Option<&FourTuple>,
) {
    report(socket.host(), counters.into(), |host, counters| {
        let id = socket.connection().and_then(|connection| connection.id());
        let tuple = &socket.tcp().tuple;
        host.trace(counters, &Subject { id, tuple, via });
    });
}
