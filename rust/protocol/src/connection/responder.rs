// SPDX-License-Identifier: GPL-2.0

//! The peer's moves and pauses.

use super::wait::Cause;
use super::{Connection, Keys};
use crate::event::Then;
use crate::key::{proves, Label, Proof};
use crate::wire::{Message, Segment, ACK, RST, SYN};
use crate::{
    Action, Address, Context, Counter, Duration, Incoming, Instant, Key, Outgoing, Output, Path,
    Restart, Token, Verdict,
};

/// How long new data waits for the response to a challenge.
const HOLD: Duration = Duration::secs(2);

/// How long a request can hold data back, however often it is repeated or replayed. Also how
/// long its path is remembered.
const REQUEST_LIFE: Duration = Duration::secs(10);

/// The last path challenged. A response from any other is as good; this only keeps resets off
/// the path and times it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Candidate {
    path: Path,
    at: Instant,
    snd_una: u32,
    repeated: bool,
    sack: bool,
    holding: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct History {
    /// The newest I under the peer's present key.
    newest: Option<u8>,
    /// When it first came.
    since: Instant,
    /// A move under that key has completed.
    spent: bool,
    /// A move of ours has ended since the newest I came, so the peer has given that request up.
    outdated: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Responder {
    history: History,
    candidate: Option<Candidate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Old,
    Same,
    New,
}

impl Responder {
    pub(super) fn wake(history: History) -> Self {
        Self {
            history,
            candidate: None,
        }
    }

    pub(super) fn rest(&self) -> Option<History> {
        self.candidate.is_none().then_some(self.history)
    }

    pub(super) fn holds(&self) -> bool {
        self.candidate
            .as_ref()
            .is_some_and(|candidate| candidate.holding)
    }

    pub(super) fn candidate(&self) -> Option<Path> {
        self.candidate.as_ref().map(|candidate| candidate.path)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let candidate = self.candidate.as_ref()?;
        Some(candidate.at.after(if candidate.holding {
            HOLD
        } else {
            REQUEST_LIFE
        }))
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.candidate
            .take_if(|candidate| candidate.at.after(REQUEST_LIFE) <= now);
        if let Some(candidate) = &mut self.candidate {
            candidate.holding &= now < candidate.at.after(HOLD);
        }
    }

    /// No response is to be expected from the remote end of `path`.
    pub(super) fn release(&mut self, path: &Path) {
        if let Some(candidate) = &mut self.candidate {
            candidate.holding &= candidate.path.remote != path.remote;
        }
    }

    /// The peer's move is done. Returns when its request first came.
    pub(super) fn complete(&mut self) -> Option<Instant> {
        self.history.spent = true;
        if let Some(candidate) = &mut self.candidate {
            candidate.holding = false;
        }
        self.history.newest.map(|_| self.history.since)
    }

    /// Whether the peer may still be acting on the request with this I.
    pub(super) fn is_current(&self, number: u8) -> bool {
        self.order(number) == Order::Same && !self.history.outdated
    }

    pub(super) fn outdate(&mut self) {
        self.history.outdated = true;
    }

    /// Whether a request from `address` has just got through.
    pub(super) fn is_challenging(&self, address: Address) -> bool {
        self.candidate
            .as_ref()
            .is_some_and(|candidate| candidate.holding && candidate.path.remote.address == address)
    }

    /// Notes an authentic I. Returns false if it is old.
    pub(super) fn admit(&mut self, number: u8, now: Instant) -> bool {
        let order = self.order(number);
        if order == Order::New {
            self.history = History {
                newest: Some(number),
                since: now,
                ..History::default()
            };
        }
        order != Order::Old
    }

    fn order(&self, number: u8) -> Order {
        match self
            .history
            .newest
            .map(|newest| number.wrapping_sub(newest))
        {
            _ if self.history.spent => Order::Old,
            None | Some(1..=127) => Order::New,
            Some(0) => Order::Same,
            Some(_) => Order::Old,
        }
    }
}

impl Connection {
    /// Whether the peer's present or next key passes `check`. If the next does, it takes over.
    /// A `token` says which to try, so that a wrong guess costs one hash.
    pub(super) fn authenticate(
        &mut self,
        token: Option<Token>,
        check: impl Fn(&Key) -> bool,
        out: &mut Output,
    ) -> bool {
        let Some(keys) = self.keys.get() else {
            return false;
        };
        let named = |known: Option<Token>| token.is_none() || token == known;
        if !(named(Some(keys.token)) && check(&keys.peer)) {
            let next = named(keys.next_token).then(|| keys.next(self.sequences, self.role.peer()));
            let Some(next) = next.flatten().filter(check) else {
                return false;
            };
            keys.promote(next);
            self.responder.history = History::default();
        }
        self.exchange.proven(out);
        true
    }

    /// Whether this is a request with the peer's present token and a wrong hash. A host may count
    /// [`Counter::RefusedHash`] and reset it, which is all that the event would come to.
    pub fn is_forged(&self, segment: &Segment) -> bool {
        let Keys::Derived(keys) = &self.keys else {
            return false;
        };
        let Some(Message::Request {
            number,
            token,
            proof,
        }) = segment.message
        else {
            return false;
        };
        let expected = || keys.peer.request(self.sequences, segment.seq, number);
        self.is_open() && !segment.has(RST) && token == keys.token && !proves(&proof, &expected())
    }

    /// Judges a request, and makes its path the candidate. Returns whether it deserves an answer.
    fn take_request(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) -> bool {
        let Incoming { segment, path, .. } = incoming;
        let Some(Message::Request {
            number,
            token,
            proof,
        }) = segment.message
        else {
            return false;
        };
        let sequences = self.sequences;
        let check = |key: &Key| proves(&proof, &key.request(sequences, segment.seq, number));
        if !self.authenticate(Some(token), check, out) {
            out.refuse(Counter::RefusedHash, Verdict::Reset);
            return false;
        }

        out.verdict = Verdict::Drop;
        let order = self.responder.order(number);
        match order {
            Order::Old => {
                out.count(Counter::RefusedOld);
                return false;
            }
            Order::Same => out.count(Counter::RequestDuplicate),
            Order::New => {}
        }

        // This may be our own request, reflected. Nobody could answer the challenge to that, but
        // its number must not make the peer's real requests look old.
        let first_key = self.keys.get().is_some_and(|keys| keys.peer_is_first);
        if first_key && self.mover.used_under_first_key(self.role, number) {
            return true;
        }
        if order == Order::New && path.remote != cx.tcp.path.remote {
            self.detours.rewind();
        }
        self.responder.admit(number, cx.now);
        let first_seen = self.responder.history.since;
        self.responder.candidate = Some(Candidate {
            path: *path,
            at: cx.now,
            snd_una: cx.tcp.snd_una,
            sack: segment.sack,
            repeated: order == Order::Same,
            holding: cx.now < first_seen.after(REQUEST_LIFE),
        });
        true
    }

    /// It did not come by the path that a handshake must verify, so it gets no challenge. It only
    /// says where to send a request of our own.
    pub(super) fn on_forwarded(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let mut path = incoming.path;
        if !path
            .remote
            .address
            .may_stand_for(cx.tcp.path.remote.address)
        {
            return out.count(Counter::RefusedAddress);
        }
        if self.take_request(cx, incoming, out) && self.responder.candidate() == Some(path) {
            out.count(Counter::RequestForwarded);
            self.responder.release(&path);
            (path.local, path.remote) = (cx.tcp.path.local, self.way_back(cx, path.remote));
            path.local.address = self.detours.wanted.unwrap_or(path.local.address);
            self.reach(cx, path, out);
        }
    }

    pub(super) fn on_request(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let Incoming { segment, path, .. } = incoming;
        let Some(Message::Request { number, token, .. }) = segment.message else {
            return;
        };
        // With migration off, the host passes on a request that it cannot place.
        if !self.keys.tokens().contains(&Some(token)) {
            return out.refuse(Counter::RefusedToken, Verdict::Reset);
        }
        let ours = [
            Some(cx.tcp.path),
            self.previous.map(|(path, _)| path),
            self.mover.candidate(),
        ];
        let known = ours.iter().flatten().any(|ours| ours.local == path.local);
        if !self.take_request(cx, incoming, out) {
            return;
        }
        if !known && !self.welcomes(cx, path.local) {
            // The peer has lost track of us. Probes put it right, and know now where it may be.
            self.responder.release(path);
            self.waiting.doubt(cx.now, REQUEST_LIFE);
            // A paused end sends none by itself, but this request was meant to end the pause.
            if self.waiting.is_paused() {
                self.start_probe(cx, out);
            }
            return out.refuse(Counter::RefusedAddress, Verdict::Reset);
        }

        let sequences = self.sequences;
        let Some(keys) = self.keys.get() else { return };
        keys.expect_next(sequences, self.role.peer());
        let (seq, ack, received) = (
            cx.tcp.snd_nxt.wrapping_sub(1),
            segment.seq.wrapping_add(1),
            cx.tcp.rcv_nxt,
        );
        let nonce = cx.secret.nonce(token, number, path);
        let nonce = keys
            .peer
            .place(sequences, self.role, number, path.local.address, nonce);
        let fields: [&[u8]; 5] = [
            &[number],
            &seq.to_be_bytes(),
            &ack.to_be_bytes(),
            &received.to_be_bytes(),
            &nonce,
        ];
        let proof = keys
            .peer
            .proof(sequences, Label::Challenge, self.role, &fields);
        out.count(Counter::ChallengeSent);
        out.act(Action::Send(Outgoing {
            path: *path,
            flags: SYN | ACK,
            seq,
            ack,
            echo: segment.tsval(),
            // The response brings the lower of the two back, so nothing need be remembered.
            max_mss: segment.mss,
            message: Some(Message::Challenge {
                number,
                received,
                nonce,
                proof,
            }),
        }));
    }

    pub(super) fn on_response(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let Incoming { segment, path, .. } = incoming;
        let Some(Message::Response {
            number,
            token,
            mss,
            proof,
        }) = segment.message
        else {
            return;
        };
        let Some(keys) = self.keys.get().filter(|keys| keys.token == token) else {
            return out.refuse(Counter::RefusedResponse, Verdict::Drop);
        };
        let nonce = cx.secret.nonce(token, number, path);
        let nonce = keys
            .peer
            .place(self.sequences, self.role, number, path.local.address, nonce);
        let expected = keys.peer.proof(
            self.sequences,
            Label::Response,
            self.role.peer(),
            &[&[number], &nonce, &mss.to_be_bytes()],
        );
        if !proves(&proof, &expected) {
            return out.refuse(Counter::RefusedResponse, Verdict::Drop);
        }

        let proof = keys.peer.proof(
            self.sequences,
            Label::Confirm,
            self.role,
            &[&[number], &nonce],
        );
        let (message, echo) = (Message::Confirm { number, proof }, segment.tsval());
        if self.responder.history.spent && path.remote == cx.tcp.path.remote {
            out.count(Counter::ResponseDuplicate);
            return out.act(Action::Send(Outgoing {
                path: *path,
                echo,
                ..cx.ack(message)
            }));
        }
        if self.responder.order(number) == Order::Old {
            return out.refuse(Counter::RefusedOld, Verdict::Drop);
        }

        let Some(new) = self.path_after_response(cx, path, number) else {
            return out.refuse(Counter::RefusedAddress, Verdict::Drop);
        };

        let candidate = self
            .responder
            .candidate
            .as_ref()
            .filter(|candidate| candidate.path == *path);
        let restart = Restart {
            ack: segment.ack,
            peer_nxt: segment.seq,
            rtt: candidate
                .filter(|candidate| !candidate.repeated)
                .map(|candidate| cx.now.since(candidate.at)),
            mss,
            resend: candidate.is_none_or(|candidate| candidate.snd_una == cx.tcp.snd_una),
            probe_mtu: false,
            sack: candidate.is_some_and(|candidate| candidate.sack),
        };
        let then = Then::Confirm {
            path: *path,
            message,
            echo,
            restart,
        };
        self.rebind(cx, new, then, out);
    }

    pub(super) fn on_pause(
        &mut self,
        cx: &Context<'_>,
        number: u8,
        proof: &Proof,
        out: &mut Output,
    ) {
        // Our response may yet end this pause at the peer, so wait for a later copy.
        if self.mover.awaits_confirmation() {
            return;
        }
        // Without the key this copy is lost, and the next one finds it.
        self.hurry_derivation(cx, out);
        let (sequences, peer) = (self.sequences, self.role.peer());
        let check = |key: &Key| {
            proves(
                proof,
                &key.proof(sequences, Label::Pause, peer, &[&[number]]),
            )
        };
        if cx.wait == Duration::ZERO || !self.authenticate(None, check, out) {
            return out.count(Counter::RefusedPause);
        }
        match self.responder.order(number) {
            Order::New => {
                self.responder.admit(number, cx.now);
                self.enter_wait(cx, Cause::Pause, out);
            }
            Order::Same if self.waiting.is_paused() => {}
            _ => return out.count(Counter::RefusedOld),
        }
        if let Some(keys) = self.keys.get() {
            keys.expect_next(sequences, peer);
            let proof = keys
                .peer
                .proof(sequences, Label::Paused, self.role, &[&[number]]);
            out.act(Action::Send(cx.ack(Message::Paused { number, proof })));
        }
    }
}
