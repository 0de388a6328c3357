// SPDX-License-Identifier: GPL-2.0

//! The numbers that wrap around. They have no `<`, since that would go wrong at the wrap.

use core::cmp::Ordering;

/// A TCP sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SeqNumber(pub u32);

impl SeqNumber {
    /// The number that is `bytes` further on.
    pub const fn plus(self, bytes: u32) -> Self {
        Self(self.0.wrapping_add(bytes))
    }

    /// The number that is `bytes` further back.
    pub const fn minus(self, bytes: u32) -> Self {
        Self(self.0.wrapping_sub(bytes))
    }

    /// How many bytes lie between `earlier` and this, counting forwards.
    pub const fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }

    /// How many bytes this still lacks to reach `goal`, or zero if it has passed it.
    pub fn short_of(self, goal: Self) -> u32 {
        u32::try_from(goal.since(self) as i32).unwrap_or(0)
    }

    pub(crate) const fn bytes(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }
}

/// The initial sequence numbers of a connection: Ni and Nj in the specification.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Isns {
    /// The active opener's.
    pub active: SeqNumber,
    /// The passive opener's.
    pub passive: SeqNumber,
}

/// Counts one end's Requests and Pauses, so that a late one cannot undo a newer one. It is I in
/// the specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestNumber(pub u8);

impl RequestNumber {
    pub(crate) const fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// How many numbers lie between `earlier` and this, counting forwards.
    pub(crate) const fn since(self, earlier: Self) -> u8 {
        self.0.wrapping_sub(earlier.0)
    }

    /// The 127 numbers after `other` are greater than it, and the rest are less.
    pub(crate) fn compare(self, other: Self) -> Ordering {
        (self.since(other) as i8).cmp(&0)
    }
}
