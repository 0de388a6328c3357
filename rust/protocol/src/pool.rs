// SPDX-License-Identifier: GPL-2.0

//! Key pairs made ahead of time, so that no SYN waits for curve arithmetic.

use crate::{Curve, Duration, Instant, KeyPair, Role};
use arrayvec::ArrayVec;

const CAPACITY: usize = 32;

/// How long a last key is shared if no worker replaces it.
const SHARE_LIMIT: Duration = Duration::secs(10);

/// The pause between new keys, which bounds what a flood of SYNs can cost.
const INTERVAL: Duration = Duration::millis(50);

/// When one key has gone to this many connections, no affordable rate would give each its own, so
/// the worker takes the longer pause.
const CROWD: u8 = 16;
const CROWDED_INTERVAL: Duration = Duration::millis(200);

/// Each role has its own keys, so that an offer that equals ours is always a mirror.
const KINDS: [(Curve, Role); 4] = [
    (Curve::P256, Role::Active),
    (Curve::P256, Role::Passive),
    (Curve::P192, Role::Active),
    (Curve::P192, Role::Passive),
];

struct Shelf {
    keys: ArrayVec<KeyPair, CAPACITY>,
    /// When the one key that is left was first handed out.
    shared_since: Option<Instant>,
    /// How often it has been since.
    shares: u8,
}

/// The host's unused key pairs.
pub struct Pool {
    shelves: [Shelf; KINDS.len()],
    /// The last key to be retired had a [`CROWD`].
    crowded: bool,
}

impl Pool {
    /// A pool without keys.
    pub const EMPTY: Self = Self {
        shelves: [const {
            Shelf {
                keys: ArrayVec::new_const(),
                shared_since: None,
                shares: 0,
            }
        }; KINDS.len()],
        crowded: false,
    };

    fn shelf(&mut self, curve: Curve, role: Role) -> Option<&mut Shelf> {
        let index = KINDS.iter().position(|kind| *kind == (curve, role))?;
        self.shelves.get_mut(index)
    }

    /// A key pair, and whether another connection has it too.
    pub fn take(&mut self, curve: Curve, role: Role, now: Instant) -> Option<(KeyPair, bool)> {
        let Some(shelf) = self.shelf(curve, role) else {
            return Some((KeyPair::default(), false));
        };
        if shelf.keys.len() > 1 {
            // Taking it in place wipes the slot.
            let key = core::mem::take(shelf.keys.last_mut()?);
            shelf.keys.pop();
            return Some((key, false));
        }
        let key = shelf.keys.last()?.clone();
        let shared = shelf.shared_since.is_some();
        shelf.shares = shelf.shares.saturating_add(1);
        let since = *shelf.shared_since.get_or_insert(now);
        (now.since(since) < SHARE_LIMIT).then_some((key, shared))
    }

    /// The kind of key to make next: that of the emptiest shelf with fewer than `level`.
    /// Of several that are dry, the one that has been so longest comes first.
    pub fn wanted(&self, level: usize) -> Option<(Curve, Role)> {
        let unused = |shelf: &Shelf| match shelf.shared_since {
            Some(since) => (0, since),
            None => (shelf.keys.len(), Instant::default()),
        };
        let levels = self.shelves.iter().map(unused).zip(KINDS);
        let ((count, _), kind) = levels.min_by_key(|(level, _)| *level)?;
        (count < level.min(CAPACITY)).then_some(kind)
    }

    /// How long the worker waits before it makes the next key.
    pub fn interval(&self) -> Duration {
        if self.crowded {
            CROWDED_INTERVAL
        } else {
            INTERVAL
        }
    }

    /// Wipes every key.
    pub fn clear(&mut self) {
        self.shelves.iter_mut().for_each(|shelf| shelf.keys.clear());
    }

    /// Adds a key, which retires a shared one.
    pub fn put(&mut self, curve: Curve, role: Role, key: KeyPair) {
        if let Some(shelf) = self.shelf(curve, role) {
            if shelf.shared_since.take().is_some() {
                shelf.keys.clear();
            }
            // A full shelf has no use for it.
            let _ = shelf.keys.try_push(key);
            self.crowded = core::mem::take(&mut shelf.shares) >= CROWD;
        }
    }
}
