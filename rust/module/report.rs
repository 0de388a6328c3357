// SPDX-License-Identifier: GPL-2.0

//! Telling administrators what happened. Each counter that rises also fires a tracepoint.

use crate::sys::{self, Locked, Net};
use crate::table::Id;
use migrate_protocol::{Counters, Path};

/// What a step happened to.
pub(crate) struct Subject {
    /// The connection, once it is in the table.
    pub(crate) id: Option<Id>,
    pub(crate) path: Path,
    /// The path of the message that was sent or received.
    pub(crate) via: Option<Path>,
}

/// `subject` is called only while somebody traces.
#[inline]
pub(crate) fn steps(net: Net<'_>, steps: impl Into<Counters>, subject: impl FnOnce() -> Subject) {
    let steps = steps.into();
    if steps == Counters::default() {
        return;
    }
    net.count(steps);
    if sys::is_tracing() {
        net.trace(steps, &subject());
    }
}

/// For a segment that no connection has taken.
pub(crate) fn segment(net: Net<'_>, what: impl Into<Counters>, path: &Path) {
    steps(net, what, || Subject {
        id: None,
        path: *path,
        via: None,
    });
}

pub(crate) fn socket(sock: &mut Locked<'_>, what: impl Into<Counters>, via: Option<&Path>) {
    steps(sock.net(), what, || Subject {
        id: sock.conn().and_then(|conn| conn.id()),
        path: sock.state().tcp().path,
        via: via.copied(),
    });
}
