// SPDX-License-Identifier: GPL-2.0

//! MIGRATE_WAIT: telling a peer that has moved from one that is gone, and probing for it.

use super::{Connection, State};
use crate::wire::Message;
use crate::{Action, Context, Counter, Duration, Incoming, Instant, Output, Tcp, Verdict};

/// The number of unanswered transmissions that counts as a stall.
const STALL: u32 = 2;

const FIRST_PROBE_GAP: Duration = Duration::secs(1);
const LONGEST_PROBE_GAP: Duration = Duration::secs(16);

/// After this many repairs that got no data through, the trouble is not the path's address.
const FUTILE_REPAIRS: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Cause {
    Reset,
    Timeout,
    Pause,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Wait {
    cause: Cause,
    until: Instant,
    /// `until` is the application's own limit.
    cut_short: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Probes {
    due: Instant,
    sent: u8,
    /// No probe is sent later than this.
    until: Instant,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Waiting {
    wait: Option<Wait>,
    probes: Option<Probes>,
    /// When a handshake first found a closed socket's `snd_una` at this value.
    stuck: Option<(Instant, u32)>,
    pub(super) marks: Marks,
}

/// What decides whether the connection is worth waiting for.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Marks {
    /// The peer's application has closed.
    pub(super) peer_closed: bool,
    /// A marked reset came that TCP did not take, because its sequence number was not exact.
    pub(super) peer_aborted: bool,
    told_closed: bool,
    /// How many repairs in a row left `snd_una` at this value.
    repairs: (u8, u32),
}

impl Waiting {
    pub(super) fn wake(marks: Marks) -> Self {
        Self {
            marks,
            ..Self::default()
        }
    }

    pub(super) fn rest(&self) -> Option<Marks> {
        (*self == Self::wake(self.marks)).then_some(self.marks)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.wait.is_some()
    }

    pub(super) fn is_paused(&self) -> bool {
        self.state() == Some(State::Paused)
    }

    pub(super) fn state(&self) -> Option<State> {
        self.wait.map(|wait| match wait.cause {
            Cause::Pause => State::Paused,
            _ => State::Waiting,
        })
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.wait.map(|wait| wait.until)
    }

    pub(super) fn next_probe(&self) -> Option<Instant> {
        self.probes.map(|probes| probes.due)
    }

    /// The peer may not know where we are, so probe for that long.
    pub(super) fn doubt(&mut self, now: Instant, duration: Duration) {
        if !self.is_paused() {
            let probes = self.probes.get_or_insert(Probes {
                due: now,
                sent: 0,
                until: now,
            });
            probes.until = probes.until.max(now.after(duration));
        }
    }

    pub(super) fn stop_probing(&mut self) {
        self.probes = None;
    }

    /// Returns whether the connection was waiting.
    pub(super) fn leave(&mut self, out: &mut Output) -> bool {
        (self.marks.peer_aborted, self.marks.told_closed) = (false, false);
        let waited = self.wait.take().is_some();
        if waited {
            out.count(Counter::WaitResumed);
        }
        waited
    }

    /// A handshake restarts TCP's timers, so a peer that repeats it could keep a closed socket
    /// and its data for ever. Without progress, the wait time is the limit.
    pub(super) fn limit_orphan(&mut self, cx: &Context<'_>, received: u32) {
        let Tcp {
            snd_una, snd_nxt, ..
        } = cx.tcp;
        let progress =
            (1..=snd_nxt.wrapping_sub(snd_una)).contains(&received.wrapping_sub(snd_una));
        self.stuck = match self.stuck {
            _ if !cx.tcp.shut || progress => None,
            Some((since, at)) if at == snd_una => Some((since, at)),
            _ => Some((cx.now, snd_una)),
        };
        if self
            .stuck
            .is_some_and(|(since, _)| cx.now.since(since) > cx.wait)
        {
            self.wait = Some(Wait {
                cause: Cause::Timeout,
                until: cx.now,
                cut_short: false,
            });
        }
    }

    /// A probe was answered, and the peer has everything before `received`.
    pub(super) fn note_repair(&mut self, tcp: &Tcp, received: u32) {
        let (count, at) = self.marks.repairs;
        self.marks.repairs = match (received == tcp.snd_nxt, received == at) {
            (true, _) => (0, 0),
            (false, true) => (count.saturating_add(1), received),
            (false, false) => (1, received),
        };
    }

    pub(super) fn forget_repairs(&mut self) {
        self.marks.repairs = (0, 0);
    }

    /// Whether the peer should hear that our application has closed. One that has sent its FIN
    /// cannot run into that.
    pub(super) fn tell_closed(&mut self, tcp: &Tcp) -> bool {
        let tell = tcp.shut && !tcp.fin_received;
        self.marks.told_closed |= tell;
        tell
    }
}

impl Connection {
    /// Whether a move could still save the connection.
    pub(super) fn is_worth_saving(&self, tcp: &Tcp) -> bool {
        // A closed peer has either sent all it had, or aborts on the data that we are sending.
        let peer_done = self.waiting.marks.peer_closed && (tcp.fin_received || tcp.sending);
        let (repairs, at) = self.waiting.marks.repairs;
        // During a pause, no data can be expected to get through.
        let futile = repairs >= FUTILE_REPAIRS && at == tcp.snd_una && !self.waiting.is_paused();
        self.exchange.is_complete() && !self.waiting.marks.peer_aborted && !peer_done && !futile
    }

    pub(super) fn on_reset(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        if incoming.segment.message == Some(Message::Abort) || self.waiting.marks.peer_aborted {
            return out.count(Counter::AbortReceived);
        }
        // Until the peer confirms a move, its host may not know our address.
        let unconfirmed = self.mover.awaits_confirmation();
        if unconfirmed || (self.is_worth_saving(&cx.tcp) && self.enter_wait(cx, Cause::Reset, out))
        {
            out.verdict = Verdict::Drop;
        }
    }

    pub(super) fn on_stall(
        &mut self,
        cx: &Context<'_>,
        count: u32,
        expired: bool,
        out: &mut Output,
    ) {
        if !self.is_worth_saving(&cx.tcp) {
            return;
        }
        if count < STALL && !expired && self.mover.is_idle() {
            self.detours.end_search();
        }
        if expired {
            if self.enter_wait(cx, Cause::Timeout, out) {
                out.verdict = Verdict::Drop;
            }
        } else if count >= STALL && !self.waiting.is_waiting() {
            self.start_probe(cx, out);
        }
    }

    /// Returns false if the connection may not wait. Nothing makes a wait longer.
    pub(super) fn enter_wait(&mut self, cx: &Context<'_>, cause: Cause, out: &mut Output) -> bool {
        if self.waiting.is_waiting() && cause != Cause::Pause {
            return true;
        }
        let limit = cx
            .tcp
            .patience
            .map_or(cx.wait, |patience| patience.min(cx.wait));
        if limit == Duration::ZERO && cause != Cause::Pause {
            return false;
        }
        let until = self.waiting.deadline().unwrap_or(cx.now.after(limit));
        self.waiting.wait = Some(Wait {
            cause,
            until,
            cut_short: limit < cx.wait,
        });
        self.waiting.stop_probing();
        self.waiting.doubt(cx.now, limit);
        out.count(match cause {
            Cause::Reset => Counter::WaitReset,
            Cause::Timeout => Counter::WaitTimeout,
            Cause::Pause => Counter::WaitPause,
        });
        self.probe_if_due(cx, out);
        true
    }

    /// Returns whether the wait is over, and the connection with it.
    pub(super) fn expire_wait(&mut self, cx: &Context<'_>, out: &mut Output) -> bool {
        let Some(wait) = self.waiting.wait.filter(|wait| wait.until <= cx.now) else {
            return false;
        };
        out.count(Counter::WaitExpired);
        out.act(Action::Expire {
            reset: wait.cause == Cause::Reset && !wait.cut_short,
        });
        true
    }

    /// The peer may be paused or bound elsewhere, and would wait as long as we do.
    pub(super) fn put_peer_right(&mut self, cx: &Context<'_>, out: &mut Output) {
        self.waiting.doubt(cx.now, cx.wait.max(LONGEST_PROBE_GAP));
        self.probe_if_due(cx, out);
    }

    pub(super) fn probe_if_due(&mut self, cx: &Context<'_>, out: &mut Output) {
        let idle = self.mover.is_idle();
        let Some(probes) = self
            .waiting
            .probes
            .filter(|probes| idle && probes.due <= cx.now)
        else {
            return;
        };
        if probes.until < cx.now {
            self.waiting.stop_probing();
            return self.mover.settle();
        }
        self.waiting.probes = Some(Probes {
            due: cx
                .now
                .after(FIRST_PROBE_GAP.backed_off(probes.sent, LONGEST_PROBE_GAP)),
            sent: probes.sent.saturating_add(1),
            ..probes
        });
        self.start_probe(cx, out);
    }

    /// Tells the peer that our application has closed, unless our FIN has just done so. Its host
    /// forgets the connection soon, and will then reset it without a mark.
    pub(super) fn announce_close(&mut self, cx: &Context<'_>, out: &mut Output) {
        if !self.waiting.marks.told_closed
            && !self.waiting.is_waiting()
            && self.waiting.tell_closed(&cx.tcp)
        {
            out.act(Action::Send(cx.ack(Message::Closed)));
        }
    }
}
