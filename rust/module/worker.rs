// SPDX-License-Identifier: GPL-2.0

//! Deriving connection keys, in a work item for each namespace. It serves every user, so it
//! never waits for a socket.

use crate::driver;
use crate::sys::{self, Net, Sock};
use crate::table::Id;
use migrate_protocol::{Connection, Duration, Instant};

/// Returns whether the socket could be locked.
#[inline(never)]
fn derive(net: Net<'_>, id: Id, sock: &Sock) -> bool {
    let parked = net.with_table(|table| table.unpark(id));
    let key = parked.or_else(|| {
        let job = sock.try_lock(Duration::ZERO, |sock| {
            let conn = sock.conn().filter(|conn| conn.id() == Some(id))?;
            conn.engine.view(Connection::agreement)?
        })?;
        // The socket is not locked during the arithmetic.
        Some(job.and_then(|agreement| agreement.derive()))
    });
    let Some(key) = key else { return false };
    let done = sock.try_lock(Duration::ZERO, |sock| {
        driver::derived(sock, id, key.clone())
    });
    if done.is_none() {
        net.with_table(|table| table.park(id, key));
    }
    done.is_some()
}

/// A connection stays on the list until its token is in the table, so a Migrate SYN for it
/// always finds one or the other. Returns whether any was passed by.
fn derive_until(net: Net<'_>, horizon: Instant) -> bool {
    let (mut from, mut lagging) = ((Instant::default(), 0), false);
    while let Some((due, id, sock)) = net.with_table(|table| {
        let (due, id) = table
            .underived_from(from)
            .filter(|(due, _)| *due <= horizon)?;
        Some((due, id, table.get(id)?))
    }) {
        from = (due, id.saturating_add(1));
        lagging |= !derive(net, id, &sock);
        sys::wipe_stack();
        sys::yield_now();
    }
    lagging
}

pub(crate) fn run(net: Net<'_>) {
    let deferred = net.with_table(|table| table.take_deferred());
    // Any of the outstanding keys may be the one that a waiting request needs.
    let ahead = if deferred.is_empty() {
        Duration::ZERO
    } else {
        Connection::DERIVE_DELAY
    };
    let lagging = derive_until(net, sys::now().after(ahead));
    net.with_table(|table| table.lagging = lagging);
    for skb in deferred {
        net.replay(skb);
    }
    if let Some((due, _)) = net.with_table(|table| table.first_underived()) {
        let now = sys::now();
        // The longer a socket has been busy, the less often it is tried.
        let backoff =
            Duration(now.since(due).0 / 4).clamp(Duration::millis(1), Duration::millis(100));
        net.schedule_worker(if lagging { backoff } else { due.since(now) });
    }
}
