// SPDX-License-Identifier: GPL-2.0

//! Deriving connection keys, in a work item for each namespace.

use crate::driver;
use crate::sys::{self, Net, Sock};
use migrate_protocol::{Connection, Instant};

#[inline(never)]
fn derive(sock: &Sock) {
    // The socket is not locked during the arithmetic.
    let job = sock.lock(|sock| {
        let conn = sock.conn()?;
        Some((conn.id(), conn.engine.view(Connection::agreement).flatten()))
    });
    if let Some((id, agreement)) = job {
        let key = agreement.and_then(|agreement| agreement.derive());
        sock.lock(|sock| driver::derived(sock, id, key));
    }
}

/// A connection stays on the list until its token is in the table, so a Migrate SYN for it
/// always finds one or the other.
fn derive_until(net: Net<'_>, horizon: Instant) {
    while let Some(sock) = net.with_table(|table| {
        let (_, id) = table.first_underived().filter(|(due, _)| *due <= horizon)?;
        table.get(id)
    }) {
        derive(&sock);
        sys::wipe_stack();
        sys::yield_now();
    }
}

pub(crate) fn run(net: Net<'_>) {
    // Any of the outstanding keys may be the one that a waiting request needs.
    let deferred = net.with_table(|table| table.take_deferred());
    let now = sys::now();
    derive_until(
        net,
        if deferred.is_empty() {
            now
        } else {
            now.after(Connection::DERIVE_DELAY)
        },
    );
    for skb in deferred {
        net.replay(skb);
    }
    if let Some((due, _)) = net.with_table(|table| table.first_underived()) {
        net.schedule_worker(due.since(sys::now()));
    }
}
