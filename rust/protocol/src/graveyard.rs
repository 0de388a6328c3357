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

const SLOTS: usize = 256;
const LIFETIME: Duration = Duration::secs(600);

/// A slot holds the high bits of a hash, and in these the time in units of about a second.
const TIME_BITS: u64 = (1 << 24) - 1;
const TIME_SHIFT: u32 = 20;

/// Needs no lock.
pub struct Graveyard {
    key: [u8; 16],
    slots: [AtomicU64; SLOTS],
}

fn stamp(time: u64) -> u64 {
    (time >> TIME_SHIFT) & TIME_BITS
}

impl Graveyard {
    /// An empty one. `key` must be random.
    pub const fn new(key: [u8; 16]) -> Self {
        Self {
            key,
            slots: [const { AtomicU64::new(0) }; SLOTS],
        }
    }

    fn slot(&self, route: &Route) -> Option<(&AtomicU64, u64)> {
        let mut hasher = SipHasher13::new_with_key(&self.key);
        route.hash(&mut hasher);
        let hash = hasher.finish();
        Some((self.slots.get(hash as usize % SLOTS)?, hash & !TIME_BITS))
    }

    pub(crate) fn add(&self, route: &Route, now: Instant) {
        if let Some((slot, tag)) = self.slot(route) {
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
        let (slot, tag) = self.slot(&route)?;
        let entry = slot.load(Relaxed);
        let age = stamp(now.0).wrapping_sub(entry) & TIME_BITS;
        (entry & !TIME_BITS == tag && age <= stamp(LIFETIME.0)).then_some(Message::Abort)
    }
}
