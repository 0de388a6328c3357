// SPDX-License-Identifier: GPL-2.0

//! The connections that this host has recently aborted.
//!
//! A host that aborts a connection sends one reset with the Abort option. If that is lost, or the
//! peer is away, the resets that answer the peer later must carry the option too. Otherwise the
//! peer would wait for a connection that is gone, as it does if a newer abort has displaced its
//! entry here.

use crate::wire::{Message, Segment};
use crate::{Duration, FourTuple, Instant, LookupKey};
use core::hash::{Hash, Hasher};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use siphasher::sip::SipHasher13;

const SETS: usize = 64;
/// One abort adds up to three entries. A set holds more, so that they cannot displace each other.
const WAYS: usize = 4;
const LIFETIME: Duration = Duration::secs(600);

/// The low bits of an entry say when it was added, in units of about a second. The rest is a hash.
const TIME_BITS: u64 = (1 << 24) - 1;
const TIME_SHIFT: u32 = 20;

/// A set-associative cache of the tokens and 4-tuples of aborted connections. It needs no lock.
pub struct AbortCache {
    hash_key: [u8; 16],
    sets: [[AtomicU64; WAYS]; SETS],
}

impl Clone for AbortCache {
    fn clone(&self) -> Self {
        let copy = |slot: &AtomicU64| AtomicU64::new(slot.load(Relaxed));
        Self {
            hash_key: self.hash_key,
            sets: self.sets.each_ref().map(|set| set.each_ref().map(copy)),
        }
    }
}

fn stamp(time: u64) -> u64 {
    (time >> TIME_SHIFT) & TIME_BITS
}

fn age(entry: u64, now: Instant) -> u64 {
    stamp(now.0).wrapping_sub(entry) & TIME_BITS
}

impl AbortCache {
    /// An empty cache. `hash_key` must be random.
    pub const fn new(hash_key: [u8; 16]) -> Self {
        Self {
            hash_key,
            sets: [const { [const { AtomicU64::new(0) }; WAYS] }; SETS],
        }
    }

    fn set(&self, key: &LookupKey) -> Option<(&[AtomicU64; WAYS], u64)> {
        let mut hasher = SipHasher13::new_with_key(&self.hash_key);
        key.hash(&mut hasher);
        let hash = hasher.finish();
        Some((self.sets.get(hash as usize % SETS)?, hash & !TIME_BITS))
    }

    pub(crate) fn add(&self, key: &LookupKey, now: Instant) {
        let Some((set, tag)) = self.set(key) else {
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

    /// The Abort option for the reset that answers `segment`, if its connection was aborted.
    pub(crate) fn mark(
        &self,
        segment: &Segment,
        tuple: &FourTuple,
        now: Instant,
    ) -> Option<Message> {
        let key = match segment.message {
            Some(Message::Request { token, .. }) => LookupKey::Token(token, tuple.local.port),
            // A new connection on the same 4-tuple has nothing to do with the old one.
            _ if segment.has(crate::wire::SYN) => return None,
            _ => LookupKey::Alias(*tuple),
        };
        let (set, tag) = self.set(&key)?;
        set.iter()
            .map(|slot| slot.load(Relaxed))
            .any(|entry| entry & !TIME_BITS == tag && age(entry, now) <= stamp(LIFETIME.0))
            .then_some(Message::Abort)
    }
}
