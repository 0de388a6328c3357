// SPDX-License-Identifier: GPL-2.0

//! What a connection keeps about its own requests.

use crate::key::Nonce;
use crate::{Context, Error, Instant, Path, Role};

/// After this many requests under one key, the last number is used again. That is safe, as none
/// of them was answered, and keeps all within the half of the number space that compares rightly.
const NUMBERS_PER_KEY: u8 = 100;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Move,
    /// A move to where we are, sent once, that no user waits for.
    Probe,
    /// A move to where the peer is said to be, sent once, that no user waits for.
    Reach,
    Pause,
}

impl Purpose {
    pub(super) fn is_users(self) -> bool {
        matches!(self, Self::Move | Self::Pause)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// Nothing is sent yet, for want of the key.
    Starting,
    /// The last request had sequence number `seq`, and left at `at` with `snd_una` as it was.
    Requested {
        seq: u32,
        snd_una: u32,
        at: Instant,
    },
    Responded {
        nonce: Nonce,
        mss: u16,
    },
    Pausing,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Attempt {
    pub(super) purpose: Purpose,
    pub(super) phase: Phase,
    pub(super) path: Path,
    /// A second path that the request has gone on, and until when no other takes its place.
    pub(super) detour: Option<(Path, Instant)>,
    /// The response changed the socket's path.
    pub(super) changed: bool,
    pub(super) started: Instant,
    pub(super) retransmit: Instant,
    pub(super) give_up: Instant,
    /// Transmissions in this phase.
    pub(super) sent: u8,
    /// The best explanation so far for a time-out.
    pub(super) trouble: Error,
    pub(super) other_port: bool,
    /// The handshake has been started over.
    pub(super) asked_again: bool,
}

/// What we know of the peer's view of us.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Standing {
    Confirmed,
    /// It may have paused, or may not have resumed.
    Unsure,
    /// The socket has left `origin`, and the peer may not have followed.
    Ahead {
        origin: Path,
    },
    /// The socket has gone back, and the peer may be bound to `abandoned`.
    Back {
        abandoned: Path,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Numbers {
    /// I of the latest request.
    pub(super) latest: u8,
    /// Numbers taken under the present key.
    pub(super) used: u8,
    /// Numbers taken under K, once it has been left.
    pub(super) used_first: Option<u8>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Mover {
    pub(super) numbers: Numbers,
    pub(super) standing: Standing,
    pub(super) attempt: Option<Attempt>,
}

/// The roles count in separate ranges, so that a request reflected to its author stands out.
fn number_before_first(role: Role) -> u8 {
    match role {
        Role::Active => 0,
        Role::Passive => 128,
    }
}

impl Mover {
    pub(super) fn new(role: Role) -> Self {
        Self::wake(Numbers {
            latest: number_before_first(role),
            used: 0,
            used_first: None,
        })
    }

    pub(super) fn wake(numbers: Numbers) -> Self {
        Self {
            numbers,
            standing: Standing::Confirmed,
            attempt: None,
        }
    }

    pub(super) fn rest(&self) -> Option<Numbers> {
        (self.is_idle() && self.standing == Standing::Confirmed).then_some(self.numbers)
    }

    pub(super) fn phase(&self) -> Option<Phase> {
        self.attempt.as_ref().map(|attempt| attempt.phase)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.attempt.is_none()
    }

    pub(super) fn is_for_user(&self) -> bool {
        self.attempt
            .as_ref()
            .is_some_and(|attempt| attempt.purpose.is_users())
    }

    pub(super) fn awaits_confirmation(&self) -> bool {
        matches!(self.phase(), Some(Phase::Responded { .. }))
    }

    /// A middlebox takes the SYN's sequence number for the start of the stream.
    pub(super) fn holds(&self) -> bool {
        matches!(self.phase(), Some(Phase::Requested { .. } | Phase::Pausing))
    }

    pub(super) fn candidate(&self) -> Option<Path> {
        match (&self.attempt, self.standing) {
            (Some(attempt), _) if matches!(attempt.purpose, Purpose::Move | Purpose::Reach) => {
                Some(attempt.path)
            }
            (_, Standing::Back { abandoned }) => Some(abandoned),
            _ => None,
        }
    }

    pub(super) fn detour(&self) -> Option<Path> {
        self.attempt.as_ref()?.detour.map(|(path, _)| path)
    }

    /// Nothing more will be done to put the peer right.
    pub(super) fn settle(&mut self) {
        if self.is_idle() {
            self.standing = Standing::Confirmed;
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.attempt
            .as_ref()
            .map(|attempt| attempt.retransmit.min(attempt.give_up))
    }

    /// Whether we sent a request with this number under K.
    pub(super) fn used_under_first_key(&self, role: Role, number: u8) -> bool {
        let index = number
            .wrapping_sub(number_before_first(role))
            .wrapping_sub(1);
        index < self.numbers.used_first.unwrap_or(self.numbers.used)
    }

    /// Counts a transmission, and returns the attempt with its number.
    pub(super) fn transmission(&mut self, cx: &Context<'_>) -> Option<(&mut Attempt, u8)> {
        let attempt = self.attempt.as_mut()?;
        if attempt.phase == Phase::Starting {
            attempt.sent = 0;
            if self.numbers.used < NUMBERS_PER_KEY {
                self.numbers.used = self.numbers.used.saturating_add(1);
                self.numbers.latest = self.numbers.latest.wrapping_add(1);
            }
        }
        attempt.sent = attempt.sent.saturating_add(1);
        attempt.retransmit = cx.retransmit_at(attempt.sent);
        Some((attempt, self.numbers.latest))
    }
}
