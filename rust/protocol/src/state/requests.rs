// SPDX-License-Identifier: GPL-2.0

//! Request numbers: those that we have used, and those that the peer has. They keep a Request
//! that was delayed or replayed from undoing a newer one.

use crate::{Instant, RequestNumber, Role};
use core::cmp::Ordering;

/// After this many Requests under one key, the last number is used again. That is safe, because
/// none of them was answered, and it keeps all of them close enough together to be compared.
const NUMBERS_PER_KEY: u8 = 100;

/// The two roles count in separate ranges, so that an end can recognize its own Request when a
/// third party sends that back to it.
fn before_first(role: Role) -> RequestNumber {
    match role {
        Role::Active => RequestNumber(0),
        Role::Passive => RequestNumber(128),
    }
}

/// The numbers of our own Requests and Pauses.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct SentRequests {
    latest: RequestNumber,
    /// How many we have taken under our present key.
    under_key: u8,
    /// How many we took under the first key, once that has been replaced.
    under_first_key: Option<u8>,
}

impl SentRequests {
    pub(super) fn new(role: Role) -> Self {
        Self {
            latest: before_first(role),
            under_key: 0,
            under_first_key: None,
        }
    }

    pub(super) fn latest(&self) -> RequestNumber {
        self.latest
    }

    pub(super) fn advance(&mut self) {
        if self.under_key < NUMBERS_PER_KEY {
            self.under_key = self.under_key.saturating_add(1);
            self.latest = self.latest.next();
        }
    }

    pub(super) fn key_replaced(&mut self) {
        self.under_first_key.get_or_insert(self.under_key);
        self.under_key = 0;
    }

    pub(super) fn used_under_first_key(&self, role: Role, number: RequestNumber) -> bool {
        number.since(before_first(role).next()) < self.under_first_key.unwrap_or(self.under_key)
    }
}

/// How a number of the peer's compares with the newest that we have seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    Old,
    Same,
    New,
}

/// What the peer has asked for under its present key.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct SeenRequests {
    newest: Option<RequestNumber>,
    /// When the newest number first came.
    since: Instant,
    /// A move has completed under this key. A key serves one move, so every number is old now.
    spent: bool,
    /// We have changed our own path since the newest number came. The peer restarts its move when
    /// it hears of that, so it no longer stands behind this Request.
    overtaken: bool,
}

impl SeenRequests {
    pub(crate) fn age(&self, number: RequestNumber) -> Age {
        match self.newest.map(|newest| number.compare(newest)) {
            _ if self.spent => Age::Old,
            None | Some(Ordering::Greater) => Age::New,
            Some(Ordering::Equal) => Age::Same,
            Some(Ordering::Less) => Age::Old,
        }
    }

    /// Records the number of an authentic message, if it is new. Returns the age that it had.
    pub(crate) fn admit(&mut self, number: RequestNumber, now: Instant) -> Age {
        let age = self.age(number);
        if age == Age::New {
            *self = Self {
                newest: Some(number),
                since: now,
                ..Self::default()
            };
        }
        age
    }

    /// When the newest number first came.
    pub(crate) fn first_seen(&self) -> Option<Instant> {
        self.newest.map(|_| self.since)
    }

    /// Whether the peer may still be acting on the Request with this number.
    pub(crate) fn is_current(&self, number: RequestNumber) -> bool {
        self.age(number) == Age::Same && !self.overtaken
    }

    /// Notes that a move of ours has changed the path.
    pub(crate) fn overtake(&mut self) {
        self.overtaken = true;
    }

    /// Notes that the peer's move has completed.
    pub(crate) fn spend(&mut self) {
        self.spent = true;
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.spent
    }
}
