// SPDX-License-Identifier: GPL-2.0

//! What comes back for a request of ours: a challenge, a confirmation, or a refusal.

use super::attempt::{Attempt, Phase, Purpose, Standing};
use super::wait::Cause;
use super::Connection;
use crate::event::Then;
use crate::key::{proves, Label, Nonce, Proof};
use crate::wire::Message;
use crate::{
    Action, Context, Counter, Curve, Duration, Error, Incoming, Instant, Output, Path, Restart,
    Role, Tcp, Verdict,
};

/// The least time for a confirmation to arrive.
const CONFIRM_PATIENCE: Duration = Duration::secs(5);

impl Connection {
    /// The attempt whose Migrate SYN `incoming` acknowledges, on either of its paths.
    fn answered_by(&mut self, incoming: &Incoming) -> Option<&mut Attempt> {
        let on_detour = self.mover.detour() == Some(incoming.path);
        self.mover.attempt.as_mut().filter(|attempt| {
            let acknowledged = matches!(attempt.phase, Phase::Requested { seq, .. } if incoming.segment.acknowledges_syn(seq));
            acknowledged && (attempt.path == incoming.path || on_detour)
        })
    }

    /// The attempt's own path leads to no peer. It ends now, or when the other ways have had
    /// their time.
    fn dead_end(&mut self, cx: &Context<'_>, error: Error, out: &mut Output) {
        self.detours.begin_search();
        let under_way = self.mover.detour().is_some() || self.may_invite(cx);
        let ways = self.untried(cx).saturating_add(under_way.into());
        match &mut self.mover.attempt {
            Some(attempt) if ways > 0 => {
                let each = cx.probe_deadline().since(cx.now);
                let limit = cx.now.after(each.times(2).times(ways as u64));
                attempt.give_up = attempt.give_up.min(limit);
            }
            _ => self.fail(cx, error, out),
        }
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
        if attempt.path != incoming.path {
            return;
        }
        attempt.trouble = Error::Refused;
        if !peer_has_key {
            return;
        }
        if attempt.purpose == Purpose::Move && !attempt.other_port {
            attempt.other_port = true;
            out.act(Action::PickPort(attempt.path));
            self.detours.begin_search();
        } else {
            self.dead_end(cx, Error::Refused, out);
        }
    }

    /// Whether the passive opener has shown that it got our third segment.
    fn has_heard(&self, tcp: &Tcp) -> bool {
        tcp.snd_una != self.sequences.active.wrapping_add(1)
            || tcp.rcv_nxt != self.sequences.passive.wrapping_add(1)
    }

    /// A marked reset that answers our request: the peer aborted while we were away.
    pub(super) fn on_aborted_request(
        &mut self,
        cx: &Context<'_>,
        incoming: &Incoming,
        out: &mut Output,
    ) {
        // Anybody may be at another address.
        if incoming.path.remote != cx.tcp.path.remote {
            self.on_refusal(cx, incoming, out);
        } else if self.answered_by(incoming).is_some() {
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
            _ => self.dead_end(cx, Error::Refused, out),
        }
    }

    /// A SYN/ACK without a challenge: a listener took our request for a new connection, which
    /// the reset ends. On the socket's own path, that reset could hit the real peer.
    pub(super) fn on_plain_syn(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let Some(attempt) = self.answered_by(incoming) else {
            return;
        };
        let usual = attempt.path == incoming.path;
        if usual {
            attempt.trouble = Error::Stripped;
        }
        if incoming.path != cx.tcp.path {
            out.verdict = Verdict::Reset;
            if usual {
                self.dead_end(cx, Error::Stripped, out);
            }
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
            number == self.mover.numbers.latest,
        );
        let expected = self
            .keys
            .get()
            .map(|keys| keys.own.proof(sequences, Label::Challenge, peer, &fields));
        let has_moved = self.moves > 0;
        // Anybody can copy a request and relay what follows, so its source must be the peer's own.
        let source = incoming.path.remote.address;
        let vouched = source == cx.tcp.path.remote.address
            || self.lists.shelf.peer.contains(&source)
            || self.keys.get().is_some_and(|keys| {
                keys.own.place(sequences, peer, number, source, nonce) == nonce
            });

        let Some(attempt) = self.answered_by(incoming).filter(|_| ours) else {
            return out.count(Counter::RefusedChallenge);
        };
        let Phase::Requested { snd_una, at, .. } = attempt.phase else {
            return;
        };
        if !expected.is_some_and(|expected| proves(&proof, &expected)) {
            if attempt.path == incoming.path {
                attempt.trouble = Error::BadProof;
            }
            return out.count(Counter::RefusedChallenge);
        }

        let asked_for = (attempt.purpose, attempt.path) == (Purpose::Move, incoming.path);
        if !vouched && !asked_for {
            return out.count(Counter::RefusedChallenge);
        }

        let restart = Restart {
            ack: received,
            peer_nxt: segment.seq.wrapping_add(1),
            rtt: (attempt.sent == 1).then(|| cx.now.since(at)),
            mss: segment.mss,
            sack: segment.sack,
            // While acknowledgements come over the old path, it is delivering what is in flight.
            resend: cx.tcp.snd_una == snd_una,
            // A handshake gets through where data does not, on a path that a move chose.
            probe_mtu: attempt.purpose == Purpose::Probe
                && incoming.path == cx.tcp.path
                && has_moved
                && received == snd_una
                && snd_una != cx.tcp.snd_nxt,
        };
        let path = incoming.path;
        let detoured = path != attempt.path;
        if detoured {
            // A challenge may yet come on the other path, and must not draw a reset.
            attempt.detour = Some((attempt.path, cx.now));
            attempt.path = path;
            if attempt.purpose == Purpose::Probe {
                attempt.purpose = Purpose::Reach;
            }
        }
        if detoured || attempt.purpose == Purpose::Reach {
            self.detours.refund();
        }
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
        attempt.changed |= from != cx.tcp.path;
        attempt.give_up = attempt.give_up.max(cx.now.after(CONFIRM_PATIENCE));
        if attempt.purpose == Purpose::Probe {
            self.waiting.note_repair(&cx.tcp, restart.ack);
        } else {
            self.waiting.forget_repairs();
        }
        if from != cx.tcp.path && !matches!(self.mover.standing, Standing::Ahead { .. }) {
            self.mover.standing = Standing::Ahead { origin: from };
        }
        self.transmit_response(cx, echo, out);
        self.resume(cx, restart, out);
    }

    /// Whether `proof` is the peer's, for our latest request.
    fn is_reply(&mut self, label: Label, number: u8, detail: &[u8], proof: &Proof) -> bool {
        let (sequences, peer) = (self.sequences, self.role.peer());
        number == self.mover.numbers.latest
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
        match purpose {
            Purpose::Move => self.complete_move(cx, started, out),
            Purpose::Reach => {
                self.record_move(cx.now.since(started));
                out.count(Counter::Detoured);
            }
            _ => out.count(Counter::Repaired),
        }
        self.responder.release(&cx.tcp.path);
        self.waiting.stop_probing();
        self.end_attempt(Ok(()), out);
        self.mover.settle();
    }

    pub(super) fn complete_move(&mut self, cx: &Context<'_>, started: Instant, out: &mut Output) {
        self.record_move(cx.now.since(started));
        self.detours.wanted = None;
        out.count(Counter::MoveCompleted);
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
}
