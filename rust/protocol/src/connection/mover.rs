// SPDX-License-Identifier: GPL-2.0

//! Starting, repeating and ending our own moves, probes and pauses.

use super::attempt::{Attempt, Phase, Purpose, Standing};
use super::Connection;
use crate::event::Then;
use crate::key::Label;
use crate::wire::{Message, SYN};
use crate::{Action, Context, Counter, Duration, Error, Outgoing, Output, Path, Rebinding};

/// How long a user's request may take.
const PATIENCE: Duration = Duration::secs(10);

const RESPONSES_BEFORE_ASKING_AGAIN: u8 = 3;

impl Connection {
    pub(super) fn start_move(&mut self, cx: &Context<'_>, path: Path, out: &mut Output) {
        out.count(Counter::MoveStarted);
        self.detours.end_search();
        self.detours.wanted = Some(path.local.address);
        self.start(cx, Purpose::Move, path, out);
    }

    pub(super) fn start_pause(&mut self, cx: &Context<'_>, out: &mut Output) {
        if cx.wait == Duration::ZERO {
            self.fail(cx, Error::Superseded, out);
            return self.finish(Err(Error::NoWait), out);
        }
        self.start(cx, Purpose::Pause, cx.tcp.path, out);
    }

    pub(super) fn start_probe(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.mover.is_idle() {
            self.start(cx, Purpose::Probe, cx.tcp.path, out);
        }
    }

    pub(super) fn start(
        &mut self,
        cx: &Context<'_>,
        purpose: Purpose,
        path: Path,
        out: &mut Output,
    ) {
        self.end_attempt(Err(Error::Superseded), out);
        let give_up = cx.now.after(PATIENCE);
        self.mover.attempt = Some(Attempt {
            purpose,
            phase: Phase::Starting,
            path,
            detour: None,
            changed: false,
            started: cx.now,
            retransmit: give_up,
            give_up,
            sent: 0,
            trouble: Error::TimedOut,
            other_port: false,
            asked_again: false,
        });
        self.hurry_derivation(cx, out);
        self.transmit_attempt(cx, out);
    }

    /// Sends what the attempt's phase calls for, if there is a key.
    pub(super) fn transmit_attempt(&mut self, cx: &Context<'_>, out: &mut Output) {
        let Some(attempt) = &self.mover.attempt else {
            return;
        };
        match (attempt.phase, attempt.purpose) {
            _ if !self.keys.is_derived() => {}
            (Phase::Responded { .. }, _) => self.transmit_response(cx, 0, out),
            (_, Purpose::Pause) => self.transmit_pause(cx, out),
            _ => {
                let detour = self.next_detour(cx, out);
                self.transmit_request(cx, true, detour, out);
                self.invite(cx, out);
            }
        }
    }

    /// The same request goes on `detour`, and on the attempt's path if it is `due` there. The
    /// first challenge wins.
    pub(super) fn transmit_request(
        &mut self,
        cx: &Context<'_>,
        due: bool,
        detour: Option<Path>,
        out: &mut Output,
    ) {
        let running = self.mover.attempt.as_ref();
        let kept = running
            .filter(|attempt| !due && attempt.phase != Phase::Starting)
            .map(|attempt| attempt.retransmit);
        let (Some(keys), Some((attempt, number))) = (self.keys.get(), self.mover.transmission(cx))
        else {
            return;
        };
        attempt.retransmit = kept.unwrap_or(attempt.retransmit);
        let usual = kept.is_none().then_some(attempt.path);
        let seq = cx.tcp.snd_nxt.wrapping_sub(1);
        attempt.phase = Phase::Requested {
            seq,
            snd_una: cx.tcp.snd_una,
            at: cx.now,
        };
        if !attempt.purpose.is_users() {
            attempt.give_up = cx.probe_deadline();
            attempt.retransmit = attempt.give_up;
        }
        if usual.is_some() {
            out.count(match attempt.purpose {
                Purpose::Probe => Counter::ProbeSent,
                Purpose::Reach => Counter::DetourSent,
                _ => Counter::RequestSent,
            });
        }
        if let Some(path) = detour {
            attempt.detour = Some((path, cx.probe_deadline()));
            out.count(Counter::DetourSent);
        }

        let request = Message::Request {
            number,
            token: keys.own.token(self.sequences),
            proof: keys.own.request(self.sequences, seq, number),
        };
        for path in usual.into_iter().chain(detour) {
            out.act(Action::Send(Outgoing {
                path,
                flags: SYN,
                seq,
                ack: 0,
                ..cx.ack(request.clone())
            }));
        }
    }

