// SPDX-License-Identifier: GPL-2.0

//! Holding back new data after a move, until what was in flight has nearly all arrived.
//!
//! A middlebox on the new path has seen only the move's handshake. It believes that each stream
//! starts at its SYN, with a window of 64 KiB. Linux's connection tracking lets segments from
//! further back pass, but learns nothing from them. If such a segment carries new data, or new
//! data goes beyond the window that it would have opened, all that follows counts as invalid.
//!
//! A receiver can spare its peer the wait with a Window message. That comes with an empty SACK
//! block at the SYN, which TCP ignores but which makes connection tracking accept the segment.
//!
//! Timer: the next look at the sequence numbers. TCP's fast path reports no segments to us, so we
//! have to poll.

use crate::event::Context;
use crate::wire::Message;
use crate::{Duration, Instant, SeqNumber, Tcp};

/// How far behind its SYN a stream may be for a middlebox to follow it.
const WINDOW: u32 = 65_535;

/// We stop holding data back after this long without progress, because a receiver that is out of
/// memory may need our new data before it can take the old.
const STALL_LIMIT: Duration = Duration::secs(3);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct CatchUp {
    /// What `snd_una` must reach.
    send_goal: SeqNumber,
    /// What `rcv_nxt` must reach.
    receive_goal: SeqNumber,
    /// How many bytes the two lacked together at the last look, and when that last shrank.
    left: u32,
    progress_at: Instant,
    due: Instant,
}

/// Each method that returns an `Option<Self>` gives `None` once new data may flow.
impl CatchUp {
    /// Starts after a handshake with a peer that has received up to `acked`, and sent up to
    /// `peer_nxt`.
    pub(crate) fn new(cx: &Context<'_>, acked: SeqNumber, peer_nxt: SeqNumber) -> Option<Self> {
        let catch_up = Self {
            send_goal: cx.tcp.snd_nxt.minus(WINDOW),
            receive_goal: peer_nxt.minus(WINDOW),
            left: u32::MAX,
            progress_at: cx.now,
            due: cx.now,
        };
        catch_up.measure(cx, acked)
    }

    /// The Window message, if we are so far behind that the peer would have to wait without it.
    pub(crate) fn window_message(tcp: &Tcp, peer_nxt: SeqNumber) -> Option<Message> {
        (tcp.rcv_nxt.short_of(peer_nxt) > WINDOW).then_some(Message::Window { edge: peer_nxt })
    }

    /// Takes the peer's Window message. If it is for this handshake, our own stream need not
    /// catch up.
    pub(crate) fn on_window(mut self, cx: &Context<'_>, edge: SeqNumber) -> Option<Self> {
        if edge.minus(WINDOW) == self.send_goal {
            self.send_goal = cx.tcp.snd_una;
        }
        self.measure(cx, cx.tcp.snd_una)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.due
    }

    pub(crate) fn on_timer(self, cx: &Context<'_>) -> Option<Self> {
        if cx.now < self.due {
            return Some(self);
        }
        self.measure(cx, cx.tcp.snd_una)
    }

    fn measure(self, cx: &Context<'_>, acked: SeqNumber) -> Option<Self> {
        let left = acked
            .short_of(self.send_goal)
            .saturating_add(cx.tcp.rcv_nxt.short_of(self.receive_goal));
        let progress_at = if left < self.left {
            cx.now
        } else {
            self.progress_at
        };
        let stalled = cx.now.since(progress_at);
        let gap = Duration(cx.tcp.srtt.max(stalled).0 / 8).max(Duration::millis(1));
        let limit = STALL_LIMIT.max(cx.tcp.srtt.times(4));
        (left > 0 && stalled < limit).then_some(Self {
            left,
            progress_at,
            due: cx.now.after(gap),
            ..self
        })
    }
}
