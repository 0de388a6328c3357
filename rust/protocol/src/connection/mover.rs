// SPDX-License-Identifier: GPL-2.0

//! Our own moves, probes and pauses.

use super::attempt::{Attempt, Phase, Purpose, Standing};
use super::wait::Cause;
use super::Connection;
use crate::event::Then;
use crate::key::{proves, Label, Nonce, Proof};
use crate::wire::{Message, SYN};
use crate::{
    Action, Context, Counter, Curve, Duration, Endpoint, Error, Incoming, Outgoing, Output, Path,
    Rebinding, Restart, Role, Tcp, Verdict,
};

/// How long a user's request may take.
const PATIENCE: Duration = Duration::secs(10);

/// The least time for a confirmation to arrive.
const CONFIRM_PATIENCE: Duration = Duration::secs(5);

const RESPONSES_BEFORE_ASKING_AGAIN: u8 = 3;

impl Connection {
    pub(super) fn start_move(&mut self, cx: &Context<'_>, local: Endpoint, out: &mut Output) {
        out.count(Counter::MoveStarted);
        self.start(cx, Purpose::Move, local, out);
    }

    pub(super) fn start_pause(&mut self, cx: &Context<'_>, out: &mut Output) {
        if cx.wait == Duration::ZERO {
            self.fail(cx, Error::Superseded, out);
            return self.finish(Err(Error::NoWait), out);
        }
        self.start(cx, Purpose::Pause, cx.tcp.path.local, out);
    }

    pub(super) fn start_probe(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.mover.is_idle() {
            self.start(cx, Purpose::Probe, cx.tcp.path.local, out);
        }
    }

