// SPDX-License-Identifier: GPL-2.0

//! One connection's state machine. This file holds its face and hands events to the parts:
//!
//! - `open` takes part in TCP's handshake.
//! - `exchange` finishes the key exchange. Timer: sending a fragment.
//! - `keys` holds the key of each direction.
//! - `mover` runs our own moves and pauses, on the state in `attempt`. Timers:
//!   retransmission, giving up. `replies` takes what comes back for them.
//! - `responder` answers the peer's. Timers: holding back data, forgetting the candidate.
//! - `crossing` settles what happens when the two meet.
//! - `lists` exchanges address lists. Timer: retransmission.
//! - `detour` finds other paths for a request that gets no answer.
//! - `backlog` holds back new data after a move. Timer: the next look.
//! - `wait` decides between MIGRATE_WAIT and death. Timers: the wait's end, the next probe.
//! - `watch` notices a download that has gone quiet. Timer: the next look.
//! - `view` tells the host what to do between events.
//! - `rest` packs a connection that is doing none of this.
//!
//! The last timer, here, forgets the previous path.

mod attempt;
mod backlog;
mod crossing;
mod detour;
mod exchange;
mod keys;
mod lists;
mod mover;
mod open;
mod replies;
mod responder;
mod rest;
mod view;
mod wait;
mod watch;

use crate::event::Then;
use crate::wire::{Message, Segment, ACK, FIN, RST, SYN};
use crate::{
    Action, Address, Agreement, Context, Counter, Counters, Curve, Duration, Endpoint, Error,
    Event, Fallback, Graveyard, Incoming, Instant, KeyPair, Outgoing, Output, Path, Rebinding,
    Restart, Role, Route, Sequences, Verdict,
};
use attempt::Mover;
use backlog::Backlog;
use core::borrow::Borrow;
use detour::Detours;
use exchange::Exchange;
use keys::Keys;
use lists::Lists;
use responder::Responder;
pub use rest::{Extras, Resting};
pub use view::{Gate, State, Status};
use wait::Waiting;
use watch::Watch;

/// How long segments are still accepted on a path that was left. It outlasts an unconfirmed move.
const PREVIOUS_LINGER: Duration = Duration::secs(15);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Stage {
    /// Our SYN is out. `withdrawn` says that the last one had no option.
    Offered {
        withdrawn: bool,
    },
    /// Both offers are in, but TCP's handshake is not over.
    Agreed,
    Open,
    Closed,
}

/// The migration state of one TCP connection.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Connection {
    role: Role,
    curve: Curve,
    stage: Stage,
    sequences: Sequences,
    /// The local port, which scopes the tokens.
    port: u16,
    /// A path other than the socket's is being verified.
    verifying: bool,
    exchange: Exchange,
    keys: Keys,
    mover: Mover,
    responder: Responder,
    lists: Lists,
    detours: Detours,
    backlog: Option<Backlog>,
    waiting: Waiting,
    watch: Watch,
    previous: Option<(Path, Instant)>,
    moves: u32,
    handoff: Duration,
    error: Option<Error>,
}

impl Context<'_> {
    /// A segment on the socket's own path that TCP reads as a plain ACK.
    fn ack(&self, message: impl Into<Option<Message>>) -> Outgoing {
        Outgoing {
            path: self.tcp.path,
            flags: ACK,
            seq: self.tcp.snd_nxt,
            ack: self.tcp.rcv_nxt,
            echo: 0,
            max_mss: 0,
            message: message.into(),
        }
    }

    /// When to send again what has been sent `sent` times.
    fn retransmit_at(&self, sent: u8) -> Instant {
        let first = self
            .tcp
            .srtt
            .times(3)
            .max(Duration::millis(200))
            .min(Duration::secs(1));
        self.now
            .after(first.backed_off(sent.saturating_sub(1), Duration::secs(2)))
    }

    /// How long a single probe may go unanswered.
    fn probe_deadline(&self) -> Instant {
        self.now
            .after(self.tcp.srtt.times(4).max(Duration::secs(1)))
    }
}

impl Connection {
    /// How far ahead [`Action::Derive`] can lie. A connection that closes sooner never pays for
    /// its key.
    pub const DERIVE_DELAY: Duration = Duration::secs(1);

