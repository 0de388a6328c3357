// SPDX-License-Identifier: GPL-2.0

//! Keeping the key pool filled.

use crate::sys;
use migrate_protocol::{Counter, Counters, Curve, Key, KeyPair, Pool, Role};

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

/// Makes one key, unless every kind has `level`. May sleep.
fn make_key(level: usize) -> bool {
    let Some((curve, role)) = sys::with_pool(|pool| pool.wanted(level)) else {
        return false;
    };
    generate(curve, role);
    sys::wipe_stack();
    sys::yield_now();
    true
}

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

/// Never sleeps or multiplies.
pub(crate) fn take(curve: Curve, role: Role, counters: &mut Counters) -> Option<KeyPair> {
    let now = sys::now();
    let (taken, interval) = sys::with_pool(|pool| (pool.take(curve, role, now), pool.interval()));
    sys::schedule_refill(interval);
    let (key, shared) = taken?;
    if shared {
        counters.add(Counter::KeyShared);
    }
    Some(key)
}

/// Wipes the unused keys.
pub(crate) fn wipe() {
    sys::with_pool(Pool::clear);
}
