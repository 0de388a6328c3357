// SPDX-License-Identifier: GPL-2.0

//! The peer's moves and pauses.

use super::wait::Cause;
use super::Connection;
use crate::event::Then;
use crate::key::{proves, Label, Proof};
use crate::wire::{Message, ACK, SYN};
use crate::{
    Action, Context, Counter, Duration, Incoming, Instant, Key, Outgoing, Output, Path, Restart,
    Verdict,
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
    holding: bool,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Responder {
    /// The newest I under the peer's present key, and when it first came.
    newest: Option<(u8, Instant)>,
    /// A move under that key has completed.
    spent: bool,
    candidate: Option<Candidate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Old,
    Same,
    New,
}

impl Responder {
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

    fn order(&self, number: u8) -> Order {
        match self.newest.map(|(newest, _)| number.wrapping_sub(newest)) {
            _ if self.spent => Order::Old,
            None | Some(1..=127) => Order::New,
            Some(0) => Order::Same,
            Some(_) => Order::Old,
        }
    }
}

impl Connection {
    /// Whether the peer's present or next key passes `check`. If the next does, it takes over.
    fn authenticate(&mut self, check: impl Fn(&Key) -> bool, out: &mut Output) -> bool {
        let Some(keys) = self.keys.get() else {
            return false;
        };
        if !check(&keys.peer) {
            let Some(next) = keys.next(self.sequences, self.role.peer()).filter(check) else {
                return false;
            };
            keys.promote(next);
            (self.responder.newest, self.responder.spent) = (None, false);
        }
        self.exchange.proven(out);
        true
    }

    pub(super) fn on_request(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let Incoming { segment, path, .. } = incoming;
        let Some(Message::Request {
            number,
            token,
            proof,
        }) = segment.message
        else {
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
        if !ours.iter().flatten().any(|ours| ours.local == path.local) {
            return out.refuse(Counter::RefusedAddress, Verdict::Reset);
        }
        let sequences = self.sequences;
        let check = |key: &Key| {
            proves(&proof, &key.request(sequences, segment.seq, number))
                && key.token(sequences) == token
        };
        if !self.authenticate(check, out) {
            return out.refuse(Counter::RefusedHash, Verdict::Reset);
        }

        out.verdict = Verdict::Drop;
        let order = self.responder.order(number);
        let Some(keys) = self.keys.get() else { return };
        match order {
            Order::Old => return out.count(Counter::RefusedOld),
            Order::Same => out.count(Counter::RequestDuplicate),
            Order::New => {}
        }

        // This may be our own request, reflected. Nobody could answer the challenge to that, but
        // its number must not make the peer's real requests look old.
        if !(keys.peer_is_first && self.mover.used_under_first_key(self.role, number)) {
            let responder = &mut self.responder;
            let first_seen = responder
                .newest
                .filter(|_| order == Order::Same)
                .map_or(cx.now, |(_, at)| at);
            responder.newest = Some((number, first_seen));
            responder.candidate = Some(Candidate {
                path: *path,
                at: cx.now,
                snd_una: cx.tcp.snd_una,
                repeated: order == Order::Same,
                holding: cx.now < first_seen.after(REQUEST_LIFE),
            });
        }

        keys.expect_next(sequences, self.role.peer());
        let (seq, ack, received) = (
            cx.tcp.snd_nxt.wrapping_sub(1),
            segment.seq.wrapping_add(1),
            cx.tcp.rcv_nxt,
        );
        let nonce = cx.secret.nonce(token, number, path);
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
        if self.responder.spent && path.remote == cx.tcp.path.remote {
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
        };
        let then = Then::Confirm {
            path: *path,
            message,
            echo,
            restart,
        };
        self.rebind(
            cx,
            Path {
                remote: path.remote,
                ..cx.tcp.path
            },
            then,
            out,
        );
    }

    /// The socket has gone from `from` to the address that answered on `path`.
    pub(super) fn peer_moved(
        &mut self,
        cx: &Context<'_>,
        from: Path,
        path: Path,
        restart: Restart,
        out: &mut Output,
    ) {
        self.responder.spent = true;
        if let Some(candidate) = &mut self.responder.candidate {
            candidate.holding = false;
        }
        if from == cx.tcp.path {
            out.count(Counter::PeerRepaired);
        } else {
            self.record_move(
                self.responder
                    .newest
                    .map_or(Duration::ZERO, |(_, at)| cx.now.since(at)),
            );
            self.waiting.forget_repairs();
            out.count(Counter::PeerMoved);
        }
        self.waiting.stop_probing();
        self.resume(cx, restart, out);
        self.follow_peer(cx, out);
        if path == cx.tcp.path {
            self.mover.settle();
            // Its acknowledgement may be the one that ends a closing state.
            out.verdict = Verdict::Pass;
        } else {
            // The peer reached us at an address that we have left, or have yet to take.
            self.put_peer_right(cx, out);
        }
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
        if cx.wait == Duration::ZERO || !self.authenticate(check, out) {
            return out.count(Counter::RefusedPause);
        }
        match self.responder.order(number) {
            Order::New => {
                self.responder.newest = Some((number, cx.now));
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
