// SPDX-License-Identifier: GPL-2.0

//! Telling when two hosts will behave alike, although their clocks and counts of segments differ.
//!
//! The engine's fields are private, but its `Hash` shows them all to a hasher, as integers without
//! names. The model keeps each kind of quantity in a range of its own, so that the hasher can tell
//! them apart. `Table` tests the result: hosts that share a fingerprint must react alike.

use migrate_kit::Socket;
use migrate_protocol::{Duration, Instant};
use siphasher::sip128::{Hasher128, SipHasher13};
use std::hash::{Hash, Hasher};

/// Where clocks start. A smaller `u64` is long past, or a constant.
pub const EPOCH: Instant = Instant(1 << 40);

/// The wait time. No wait ends, so a connection that is stuck shows as such.
pub const FOREVER: Duration = Duration(1 << 60);

/// No decision of the engine's depends on how much older than this something is.
const MEMORY: Duration = Duration::secs(10);

/// Where counts of received segments start. The engine only asks whether one has changed.
const FIRST_SEGMENT: u32 = Socket::FIRST_SEGMENT;

/// Sequence numbers lie above this.
pub const FIRST_SEQUENCE: u32 = 1 << 30;

struct Canonical {
    now: u64,
    segments: [u32; 2],
    bytes: Vec<u8>,
}

impl Hasher for Canonical {
    fn write(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn write_u32(&mut self, value: u32) {
        let value = match value {
            FIRST_SEGMENT..FIRST_SEQUENCE => {
                FIRST_SEGMENT + u32::from(self.segments.contains(&value))
            }
            _ => value,
        };
        self.write(&value.to_ne_bytes());
    }

    fn write_u64(&mut self, value: u64) {
        let value = if value >= FOREVER.0 {
            FOREVER.0
        } else {
            (value + MEMORY.0).saturating_sub(self.now)
        };
        self.write(&value.to_ne_bytes());
    }

    fn finish(&self) -> u64 {
        unreachable!("a fingerprint has 128 bits")
    }
}

/// The fingerprint of a host whose clock reads `now`, and whose sockets have received `segments`.
pub fn fingerprint(host: &impl Hash, now: Instant, segments: [u32; 2]) -> u128 {
    let mut canonical = Canonical {
        now: now.0,
        segments,
        bytes: Vec::with_capacity(1024),
    };
    host.hash(&mut canonical);
    let mut hasher = SipHasher13::new();
    hasher.write(&canonical.bytes);
    hasher.finish128().as_u128()
}
