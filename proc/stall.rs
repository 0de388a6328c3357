// SPDX-License-Identifier: GPL-2.0

//! Locking another process's socket for a caller that has many to serve.
//!
//! An owner can hold the lock through a page fault of any length. Callers wait for such a socket
//! once, and not once each.

use crate::sys::{self, Locked, Sock};
use crate::table::Id;
use migrate_protocol::Duration;

/// How long after it was first found locked a socket counts as stalled.
const STALL: Duration = Duration::secs(2);

/// Even then, the lock may have been released and taken again since the last try.
const GLANCE: Duration = Duration::millis(5);

pub(super) fn try_lock<R>(sock: &Sock, id: Id, f: impl FnOnce(&mut Locked<'_>) -> R) -> Option<R> {
    let (net, now) = (sock.net(), sys::now());
    let known = net.with_table(|table| table.locked_since(id));
    let since = known.unwrap_or(now);
    let result = sock.try_lock(since.after(STALL).since(now).max(GLANCE), f);
    let still = result.is_none().then_some(since);
    if still != known {
        net.with_table(|table| table.set_locked_since(id, still));
    }
    result
}
