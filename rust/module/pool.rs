// SPDX-License-Identifier: GPL-2.0

//! Keeping the pool of key pairs filled, in a work item that all namespaces share.

use super::sys;
use migrate_protocol::{Curve, Key, KeyPair, Pool, Role};

/// How many keys of each kind are ready when the module has loaded.
const PRIMED: usize = 4;

#[inline(never)]
fn generate(curve: Curve, role: Role) {
    let mut random = Key::default();
    sys::random(&mut random.0);
    if let Some(key) = KeyPair::generate(curve, &random.0) {
        sys::with_pool(|pool| pool.put(curve, role, key));
    }
}

/// Makes one key pair, unless the pool has `level` of every kind. May sleep.
fn make_key(level: usize) -> bool {
    let Some((curve, role)) = sys::with_pool(|pool| pool.wanted(level)) else {
        return false;
    };
    generate(curve, role);
    sys::wipe_stack();
    sys::yield_now();
    true
}

/// Makes the first keys, so that a connection right after loading finds one.
pub(crate) fn prime() {
    while make_key(PRIMED) {}
}

pub(crate) fn schedule() {
    sys::schedule_refill(sys::with_pool(|pool| pool.interval()));
}

/// The work item. It stops scheduling itself once the pool is full.
pub(crate) fn refill() {
    if make_key(usize::MAX) {
        schedule();
    }
}

/// Takes a key pair and has it replaced. This neither sleeps nor does any curve arithmetic.
pub(crate) fn take(curve: Curve, role: Role) -> Option<(KeyPair, bool)> {
    let now = sys::now();
    let (taken, interval) = sys::with_pool(|pool| (pool.take(curve, role, now), pool.interval()));
    sys::schedule_refill(interval);
    taken
}

/// Wipes the unused keys.
pub(crate) fn wipe() {
    sys::with_pool(Pool::clear);
}
