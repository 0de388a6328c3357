// SPDX-License-Identifier: GPL-2.0

//! The one handshake or pause that this end is trying to complete: what it is for, and how long
//! it may take. Where its messages go is in the table of paths.
//!
//! Timers: repeating the last message, and giving up.

use crate::event::Context;
use crate::{Duration, Error, Instant};

/// How long a user's move or pause may take.
const TIME_LIMIT: Duration = Duration::secs(10);

/// However late the Challenge came, the Confirm gets at least this long.
const CONFIRM_TIME: Duration = Duration::secs(5);

/// After this many unanswered Responses, the handshake starts over once.
const RESPONSES_BEFORE_RESTART: u8 = 3;

/// Who wants the attempt, and why.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    /// A user has chosen a path.
    Move,
    /// We are checking the socket's own path, which also repairs a NAT's mapping for it.
    Probe,
    /// We are trying a path that an invitation, a forwarded Request or a search has suggested.
    Reach,
    /// A user has asked for a pause.
    Pause,
}

impl Purpose {
    /// Whether a user waits for the result. Other attempts send their Request only once.
    pub(crate) fn is_for_user(self) -> bool {
        matches!(self, Self::Move | Self::Pause)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Attempt {
    purpose: Purpose,
    started: Instant,
    retransmit_at: Instant,
    give_up_at: Instant,
    /// How often the present message has been sent.
    sent: u8,
    /// The best explanation so far for a time-out.
    suspected: Error,
    /// It has changed the socket's 4-tuple.
    changed_path: bool,
    tried_other_port: bool,
    started_over: bool,
}

impl Attempt {
    pub(crate) fn new(purpose: Purpose, now: Instant) -> Self {
        Self {
            purpose,
            started: now,
            retransmit_at: now.after(TIME_LIMIT),
            give_up_at: now.after(TIME_LIMIT),
            sent: 0,
            suspected: Error::TimedOut,
            changed_path: false,
            tried_other_port: false,
            started_over: false,
        }
    }

    pub(crate) fn purpose(&self) -> Purpose {
        self.purpose
    }

    pub(crate) fn started(&self) -> Instant {
        self.started
    }

    pub(crate) fn has_changed_path(&self) -> bool {
        self.changed_path
    }

    /// How often the present message has been sent.
    pub(crate) fn transmissions(&self) -> u8 {
        self.sent
    }

    /// Whether a Pause is out.
    pub(crate) fn is_pausing(&self) -> bool {
        self.purpose == Purpose::Pause && self.sent > 0
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.retransmit_at.min(self.give_up_at)
    }

    pub(crate) fn has_expired(&self, now: Instant) -> bool {
        self.give_up_at <= now
    }

    pub(crate) fn give_up_by(&mut self, limit: Instant) {
        self.give_up_at = self.give_up_at.min(limit);
    }

    /// The error to report if the attempt times out.
    pub(crate) fn suspected(&self) -> Error {
        self.suspected
    }

    pub(crate) fn suspect(&mut self, error: Error) {
        self.suspected = error;
    }

    /// Notes a transmission, and sets the time for the next.
    pub(crate) fn mark_sent(&mut self, cx: &Context<'_>) {
        self.mark_extra_copy();
        self.retransmit_at = cx.retransmit_at(self.sent);
    }

    /// Notes a Request, after which an attempt that no user waits for has only a short time left.
    pub(crate) fn mark_request_sent(&mut self, cx: &Context<'_>) {
        self.mark_sent(cx);
        if !self.purpose.is_for_user() {
            self.give_up_at = cx.probe_deadline();
            self.retransmit_at = self.give_up_at;
        }
    }

    /// Notes a transmission that leaves the timers as they are.
    pub(crate) fn mark_extra_copy(&mut self) {
        self.sent = self.sent.saturating_add(1);
    }

    /// Notes that the next message is a new Request or Pause.
    pub(crate) fn renew(&mut self) {
        self.sent = 0;
    }

    /// Notes that a detour was answered first, so that a probe has become a move.
    pub(crate) fn take_detour(&mut self) {
        if self.purpose == Purpose::Probe {
            self.purpose = Purpose::Reach;
        }
    }

    /// Notes that the path is active, and that the next message is the Response.
    pub(crate) fn await_confirm(&mut self, now: Instant, changed_path: bool) {
        self.sent = 0;
        self.changed_path |= changed_path;
        self.give_up_at = self.give_up_at.max(now.after(CONFIRM_TIME));
    }

    /// Whether a refused attempt should try another local port. A user's move does so once,
    /// because the peer may have a stale socket on the 4-tuple.
    pub(crate) fn try_other_port(&mut self) -> bool {
        self.purpose == Purpose::Move && !core::mem::replace(&mut self.tried_other_port, true)
    }

    /// Whether an attempt whose Responses go unanswered should send a new Request.
    ///
    /// A NAT that remembers the 4-tuple from an earlier use may have missed our handshake among
    /// late segments of that use. It then drops every Response, until it sees a new handshake.
    pub(crate) fn try_starting_over(&mut self) -> bool {
        let worthwhile = self.purpose == Purpose::Move || self.changed_path;
        let start_over = self.sent >= RESPONSES_BEFORE_RESTART && worthwhile && !self.started_over;
        if start_over {
            (self.started_over, self.suspected) = (true, Error::Unconfirmed);
        }
        start_over
    }
}