    /// Inlined, like its callers, so that a host can build the connection where it will stay.
    #[inline(always)]
    fn new(
        role: Role,
        curve: Curve,
        stage: Stage,
        sequences: Sequences,
        own: KeyPair,
        peer: [u8; 32],
    ) -> Self {
        Self {
            role,
            curve,
            stage,
            sequences,
            port: 0,
            verifying: false,
            exchange: Exchange::new(curve, own.public),
            keys: Keys::Pending {
                secret: own.secret,
                peer,
            },
            mover: Mover::new(role),
            responder: Responder::default(),
            lists: Lists::default(),
            detours: Detours::default(),
            backlog: None,
            waiting: Waiting::default(),
            watch: Watch::default(),
            previous: None,
            moves: 0,
            handoff: Duration::ZERO,
            error: None,
        }
    }

    /// Whether a segment that reached the socket needs an [`Event::Segment`].
    pub fn is_concerned(segment: &Segment) -> bool {
        segment.has(SYN | RST) || segment.message.is_some() || segment.unreadable
    }

    /// Takes one event.
    #[inline]
    pub fn handle<'e>(
        &mut self,
        cx: &Context<'_>,
        event: impl Borrow<Event<'e>>,
        out: &mut Output,
    ) {
        self.take(cx, event.borrow(), out);
    }

    fn take(&mut self, cx: &Context<'_>, event: &Event<'_>, out: &mut Output) {
        self.dispatch(cx, event, out);
        self.port = cx.tcp.path.local.port;
        self.verifying = self.has_routes()
            && self
                .candidates()
                .iter()
                .flatten()
                .any(|path| *path != cx.tcp.path);
    }

    fn dispatch(&mut self, cx: &Context<'_>, event: &Event<'_>, out: &mut Output) {
        match (self.stage, event) {
            (Stage::Offered { withdrawn }, Event::Segment(incoming)) => {
                if let Err(cause) = self.on_syn_ack(&incoming.segment) {
                    let blocked = withdrawn && cause == Fallback::PeerPlain;
                    self.fall_back(cx, if blocked { Fallback::Blocked } else { cause }, out);
                }
            }
            (Stage::Agreed, Event::Established) => {
                self.stage = Stage::Open;
                self.start_exchange(cx, out);
            }
            (Stage::Agreed | Stage::Open, Event::Segment(incoming)) => {
                self.on_segment(cx, incoming, out)
            }
            (Stage::Open, Event::Reset(incoming)) => self.on_reset(cx, incoming, out),
            (Stage::Open, &Event::Stalled { count, expired }) => {
                self.on_stall(cx, count, expired, out)
            }
            (Stage::Open, Event::Shutdown) => self.announce_close(cx, out),
            (Stage::Open, Event::Timer) => self.on_timer(cx, out),
            (Stage::Open, &Event::Move(local)) => self.start_move(
                cx,
                Path {
                    local,
                    ..cx.tcp.path
                },
                out,
            ),
            (Stage::Open, &Event::Point(path)) => self.start_move(cx, path, out),
            (Stage::Open, Event::Announce(list)) => self.announce(cx, list, out),
            (Stage::Open, Event::Forwarded(incoming)) => self.on_forwarded(cx, incoming, out),
            (Stage::Open, Event::Pause) => self.start_pause(cx, out),
            (Stage::Open, Event::Derived(key)) => self.on_derived(cx, key.clone(), out),
            (Stage::Open, Event::Rebound(rebinding, result)) => {
                self.on_rebound(cx, rebinding.clone(), *result, out)
            }
            (Stage::Open, &Event::Port(port)) => self.on_port(cx, port, out),
            (_, Event::Move(_) | Event::Point(_) | Event::Pause) => {
                self.finish(Err(Error::Closed), out)
            }
            (Stage::Closed, _) => {}
            (_, &Event::Abandon(cause)) => self.fall_back(cx, cause, out),
            (_, Event::Closed) => {
                self.end_attempt(Err(Error::Closed), out);
                self.keys.wipe();
                self.stage = Stage::Closed;
            }
            _ => {}
        }
    }

    /// The option for any other segment that TCP is sending.
    pub fn outgoing(
        &mut self,
        cx: &Context<'_>,
        flags: u8,
        retransmits: u32,
        room: usize,
        counters: &mut Counters,
    ) -> Option<Message> {
        let mark_fits = Message::Abort.size() <= room;
        if flags & RST != 0 {
            let mark = mark_fits && !matches!(self.stage, Stage::Offered { .. });
            return mark.then(|| {
                counters.add(Counter::AbortSent);
                Message::Abort
            });
        }
        if self.stage != Stage::Open {
            return None;
        }
        self.wake_watch(cx);
        // Later retransmissions go without, in case the option is what gets them dropped.
        if flags & FIN != 0 && mark_fits && retransmits < 2 && self.waiting.tell_closed(&cx.tcp) {
            return Some(Message::Closed);
        }
        self.exchange.piggyback(cx, room)
    }

    /// Has the host remember that the connection, last on `path`, was aborted.
    pub fn bury(&self, path: &Path, now: Instant, graveyard: &Graveyard) {
        let routes = self.token_routes().into_iter().flatten();
        for route in routes.chain([Route::Alias(*path)]) {
            graveyard.add(&route, now);
        }
    }

    /// Checks an address that a user wants to move to, as far as that needs no routing table.
    pub fn check_target(path: &Path, address: Address) -> Result<Endpoint, Error> {
        if address.ip().is_ipv4() != path.local.address.ip().is_ipv4() {
            Err(Error::Family)
        } else if !address.is_unicast() {
            Err(Error::Address)
        } else {
            Ok(Endpoint {
                address,
                port: path.local.port,
            })
        }
    }

    /// What [`Action::Derive`] asks a worker to compute, if that is still wanted.
    pub fn agreement(&self) -> Option<Agreement> {
        self.keys
            .agreement(self.curve)
            .filter(|_| self.exchange.has_peer_key())
    }

    fn on_segment(&mut self, cx: &Context<'_>, incoming: &Incoming, out: &mut Output) {
        let Incoming {
            segment,
            path,
            in_window,
        } = incoming;
        let current = *path == cx.tcp.path;
        let trusted = current || self.previous.is_some_and(|(previous, _)| previous == *path);
        // TCP would answer a SYN or reset from another path on this one.
        if !trusted || (!current && segment.has(SYN | RST)) {
            out.verdict = Verdict::Drop;
        }
        if segment.unreadable {
            out.count(Counter::RefusedUnreadable);
        }

        match &segment.message {
            Some(Message::Abort) if segment.has(RST) && trusted && *in_window => {
                self.waiting.marks.peer_aborted = true;
                out.verdict = Verdict::Pass;
            }
            Some(Message::Abort) if segment.has(RST) => self.on_aborted_request(cx, incoming, out),
            _ if segment.has(RST) => self.on_refusal(cx, incoming, out),
            Some(Message::Request { .. }) => self.on_request(cx, incoming, out),
            Some(Message::Challenge { .. }) => self.on_challenge(cx, incoming, out),
            _ if segment.has(SYN) => self.on_plain_syn(cx, incoming, out),
            Some(Message::Response { .. }) => self.on_response(cx, incoming, out),
            Some(Message::Confirm { number, proof }) => self.on_confirm(cx, *number, proof, out),
            // A pause settles nothing about the path, so both ends must agree on it already.
            Some(Message::Pause { .. } | Message::Paused { .. }) if !current => {}
            Some(Message::Pause { number, proof }) => self.on_pause(cx, *number, proof, out),
            Some(Message::Paused { number, proof }) => self.on_paused(cx, *number, proof, out),
            _ if !trusted => {}
            Some(Message::List {
                version,
                entry,
                proof,
            }) => self.on_list(cx, *version, *entry, proof, out),
            Some(Message::Listed {
                version,
                have,
                proof,
            }) => self.on_listed(cx, *version, *have, proof, out),
            Some(Message::Invite {
                number,
                address,
                proof,
            }) => self.on_invite(cx, *number, *address, proof, out),
            // The rest is not authenticated, so it must be as hard to forge as data.
            _ if !in_window => {}
            Some(Message::Key {
                have,
                offset,
                bytes,
            }) => self.on_key(cx, *have, *offset, bytes, out),
            Some(Message::Window { edge }) if current && segment.sack => {
                self.backlog = self
                    .backlog
                    .take()
                    .and_then(|backlog| backlog.widen(cx, *edge));
            }
            Some(Message::Closed) => self.waiting.marks.peer_closed = true,
            Some(Message::Decline) => self.fall_back(cx, Fallback::Declined, out),
            _ => {}
        }
    }

    fn on_timer(&mut self, cx: &Context<'_>, out: &mut Output) {
        self.previous.take_if(|(_, until)| *until <= cx.now);
        self.responder.expire(cx.now);
        self.backlog = self.backlog.take().and_then(|backlog| backlog.poll(cx));
        if self.expire_wait(cx, out) {
            return;
        }
        if self.exchange.is_exhausted(cx.now) {
            return self.fall_back(cx, Fallback::KeyTimeout, out);
        }
        self.exchange.on_timer(cx, out);
        self.send_list(cx, out);
        self.mover_timer(cx, out);
        self.watch_timer(cx, out);
        // A probe must leave from where a rebinding puts us; the timer comes back for it.
        if !matches!(out.actions.last(), Some(Action::Rebind(_))) {
            self.probe_if_due(cx, out);
        }
    }

    /// Asks the host for a new 4-tuple. The old one becomes an alias first, so that it leads to
    /// the socket at every moment.
    fn rebind(&mut self, cx: &Context<'_>, path: Path, then: Then, out: &mut Output) {
        let from = cx.tcp.path;
        if path != from {
            self.previous = Some((from, cx.now.after(PREVIOUS_LINGER)));
        }
        out.act(Action::Rebind(Rebinding { path, from, then }));
    }

    fn on_rebound(
        &mut self,
        cx: &Context<'_>,
        rebinding: Rebinding,
        result: Result<(), i32>,
        out: &mut Output,
    ) {
        let from = rebinding.from;
        out.verdict = Verdict::Drop;
        match (rebinding.then, result) {
            (Then::Probe, _) => self.put_peer_right(cx, out),
            (
                Then::Respond {
                    nonce,
                    echo,
                    restart,
                },
                Ok(()),
            ) => self.respond(cx, from, nonce, echo, restart, out),
            (Then::Respond { .. }, Err(errno)) => self.fail(cx, Error::Host(errno), out),
            (
                Then::Confirm {
                    path,
                    message,
                    echo,
                    restart,
                },
                Ok(()),
            ) => {
                out.act(Action::Send(Outgoing {
                    path,
                    echo,
                    ..cx.ack(message)
                }));
                self.peer_moved(cx, from, path, restart, out);
            }
            (Then::Confirm { .. }, Err(_)) => out.count(Counter::RefusedRebind),
        }
    }

    /// A handshake has shown that the socket's path works.
    fn resume(&mut self, cx: &Context<'_>, restart: Restart, out: &mut Output) {
        let waited = self.waiting.leave(out);
        self.waiting.limit_orphan(cx, restart.ack);
        self.lists.retry(cx.retransmit_at(1));
        self.detours.end_search();
        self.backlog = Backlog::new(cx, restart.ack, restart.peer_nxt);
        if let Some(window) = Backlog::window(cx, restart.peer_nxt).filter(|_| restart.sack) {
            out.act(Action::Send(cx.ack(window)));
        }
        out.act(Action::Restart(Restart {
            resend: restart.resend || waited,
            ..restart
        }));
        self.announce_close(cx, out);
    }

    fn record_move(&mut self, handoff: Duration) {
        self.moves = self.moves.saturating_add(1);
        self.handoff = handoff;
    }

    /// Tells the user how their request ended.
    fn finish(&mut self, result: Result<(), Error>, out: &mut Output) {
        self.error = result.err();
        if let Err(error) = result {
            out.count(error.counter());
        }
        out.act(Action::Finish(result));
    }

    fn fall_back(&mut self, cx: &Context<'_>, cause: Fallback, out: &mut Output) {
        let error = match cause {
            Fallback::BadKey | Fallback::KeyTimeout => Error::NoKey,
            _ => Error::NotMigratable,
        };
        self.end_attempt(Err(error), out);
        if self.stage == Stage::Open && cause != Fallback::Declined {
            out.act(Action::Send(cx.ack(Message::Decline)));
        }
        self.keys.wipe();
        self.stage = Stage::Closed;
        out.count(cause.counter());
        out.act(Action::Fallback(cause));
    }
}
