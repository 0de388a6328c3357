// SPDX-License-Identifier: GPL-2.0

//! Steering segments with a namespace's tables.

use crate::proc::settings;
use crate::report;
use crate::sys::{self, Net, Rx, Sock, SockRef};
use migrate_protocol::wire::Message;
use migrate_protocol::{Counter, Directory, Duration, Found, Path, Steer, Token};

struct Lookup<'a, F> {
    net: Net<'a>,
    rx: &'a Rx<'a>,
    is_owner: Option<F>,
    /// When the token was not found, the table may have been about to get it.
    pending: bool,
}

impl<F: Fn(&Sock) -> bool> Directory for Lookup<'_, F> {
    type Id = SockRef;

    fn by_token(&mut self, token: Token, port: u16) -> Found<SockRef> {
        self.net.with_table(|table| {
            self.pending = table.is_behind()
                || (table.first_underived().is_some() && !self.rx.is_replay(self.net));
            table.by_token(token, port)
        })
    }

    fn by_alias(&mut self, path: &Path) -> Option<SockRef> {
        self.net
            .has_aliases()
            .then(|| self.net.with_table(|table| table.by_alias(path)))?
    }

    fn taken_from(&mut self, sock: &SockRef) -> bool {
        self.is_owner
            .as_ref()
            .is_some_and(|is_owner| !is_owner(sock))
    }

    fn may_learn_token(&mut self) -> bool {
        self.pending
    }

    fn enabled(&mut self) -> bool {
        settings::is_on(self.net)
    }
}

/// `is_owner` recognizes the socket that has the segment's 4-tuple, if any has.
pub(crate) fn steer(
    net: Net<'_>,
    rx: &Rx<'_>,
    is_owner: Option<impl Fn(&Sock) -> bool>,
) -> Steer<SockRef> {
    let owned = is_owner.is_some();
    let mut lookup = Lookup {
        net,
        rx,
        is_owner,
        pending: false,
    };
    let steer =
        migrate_protocol::steer(&rx.incoming.segment, &rx.incoming.path, owned, &mut lookup);
    let report = |counter| report::segment(net, counter, &rx.incoming.path);
    match steer {
        Steer::Reset(counter) | Steer::Drop(counter) => report(counter),
        Steer::Defer if !rx.is_replay(net) && net.with_table(|table| table.defer(|| rx.keep())) => {
            report(Counter::RequestDeferred);
            net.schedule_worker(Duration::ZERO);
        }
        Steer::Defer => report(Counter::RefusedBacklog),
        _ => {}
    }
    steer
}

/// The option for a reset that no connection sends.
pub(crate) fn mark_reset(net: Net<'_>, rx: &Rx<'_>) -> Option<Message> {
    let mark = net
        .graveyard()
        .mark(&rx.incoming.segment, &rx.incoming.path, sys::now())?;
    report::segment(net, Counter::AbortRepeated, &rx.incoming.path);
    Some(mark)
}