    fn start(&mut self, cx: &Context<'_>, purpose: Purpose, local: Endpoint, out: &mut Output) {
        self.end_attempt(Err(Error::Superseded), out);
        let give_up = cx.now.after(PATIENCE);
        self.mover.attempt = Some(Attempt {
            purpose,
            phase: Phase::Starting,
            path: Path {
                local,
                remote: cx.tcp.path.remote,
            },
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
        self.transmit(cx, 0, out);
    }

    fn transmit(&mut self, cx: &Context<'_>, echo: u32, out: &mut Output) {
        let Some(keys) = self.keys.get() else { return };
        if self.mover.phase() == Some(Phase::Starting) {
            self.mover.take_number();
        }
        let Some(attempt) = &mut self.mover.attempt else {
            return;
        };
        let (key, number, path) = (&keys.own, self.mover.number, attempt.path);
        let token = key.token(self.sequences);
        if attempt.phase == Phase::Starting {
            attempt.sent = 0;
        }
        attempt.sent = attempt.sent.saturating_add(1);
        attempt.retransmit = cx.retransmit_at(attempt.sent);

        let outgoing = match (attempt.phase, attempt.purpose) {
            (Phase::Responded { nonce, mss }, _) => {
                let proof = key.proof(
                    self.sequences,
                    Label::Response,
                    self.role,
                    &[&[number], &nonce, &mss.to_be_bytes()],
                );
                out.count(Counter::ResponseSent);
                Outgoing {
                    path,
                    echo,
                    ..cx.ack(Message::Response {
                        number,
                        token,
                        mss,
                        proof,
                    })
                }
            }
            (_, Purpose::Pause) => {
                attempt.phase = Phase::Pausing;
                let proof = key.proof(self.sequences, Label::Pause, self.role, &[&[number]]);
                cx.ack(Message::Pause { number, proof })
            }
            (_, purpose) => {
                let seq = cx.tcp.snd_nxt.wrapping_sub(1);
                attempt.phase = Phase::Requested {
                    seq,
                    snd_una: cx.tcp.snd_una,
                    at: cx.now,
                };
                if purpose == Purpose::Probe {
                    attempt.give_up = cx.probe_deadline();
                    attempt.retransmit = attempt.give_up;
                    out.count(Counter::ProbeSent);
                } else {
                    out.count(Counter::RequestSent);
                }
                let proof = key.request(self.sequences, seq, number);
                Outgoing {
                    path,
                    flags: SYN,
                    seq,
                    ack: 0,
                    ..cx.ack(Message::Request {
                        number,
                        token,
                        proof,
                    })
                }
            }
        };
        out.act(Action::Send(outgoing));
    }

    pub(super) fn mover_timer(&mut self, cx: &Context<'_>, out: &mut Output) {
        let Some(attempt) = &self.mover.attempt else {
            return;
        };
        if attempt.give_up <= cx.now {
            let error = match attempt.phase {
                Phase::Starting => Error::NoKey,
                Phase::Responded { .. } => Error::Unconfirmed,
                _ => attempt.trouble,
            };
            self.fail(cx, error, out);
        } else if attempt.retransmit <= cx.now {
            // A NAT that remembers the 4-tuple may have missed the handshake among late segments
            // of its last use, and then drops every response. A new handshake puts it right.
            let stuck =
                self.mover.awaits_confirmation() && attempt.sent >= RESPONSES_BEFORE_ASKING_AGAIN;
            if stuck && attempt.purpose == Purpose::Move && !attempt.asked_again {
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
    }

    /// The attempt whose Migrate SYN `incoming` acknowledges.
    fn answered_by(&mut self, incoming: &Incoming) -> Option<&mut Attempt> {
        self.mover.attempt.as_mut().filter(|attempt| {
            let acknowledged = matches!(attempt.phase, Phase::Requested { seq, .. } if incoming.segment.acknowledges_syn(seq));
            acknowledged && attempt.path == incoming.path
        })
    }

    /// A reset without a mark. The peer may have a stale socket on the 4-tuple, so a move tries
    /// one other port before it fails. A peer that may still lack the end of our handshake or of
    /// our key is asked again.
    pub(super) fn on_refusal(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let peer_has_key = self.exchange.is_complete()
            && (self.role == Role::Passive || self.curve == Curve::P256 || self.has_heard(&cx.tcp));
        let Some(attempt) = self.answered_by(incoming) else {
            return;
        };
        out.verdict = Verdict::Drop;
        attempt.trouble = Error::Refused;
        if !peer_has_key {
            return;
        }
        if attempt.purpose == Purpose::Move && !attempt.other_port {
            attempt.other_port = true;
            out.act(Action::PickPort(attempt.path));
        } else {
            self.fail(cx, Error::Refused, out);
        }
    }

    /// Whether the passive opener has shown that it got our third segment.
    fn has_heard(&self, tcp: &Tcp) -> bool {
        tcp.snd_una != self.sequences.active.wrapping_add(1)
            || tcp.rcv_nxt != self.sequences.passive.wrapping_add(1)
    }

    /// A marked reset that answers our request: the peer aborted while we were away.
    pub(super) fn on_aborted_request(&mut self, incoming: &Incoming, out: &mut Output) {
        if self.answered_by(incoming).is_some() {
            out.refuse(Counter::AbortReceived, Verdict::Drop);
            self.end_attempt(Err(Error::Refused), out);
            out.act(Action::Expire { reset: true });
        }
    }

    pub(super) fn on_port(&mut self, cx: &Context<'_>, port: Option<u16>, out: &mut Output) {
        out.verdict = Verdict::Drop;
        match (port, &mut self.mover.attempt) {
            (Some(port), Some(attempt)) => {
                (attempt.path.local.port, attempt.phase) = (port, Phase::Starting);
                out.count(Counter::MoveNewPort);
                self.transmit_attempt(cx, out);
            }
            _ => self.fail(cx, Error::Refused, out),
        }
    }

    /// A SYN/ACK without a challenge: a listener took our request for a new connection, which
    /// the reset ends. On the socket's own path, that reset could hit the real peer.
    pub(super) fn on_plain_syn(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let Some(attempt) = self.answered_by(incoming) else {
            return;
        };
        attempt.trouble = Error::Stripped;
        if incoming.path != cx.tcp.path {
            out.verdict = Verdict::Reset;
            self.fail(cx, Error::Stripped, out);
        }
    }

    pub(super) fn on_challenge(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        out.verdict = Verdict::Drop;
        let segment = &incoming.segment;
        let Some(Message::Challenge {
            number,
            received,
            nonce,
            proof,
        }) = segment.message
        else {
            return;
        };
        let fields: [&[u8]; 5] = [
            &[number],
            &segment.seq.to_be_bytes(),
            &segment.ack.to_be_bytes(),
            &received.to_be_bytes(),
            &nonce,
        ];
        let (sequences, peer, ours) = (
            self.sequences,
            self.role.peer(),
            number == self.mover.number,
        );
        let expected = self
            .keys
            .get()
            .map(|keys| keys.own.proof(sequences, Label::Challenge, peer, &fields));
        let has_moved = self.moves > 0;

        let Some(attempt) = self.answered_by(incoming).filter(|_| ours) else {
            return out.count(Counter::RefusedChallenge);
        };
        let Phase::Requested { snd_una, at, .. } = attempt.phase else {
            return;
        };
        if !expected.is_some_and(|expected| proves(&proof, &expected)) {
            attempt.trouble = Error::BadProof;
            return out.count(Counter::RefusedChallenge);
        }

        let restart = Restart {
            ack: received,
            peer_nxt: segment.seq.wrapping_add(1),
            rtt: (attempt.sent == 1).then(|| cx.now.since(at)),
            mss: segment.mss,
            // While acknowledgements come over the old path, it is delivering what is in flight.
            resend: cx.tcp.snd_una == snd_una,
            // A handshake gets through where data does not, on a path that a move chose.
            probe_mtu: attempt.purpose == Purpose::Probe
                && has_moved
                && received == snd_una
                && snd_una != cx.tcp.snd_nxt,
        };
        let path = attempt.path;
        self.exchange.proven(out);
        self.rebind(
            cx,
            path,
            Then::Respond {
                nonce,
                echo: segment.tsval(),
                restart,
            },
            out,
        );
    }

    pub(super) fn respond(
        &mut self,
        cx: &Context<'_>,
        from: Path,
        nonce: Nonce,
        echo: u32,
        restart: Restart,
        out: &mut Output,
    ) {
        let Some(attempt) = &mut self.mover.attempt else {
            return;
        };
        attempt.phase = Phase::Responded {
            nonce,
            mss: restart.mss,
        };
        attempt.sent = 0;
        attempt.give_up = attempt.give_up.max(cx.now.after(CONFIRM_PATIENCE));
        if attempt.purpose == Purpose::Probe {
            self.waiting.note_repair(&cx.tcp, restart.ack);
        } else {
            self.waiting.forget_repairs();
        }
        if from != cx.tcp.path && !matches!(self.mover.standing, Standing::Ahead { .. }) {
            self.mover.standing = Standing::Ahead { origin: from.local };
        }
        self.transmit(cx, echo, out);
        self.resume(cx, restart, out);
    }

    /// Whether `proof` is the peer's, for our latest request.
    fn is_reply(&mut self, label: Label, number: u8, detail: &[u8], proof: &Proof) -> bool {
        let (sequences, peer) = (self.sequences, self.role.peer());
        number == self.mover.number
            && self.keys.get().is_some_and(|keys| {
                proves(
                    proof,
                    &keys.own.proof(sequences, label, peer, &[&[number], detail]),
                )
            })
    }

    pub(super) fn on_confirm(
        &mut self,
        cx: &Context<'_>,
        number: u8,
        proof: &Proof,
        out: &mut Output,
    ) {
        let Some(Attempt {
            phase: Phase::Responded { nonce, .. },
            purpose,
            started,
            ..
        }) = self.mover.attempt
        else {
            return;
        };
        if !self.is_reply(Label::Confirm, number, &nonce, proof) {
            return out.count(Counter::RefusedConfirm);
        }
        if purpose == Purpose::Move {
            self.record_move(cx.now.since(started));
            out.count(Counter::MoveCompleted);
        } else {
            out.count(Counter::Repaired);
        }
        self.waiting.stop_probing();
        self.end_attempt(Ok(()), out);
        self.mover.settle();
    }

    pub(super) fn on_paused(
        &mut self,
        cx: &Context<'_>,
        number: u8,
        proof: &Proof,
        out: &mut Output,
    ) {
        if self.mover.phase() != Some(Phase::Pausing) {
            return;
        }
        if !self.is_reply(Label::Paused, number, &[], proof) {
            return out.count(Counter::RefusedPause);
        }
        out.count(Counter::PauseCompleted);
        self.enter_wait(cx, Cause::Pause, out);
        self.end_attempt(Ok(()), out);
        self.mover.settle();
        self.ratchet();
    }

    /// The peer has moved, so a probe has nothing left to find, and a move has a new destination.
    pub(super) fn follow_peer(&mut self, cx: &Context<'_>, out: &mut Output) {
        let Some(attempt) = self.mover.attempt.clone() else {
            return;
        };
        let same_peer = attempt.path.remote == cx.tcp.path.remote;
        if same_peer && (self.mover.awaits_confirmation() || attempt.purpose != Purpose::Probe) {
            return;
        }
        self.drop_attempt();
        if attempt.purpose != Purpose::Probe {
            let path = Path {
                remote: cx.tcp.path.remote,
                ..attempt.path
            };
            self.mover.attempt = Some(Attempt {
                path,
                phase: Phase::Starting,
                ..attempt
            });
            self.transmit_attempt(cx, out);
        }
    }

    /// Ends the attempt, and takes the socket back to where the peer last confirmed it. The peer
    /// may have rebound or paused all the same, so probes then tell it where we are.
    pub(super) fn fail(&mut self, cx: &Context<'_>, error: Error, out: &mut Output) {
        let for_user = self.mover.is_for_user();
        self.end_attempt(Err(error), out);
        match self.mover.standing {
            Standing::Ahead { origin } => {
                let from = cx.tcp.path;
                self.mover.standing = Standing::Back { abandoned: from };
                let path = Path {
                    local: origin,
                    ..from
                };
                out.act(Action::Rebind(Rebinding {
                    path,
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

    fn drop_attempt(&mut self) {
        if self.mover.awaits_confirmation() {
            self.ratchet();
        }
        if (self.mover.phase(), self.mover.standing) == (Some(Phase::Pausing), Standing::Confirmed)
        {
            self.mover.standing = Standing::Unsure;
        }
        self.mover.attempt = None;
    }

    /// The peer has answered under our present key.
    fn ratchet(&mut self) {
        if let Some(keys) = self.keys.get() {
            keys.own = keys.own.ratchet(self.sequences, self.role);
            self.mover.used_first.get_or_insert(self.mover.used);
            self.mover.used = 0;
        }
    }
}
