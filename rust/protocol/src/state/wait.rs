// SPDX-License-Identifier: GPL-2.0

//! MIGRATE_WAIT: the connection sends nothing, and stays open although TCP would have closed it,
//! until either end completes a move.
//!
//! Timer: the end of the wait, and of the connection with it.

use crate::event::Context;
use crate::{Counter, Duration, Errno, Instant, SeqNumber, Tcp};

/// Why a connection waits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Reason {
    /// A reset came that may be from a stranger who has the peer's old address.
    Reset,
    /// TCP ran out of retransmissions.
    Timeout,
    /// One end asked for a pause.
    Pause,
}

impl Reason {
    pub(crate) fn counter(self) -> Counter {
        match self {
            Self::Reset => Counter::WaitReset,
            Self::Timeout => Counter::WaitTimeout,
            Self::Pause => Counter::WaitPause,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Period {
    reason: Reason,
    until: Instant,
    /// The application's own time limit is shorter than the wait time.
    cut_short: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Wait {
    period: Option<Period>,
    /// When a handshake first found the `snd_una` of a closed socket at this value.
    stuck: Option<(Instant, SeqNumber)>,
}

impl Wait {
    /// How long a wait that began now could last: the wait time, or less if the application has
    /// set a limit of its own.
    pub(crate) fn limit(cx: &Context<'_>) -> Duration {
        cx.tcp
            .time_left
            .map_or(cx.wait_time, |left| left.min(cx.wait_time))
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.period.is_none() && self.stuck.is_none()
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.period.is_some()
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.period.is_some_and(|wait| wait.reason == Reason::Pause)
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.period.map_or(Instant::NEVER, |wait| wait.until)
    }

    /// Begins to wait. A wait that is running gets the new reason, but never a later end.
    pub(crate) fn enter(&mut self, cx: &Context<'_>, reason: Reason) {
        let limit = Self::limit(cx);
        self.period = Some(Period {
            reason,
            until: self.period.map_or(cx.now.after(limit), |wait| wait.until),
            cut_short: limit < cx.wait_time,
        });
    }

    /// Lets a closed socket wait for no longer than its wait time from now. The host may allow a
    /// socket less time once it is closed than when its wait began.
    pub(crate) fn shorten_for_orphan(&mut self, cx: &Context<'_>) {
        if let Some(wait) = self.period.as_mut().filter(|_| cx.tcp.orphan) {
            wait.until = wait.until.min(cx.now.after(cx.wait_time));
        }
    }

    /// Ends the wait, and returns whether there was one.
    pub(crate) fn leave(&mut self) -> bool {
        self.period.take().is_some()
    }

    /// If the wait is over, the error that plain TCP would have given when it began. Where the
    /// application's own limit ended it, that is a time-out.
    pub(crate) fn expiry(&self, cx: &Context<'_>) -> Option<Errno> {
        let wait = self.period.filter(|wait| wait.until <= cx.now)?;
        Some(if wait.reason == Reason::Reset && !wait.cut_short {
            cx.tcp.reset_error()
        } else {
            Errno::ETIMEDOUT
        })
    }

    /// Notes a handshake with a peer that has everything before `received`.
    ///
    /// A handshake restarts TCP's timers, so a peer that repeated it could keep a closed socket
    /// and its data in our memory for ever. Such a socket is therefore given up once it has made
    /// no progress for the wait time.
    pub(crate) fn limit_orphan(&mut self, cx: &Context<'_>, received: SeqNumber) {
        let Tcp {
            snd_una, snd_nxt, ..
        } = cx.tcp;
        let progress = (1..=snd_nxt.since(snd_una)).contains(&received.since(snd_una));
        self.stuck = match self.stuck {
            _ if !cx.tcp.orphan || progress => None,
            Some((since, at)) if at == snd_una => Some((since, at)),
            _ => Some((cx.now, snd_una)),
        };
        if self
            .stuck
            .is_some_and(|(since, _)| cx.now.since(since) > cx.wait_time)
        {
            self.period = Some(Period {
                reason: Reason::Timeout,
                until: cx.now,
                cut_short: false,
            });
        }
    }
}
