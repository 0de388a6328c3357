// SPDX-License-Identifier: GPL-2.0

//! The connections that this host has recently aborted.
//!
//! An abort's reset is sent once. If it is lost, or the peer is away, the resets that the peer
//! draws later must be marked too, or it would wait for a connection that is gone. This is a
//! cache: a newer abort may displace an older one, whose peer then waits.

use crate::wire::{Message, Segment};
use crate::{Duration, Instant, Path, Route};
use core::hash::{Hash, Hasher};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use siphasher::sip::SipHasher13;

const SETS: usize = 64;
/// More than the entries of one abort, which must not displace each other.
const WAYS: usize = 4;
const LIFETIME: Duration = Duration::secs(600);

/// A slot holds the high bits of a hash, and in these the time in units of about a second.
const TIME_BITS: u64 = (1 << 24) - 1;
const TIME_SHIFT: u32 = 20;

/// Needs no lock.
pub struct Graveyard {
    key: [u8; 16],
    sets: [[AtomicU64; WAYS]; SETS],
}

fn stamp(time: u64) -> u64 {
    (time >> TIME_SHIFT) & TIME_BITS
}

fn age(entry: u64, now: Instant) -> u64 {
    stamp(now.0).wrapping_sub(entry) & TIME_BITS
}

impl Graveyard {
    /// An empty one. `key` must be random.
    pub const fn new(key: [u8; 16]) -> Self {
        Self {
            key,
            sets: [const { [const { AtomicU64::new(0) }; WAYS] }; SETS],
        }
    }

    fn set(&self, route: &Route) -> Option<(&[AtomicU64; WAYS], u64)> {
        let mut hasher = SipHasher13::new_with_key(&self.key);
        route.hash(&mut hasher);
        let hash = hasher.finish();
        Some((self.sets.get(hash as usize % SETS)?, hash & !TIME_BITS))
    }

    pub(crate) fn add(&self, route: &Route, now: Instant) {
        let Some((set, tag)) = self.set(route) else {
            return;
        };
        let oldest = set.iter().max_by_key(|slot| {
            let entry = slot.load(Relaxed);
            (entry == 0, age(entry, now))
        });
        if let Some(slot) = oldest {
            slot.store(tag | stamp(now.0), Relaxed);
        }
    }

    /// The option for the reset that answers `segment`.
    pub fn mark(&self, segment: &Segment, path: &Path, now: Instant) -> Option<Message> {
        let route = match segment.message {
            Some(Message::Request { token, .. }) => Route::Token(token, path.local.port),
            // A new connection on the same 4-tuple has nothing to do with the old one.
            _ if segment.has(crate::wire::SYN) => return None,
            _ => Route::Alias(*path),
        };
        let (set, tag) = self.set(&route)?;
        set.iter()
            .map(|slot| slot.load(Relaxed))
            .any(|entry| entry & !TIME_BITS == tag && age(entry, now) <= stamp(LIFETIME.0))
            .then_some(Message::Abort)
    }
}