    pub(super) fn transmit_response(&mut self, cx: &Context<'_>, echo: u32, out: &mut Output) {
        let (Some(keys), Some((attempt, number))) = (self.keys.get(), self.mover.transmission(cx))
        else {
            return;
        };
        let Phase::Responded { nonce, mss } = attempt.phase else {
            return;
        };
        let fields: [&[u8]; 3] = [&[number], &nonce, &mss.to_be_bytes()];
        let response = Message::Response {
            number,
            token: keys.own.token(self.sequences),
            mss,
            proof: keys
                .own
                .proof(self.sequences, Label::Response, self.role, &fields),
        };
        out.count(Counter::ResponseSent);
        out.act(Action::Send(Outgoing {
            path: attempt.path,
            echo,
            ..cx.ack(response)
        }));
    }

    fn transmit_pause(&mut self, cx: &Context<'_>, out: &mut Output) {
        let (Some(keys), Some((attempt, number))) = (self.keys.get(), self.mover.transmission(cx))
        else {
            return;
        };
        attempt.phase = Phase::Pausing;
        let proof = keys
            .own
            .proof(self.sequences, Label::Pause, self.role, &[&[number]]);
        out.act(Action::Send(cx.ack(Message::Pause { number, proof })));
    }

    pub(super) fn mover_timer(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.mover.deadline().is_none_or(|due| cx.now < due) {
            return;
        }
        let requested = matches!(self.mover.phase(), Some(Phase::Requested { .. }));
        if requested {
            self.detours.begin_search();
        }
        let Some(attempt) = &self.mover.attempt else {
            return;
        };
        // A probe goes on until it has tried each alternative once.
        let searching = requested && attempt.purpose == Purpose::Probe && self.untried(cx) > 0;
        if attempt.give_up <= cx.now && !searching {
            let error = match attempt.phase {
                Phase::Starting => Error::NoKey,
                Phase::Responded { .. } => Error::Unconfirmed,
                _ => attempt.trouble,
            };
            return self.fail(cx, error, out);
        }
        // A NAT that remembers the 4-tuple may have missed the handshake among late segments
        // of its last use, and then drops every response. A new handshake puts it right.
        let stuck =
            self.mover.awaits_confirmation() && attempt.sent >= RESPONSES_BEFORE_ASKING_AGAIN;
        if stuck && (attempt.purpose == Purpose::Move || attempt.changed) && !attempt.asked_again {
            let again = Attempt {
                phase: Phase::Starting,
                trouble: Error::Unconfirmed,
                asked_again: true,
                ..attempt.clone()
            };
            self.drop_attempt();
            self.mover.attempt = Some(again);
        }
        self.transmit_attempt(cx, out);
    }

    /// Ends the attempt, and takes the socket back to where the peer last confirmed it. The peer
    /// may have rebound or paused all the same, so probes then tell it where we are.
    pub(super) fn fail(&mut self, cx: &Context<'_>, error: Error, out: &mut Output) {
        let for_user = self.mover.is_for_user();
        if for_user {
            self.detours.end_search();
        }
        self.end_attempt(Err(error), out);
        match self.mover.standing {
            Standing::Ahead { origin } => {
                let from = cx.tcp.path;
                self.mover.standing = Standing::Back { abandoned: from };
                out.act(Action::Rebind(Rebinding {
                    path: origin,
                    from,
                    then: Then::Probe,
                }));
            }
            Standing::Unsure | Standing::Back { .. } if for_user => self.put_peer_right(cx, out),
            _ => {}
        }
    }

    pub(super) fn end_attempt(&mut self, result: Result<(), Error>, out: &mut Output) {
        if self.mover.is_for_user() {
            self.finish(result, out);
        }
        self.drop_attempt();
    }

    pub(super) fn drop_attempt(&mut self) {
        if self.mover.awaits_confirmation() {
            if self
                .mover
                .attempt
                .as_ref()
                .is_some_and(|attempt| attempt.changed)
            {
                self.responder.outdate();
            }
            self.ratchet();
        }
        let unanswered = matches!(
            self.mover.phase(),
            Some(Phase::Pausing | Phase::Responded { .. })
        );
        if unanswered && self.mover.standing == Standing::Confirmed {
            self.mover.standing = Standing::Unsure;
        }
        self.mover.attempt = None;
    }

    /// The peer has answered under our present key.
    pub(super) fn ratchet(&mut self) {
        if let Some(keys) = self.keys.get() {
            keys.own = keys.own.ratchet(self.sequences, self.role);
            self.mover
                .numbers
                .used_first
                .get_or_insert(self.mover.numbers.used);
            self.mover.numbers.used = 0;
        }
    }
}
