// SPDX-License-Identifier: GPL-2.0

//! Holding back new data after a move, until what was in flight has nearly arrived.
//!
//! A middlebox that saw only the move's handshake believes that each stream starts at its SYN,
//! with a window of 64 KiB. Linux passes segments from further back, but learns nothing from
//! them. New data on such a segment, or beyond the window that it would have opened, makes all
//! that follows invalid.
//!
//! A receiver can spare its peer the wait. Linux does learn from an acknowledgement whose SACK
//! block reaches the SYN, and TCP ignores a block that is empty.

use crate::wire::Message;
use crate::{Context, Duration, Instant};

/// How far behind its SYN a stream may be for a middlebox to follow it.
const WINDOW: u32 = 65_535;

/// A receiver that is out of memory may need our new data before it takes the old.
const PATIENCE: Duration = Duration::secs(3);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Backlog {
    /// What `snd_una` and `rcv_nxt` must reach.
    goals: (u32, u32),
    /// How far off they were together at the last look, and when that last shrank.
    left: u32,
    since: Instant,
    pub(super) due: Instant,
}

/// How far `seq` is short of `goal`.
fn short(seq: u32, goal: u32) -> u32 {
    u32::try_from(goal.wrapping_sub(seq) as i32).unwrap_or(0)
}

impl Backlog {
    /// The peer has received up to `acked`, and sent up to `peer_nxt`.
    pub(super) fn new(cx: &Context<'_>, acked: u32, peer_nxt: u32) -> Option<Self> {
        let goals = (
            cx.tcp.snd_nxt.wrapping_sub(WINDOW),
            peer_nxt.wrapping_sub(WINDOW),
        );
        let backlog = Self {
            goals,
            left: u32::MAX,
            since: cx.now,
            due: cx.now,
        };
        backlog.measure(cx, acked)
    }

    /// What tells middleboxes of our window, if the peer has to wait for that.
    pub(super) fn window(cx: &Context<'_>, peer_nxt: u32) -> Option<Message> {
        (short(cx.tcp.rcv_nxt, peer_nxt) > WINDOW).then_some(Message::Window { edge: peer_nxt })
    }

    /// The peer's has come.
    pub(super) fn widen(mut self, cx: &Context<'_>, edge: u32) -> Option<Self> {
        if edge.wrapping_sub(WINDOW) == self.goals.0 {
            self.goals.0 = cx.tcp.snd_una;
        }
        self.measure(cx, cx.tcp.snd_una)
    }

    /// Looks again if that is due. TCP reports no segment that it takes on its fast path.
    pub(super) fn poll(self, cx: &Context<'_>) -> Option<Self> {
        if cx.now < self.due {
            return Some(self);
        }
        self.measure(cx, cx.tcp.snd_una)
    }

    fn measure(self, cx: &Context<'_>, acked: u32) -> Option<Self> {
        let left = short(acked, self.goals.0).saturating_add(short(cx.tcp.rcv_nxt, self.goals.1));
        let since = if left < self.left { cx.now } else { self.since };
        let idle = cx.now.since(since);
        let gap = Duration(cx.tcp.srtt.max(idle).0 / 8).max(Duration::millis(1));
        let patience = PATIENCE.max(cx.tcp.srtt.times(4));
        (left > 0 && idle < patience).then_some(Self {
            left,
            since,
            due: cx.now.after(gap),
            ..self
        })
    }
}
