// SPDX-License-Identifier: GPL-2.0

//! Noticing that a NAT has forgotten a connection that only receives.
//!
//! Such a connection sends nothing that could go unanswered, and its peer's probes cannot come in
//! through the NAT. So when data stops arriving, the end that opened the connection sends one
//! keepalive. An idle connection then has no timer until it next sends.

use super::Connection;
use crate::{Action, Context, Counter, Duration, Instant, Outgoing, Output, Role};

const PERIOD: Duration = Duration::secs(5);

/// How long to probe after an unanswered keepalive. The connection stays open regardless.
const PROBE_TIME: Duration = Duration::secs(20);

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
enum Phase {
    #[default]
    Asleep,
    /// `flowing` says that data came in the period before.
    Looking {
        due: Instant,
        flowing: bool,
    },
    Nudged {
        due: Instant,
        segs_in: u32,
    },
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Watch {
    phase: Phase,
    /// `rcv_nxt` at the last look.
    seen: Option<u32>,
}

impl Watch {
    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Asleep => None,
            Phase::Looking { due, .. } | Phase::Nudged { due, .. } => Some(due),
        }
    }
}

impl Connection {
    pub(super) fn watch_is_asleep(&self) -> bool {
        self.role == Role::Active && self.watch.phase == Phase::Asleep
    }

    pub(super) fn wake_watch(&mut self, cx: &Context<'_>) {
        if self.watch_is_asleep() {
            self.watch.phase = Phase::Looking {
                due: cx.now.after(PERIOD),
                flowing: false,
            };
        }
    }

    pub(super) fn watch_timer(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.watch.deadline().is_none_or(|due| cx.now < due) {
            return;
        }
        let seen = self.watch.seen.replace(cx.tcp.rcv_nxt);
        let arrived = cx.tcp.rcv_nxt != seen.unwrap_or(self.sequences.passive.wrapping_add(1));
        let expects_more =
            !cx.tcp.fin_received && !self.waiting.is_waiting() && self.is_worth_saving(&cx.tcp);

        self.watch.phase = match self.watch.phase {
            _ if arrived => Phase::Looking {
                due: cx.now.after(PERIOD),
                flowing: true,
            },
            Phase::Looking { flowing: true, .. } if expects_more => {
                // An old sequence number draws an ACK from any TCP that has the connection.
                let seq = cx.tcp.snd_una.wrapping_sub(1);
                out.act(Action::Send(Outgoing {
                    seq,
                    ..cx.ack(None)
                }));
                out.count(Counter::Nudged);
                Phase::Nudged {
                    due: cx.probe_deadline(),
                    segs_in: cx.tcp.segs_in,
                }
            }
            Phase::Nudged { segs_in, .. } if expects_more && segs_in == cx.tcp.segs_in => {
                self.waiting.doubt(cx.now, PROBE_TIME);
                Phase::Asleep
            }
            _ => Phase::Asleep,
        };
    }
}
