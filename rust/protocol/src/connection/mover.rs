// SPDX-License-Identifier: GPL-2.0

//! Our own moves, probes and pauses.

use super::attempt::{Attempt, Phase, Purpose, Standing};
use super::wait::Cause;
use super::Connection;
use crate::event::Then;
use crate::key::{proves, Label, Nonce, Proof};
use crate::wire::{Message, SYN};
use crate::{
    Action, Context, Counter, Curve, Duration, Error, Incoming, Instant, Outgoing, Output, Path,
    Rebinding, Restart, Role, Tcp, Verdict,
};

/// How long a user's request may take.
const PATIENCE: Duration = Duration::secs(10);

/// The least time for a confirmation to arrive.
const CONFIRM_PATIENCE: Duration = Duration::secs(5);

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
                self.transmit_request(cx, detour, out);
                self.invite(cx, out);
            }
        }
    }

    /// The same request goes on the attempt's path and on `detour`. The first challenge wins.
    pub(super) fn transmit_request(
        &mut self,
        cx: &Context<'_>,
        detour: Option<Path>,
        out: &mut Output,
    ) {
        let (Some(keys), Some((attempt, number))) = (self.keys.get(), self.mover.transmission(cx))
        else {
            return;
        };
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
        out.count(match attempt.purpose {
            Purpose::Probe => Counter::ProbeSent,
            Purpose::Reach => Counter::DetourSent,
            _ => Counter::RequestSent,
        });
        if let Some(path) = detour {
            attempt.detour = Some((path, cx.probe_deadline()));
            out.count(Counter::DetourSent);
        }

        let request = Message::Request {
            number,
            token: keys.own.token(self.sequences),
            proof: keys.own.request(self.sequences, seq, number),
        };
        for path in [attempt.path].into_iter().chain(detour) {
            out.act(Action::Send(Outgoing {
                path,
                flags: SYN,
                seq,
                ack: 0,
                ..cx.ack(request.clone())
            }));
        }
    }

    fn transmit_response(&mut self, cx: &Context<'_>, echo: u32, out: &mut Output) {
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

        let restart = Restart {
            ack: received,
            peer_nxt: segment.seq.wrapping_add(1),
            rtt: (attempt.sent == 1).then(|| cx.now.since(at)),
            mss: segment.mss,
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

    fn complete_move(&mut self, cx: &Context<'_>, started: Instant, out: &mut Output) {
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

    /// The peer's handshake has taken the socket away from `from`, or left it there. So a probe
    /// has nothing left to find, and a move has a new destination, or has arrived. Returns whether
    /// it has.
    pub(super) fn follow_peer(&mut self, cx: &Context<'_>, from: Path, out: &mut Output) -> bool {
        let now = cx.tcp.path;
        let adopted = now.local != from.local;
        match &mut self.mover.standing {
            standing if adopted => *standing = Standing::Confirmed,
            Standing::Ahead { origin } => origin.remote = now.remote,
            _ => {}
        }
        let Some(attempt) = self.mover.attempt.clone() else {
            return false;
        };
        if adopted
            && attempt.purpose == Purpose::Move
            && attempt.path.local.address == now.local.address
        {
            self.complete_move(cx, attempt.started, out);
            self.end_attempt(Ok(()), out);
            return true;
        }
        let same_peer =
            !adopted && (from.remote == now.remote || attempt.path.remote == now.remote);
        if same_peer && (self.mover.awaits_confirmation() || attempt.purpose.is_users()) {
            return false;
        }
        self.drop_attempt();
        if attempt.purpose.is_users() {
            self.mover.attempt = Some(Attempt {
                path: Path {
                    remote: now.remote,
                    ..attempt.path
                },
                detour: None,
                phase: Phase::Starting,
                ..attempt
            });
            self.transmit_attempt(cx, out);
        }
        false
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

    fn drop_attempt(&mut self) {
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
    fn ratchet(&mut self) {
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
