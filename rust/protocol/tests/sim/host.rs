// SPDX-License-Identifier: GPL-2.0

//! A host with one socket. It drives the engine as `rust/module` does, over just enough TCP to
//! carry a count of bytes, retransmit and obey resets.

use super::{key_pair, ms, secs, Packet};
use migrate_protocol::wire::{Message, Segment, ACK, MAX_OPTION, RST, SYN};
use migrate_protocol::*;

const MSS: u16 = 1460;
const WINDOW: u32 = 65_535;
/// TCP gives up at this retransmission time-out, about 25 seconds after the first.
const RETRIES: u32 = 7;

/// What a listener has kept of a SYN.
#[derive(Clone)]
pub enum Listener {
    Stored([u8; Answer::SIZE]),
    Cookie,
}

/// Why a socket closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Reset,
    TimedOut,
    Aborted,
    Expired { reset: bool },
}

#[derive(Clone)]
pub struct Host {
    pub engine: Option<Connection>,
    pub tcp: Tcp,
    /// Its limit for MIGRATE_WAIT.
    pub wait: Duration,
    /// An errno for every rebinding.
    pub rebind_error: Option<i32>,
    /// The results of its user's requests, in order.
    pub finished: Vec<Result<(), Error>>,
    pub restarts: Vec<Restart>,
    pub fallback: Option<Fallback>,
    pub end: Option<End>,
    /// What its worker derived.
    pub key: Option<Key>,
    pub(super) now: Instant,
    pub(super) outbox: Vec<Packet>,
    pub(super) listener: Option<Listener>,
    role: Role,
    sequences: Sequences,
    follows_cookie: bool,
    counts: Vec<u32>,
    requests: usize,
    unsent: u32,
    retransmit_at: Option<Instant>,
    retransmits: u32,
    derive_at: Option<Instant>,
    deferred: Vec<Packet>,
}

struct Lookup {
    routes: Routes,
    deriving: bool,
}

impl Directory for Lookup {
    type Id = ();

    fn by_token(&mut self, token: Token, _: u16) -> Found<()> {
        let has_it =
            |route: &Option<Route>| matches!(route, Some(Route::Token(own, _)) if *own == token);
        if self.routes.iter().any(has_it) {
            Found::One(())
        } else {
            Found::None
        }
    }

    fn by_alias(&mut self, path: &Path) -> Option<()> {
        self.routes
            .contains(&Some(Route::Alias(*path)))
            .then_some(())
    }

    fn taken_from(&mut self, (): &()) -> bool {
        false
    }

    fn may_learn_token(&mut self) -> bool {
        self.deriving
    }

    fn enabled(&mut self) -> bool {
        true
    }
}

/// Whether `seq` is one of `from..=from + len`.
fn within(seq: u32, from: u32, len: u32) -> bool {
    seq.wrapping_sub(from) <= len
}

impl Host {
    pub(super) fn new(role: Role, path: Path, sequences: Sequences) -> Self {
        let (own, peer) = match role {
            Role::Active => (sequences.active, sequences.passive),
            Role::Passive => (sequences.passive, sequences.active),
        };
        Self {
            engine: None,
            tcp: Tcp {
                path,
                snd_una: own.wrapping_add(1),
                snd_nxt: own.wrapping_add(1),
                rcv_nxt: peer.wrapping_add(1),
                srtt: ms(20),
                segs_in: 0,
                patience: None,
                sending: false,
                shut: false,
                fin_received: false,
            },
            wait: secs(240),
            rebind_error: None,
            finished: Vec::new(),
            restarts: Vec::new(),
            fallback: None,
            end: None,
            key: None,
            now: Instant(0),
            outbox: Vec::new(),
            listener: None,
            role,
            sequences,
            follows_cookie: false,
            counts: vec![0; Counter::NAMES.len()],
            requests: 0,
            unsent: 0,
            retransmit_at: None,
            retransmits: 0,
            derive_at: None,
            deferred: Vec::new(),
        }
    }

    pub fn status(&self) -> Status {
        self.engine.as_ref().expect("plain TCP").status()
    }

    pub fn state(&self) -> State {
        self.status().state
    }

    pub fn gate(&self) -> Gate {
        self.engine
            .as_ref()
            .map(Connection::gate)
            .unwrap_or_default()
    }

    pub fn count(&self, counter: Counter) -> u32 {
        self.counts[counter as usize]
    }

    /// How many of its user's requests have no result yet.
    pub fn unfinished(&self) -> usize {
        self.requests
            .checked_sub(self.finished.len())
            .expect("a result without a request")
    }

    /// Asks for a move to the host's `n`th address.
    pub fn move_to(&mut self, n: u8) {
        let local = Connection::check_target(&self.tcp.path, self.address(n)).unwrap();
        self.requests += 1;
        self.handle(Event::Move(local));
    }

    /// Asks for a move from its `n`th address to the peer's `m`th.
    pub fn point(&mut self, n: u8, m: u8) {
        let mut path = self.tcp.path;
        (path.local.address.0[15], path.remote.address.0[15]) = (n, m);
        self.requests += 1;
        self.handle(Event::Point(path));
    }

    pub fn address(&self, n: u8) -> Address {
        let mut address = self.tcp.path.local.address;
        address.0[15] = n;
        address
    }

    pub fn announce(&mut self, places: &[u8]) {
        let list = places.iter().map(|n| self.address(*n)).collect();
        self.handle(Event::Announce(list));
    }

    /// What the peer has announced.
    pub fn peer_places(&self) -> Vec<u8> {
        let list = self.engine.as_ref().unwrap().peer_addresses();
        list.iter().map(|address| address.0[15]).collect()
    }

    /// Hands it a request as a redirection cache would.
    pub fn forward(&mut self, packet: &Packet) {
        self.handle(Event::Forwarded(&Incoming {
            segment: packet.segment(),
            path: Path {
                remote: packet.from,
                ..self.tcp.path
            },
            in_window: false,
        }));
    }

    /// Which of its addresses the socket has.
    pub fn place(&self) -> u8 {
        self.tcp.path.local.address.0[15]
    }

    pub fn pause(&mut self) {
        self.requests += 1;
        self.handle(Event::Pause);
    }

    pub fn write(&mut self, len: u32) {
        self.unsent += len;
        self.push();
    }

    /// Whether the peer has acknowledged all that was written.
    pub fn is_drained(&self) -> bool {
        self.unsent == 0 && self.in_flight() == 0
    }

    /// Closes the socket with a reset.
    pub fn abort(&mut self) {
        self.close(End::Aborted);
        self.transmit(RST | ACK, self.tcp.snd_nxt, 0);
    }

    /// Takes `event` to its end.
    pub fn handle(&mut self, event: Event<'_>) -> Verdict {
        let (mut next, mut verdict) = (Some(event), Verdict::Pass);
        while let Some(event) = next.take() {
            let mut out = Output::default();
            self.with_engine(|engine, cx| engine.handle(cx, event, &mut out));
            assert!(
                !out.actions.is_full(),
                "an action may have been lost: {out:?}"
            );
            verdict = out.verdict;
            self.add(out.counters);
            for action in out.actions {
                if let Some(answer) = self.act(action) {
                    assert!(next.replace(answer).is_none(), "two actions have answers");
                }
            }
        }
        // Every test thereby shows that resting loses nothing.
        if let Some((resting, extras)) = self.engine.as_ref().and_then(Connection::rest) {
            self.engine = Some(resting.wake(extras.as_ref()));
        }
        self.push();
        verdict
    }

    fn with_engine<T>(&mut self, f: impl FnOnce(&mut Connection, &Context<'_>) -> T) -> Option<T> {
        let cx = Context {
            now: self.now,
            tcp: Tcp {
                sending: !self.is_drained(),
                ..self.tcp
            },
            wait: self.wait,
            secret: &HostSecret(Key([0x50 + self.role as u8; 32])),
        };
        self.engine.as_mut().map(|engine| f(engine, &cx))
    }

    fn add(&mut self, counters: Counters) {
        counters.for_each(|index| self.counts[index] += 1);
    }

    fn act(&mut self, action: Action) -> Option<Event<'static>> {
        match action {
            Action::Send(outgoing) => {
                let mss = match outgoing.max_mss {
                    _ if outgoing.flags & SYN == 0 => 0,
                    0 => MSS,
                    limit => limit.min(MSS),
                };
                let segment = Segment {
                    seq: outgoing.seq,
                    ack: outgoing.ack,
                    flags: outgoing.flags,
                    mss,
                    sack: mss != 0,
                    timestamps: Some((1, outgoing.echo)),
                    message: outgoing.message,
                    unreadable: false,
                };
                self.outbox.push(Packet::new(outgoing.path, &segment));
            }
            Action::Rebind(rebinding) => {
                if self.rebind_error.is_none() {
                    self.tcp.path = rebinding.path;
                }
                return Some(Event::Rebound(
                    rebinding,
                    self.rebind_error.map_or(Ok(()), Err),
                ));
            }
            Action::Restart(restart) => {
                self.restarts.push(restart);
                self.acknowledge(restart.ack);
                self.retransmits = 0;
                self.arm();
                if restart.resend && self.in_flight() > 0 {
                    self.retransmit();
                }
            }
            Action::PickPort(path) => return Some(Event::Port(Some(path.local.port + 1))),
            Action::Derive(due) => {
                self.derive_at = Some(self.derive_at.map_or(due, |at| at.min(due)))
            }
            Action::Finish(result) => self.finished.push(result),
            Action::Expire { reset } => self.close(End::Expired { reset }),
            Action::Fallback(cause) => (self.engine, self.fallback) = (None, Some(cause)),
        }
        None
    }

    fn close(&mut self, end: End) {
        (self.end, self.retransmit_at, self.derive_at) = (Some(end), None, None);
        self.handle(Event::Closed);
    }

    fn in_flight(&self) -> u32 {
        self.tcp.snd_nxt.wrapping_sub(self.tcp.snd_una)
    }

    fn arm(&mut self) {
        self.retransmit_at =
            (self.in_flight() > 0).then(|| self.now.after(ms(200 << self.retransmits)));
    }

    fn acknowledge(&mut self, ack: u32) {
        if ack != self.tcp.snd_una && within(ack, self.tcp.snd_una, self.in_flight()) {
            (self.tcp.snd_una, self.retransmits) = (ack, 0);
            self.arm();
        }
    }

    /// Sends one of TCP's own segments, as far as the gate allows.
    pub(super) fn transmit(&mut self, flags: u8, seq: u32, len: u32) {
        let (gate, reset) = (self.gate(), flags & RST != 0);
        if gate.mute && !reset {
            return;
        }
        let mut counters = Counters::default();
        let mut message: Option<Message> = None;
        if gate.options || reset {
            message = self
                .with_engine(|engine, cx| engine.outgoing(cx, flags, 0, MAX_OPTION, &mut counters))
                .flatten();
        }
        self.add(counters);
        let segment = Segment {
            seq,
            ack: self.tcp.rcv_nxt,
            flags,
            message,
            ..Segment::default()
        };
        self.outbox.push(Packet {
            len,
            ..Packet::new(self.tcp.path, &segment)
        });
    }

    fn retransmit(&mut self) {
        self.transmit(ACK, self.tcp.snd_una, self.in_flight());
    }

    fn push(&mut self) {
        if self.unsent > 0 && self.end.is_none() && !self.gate().hold {
            let (seq, len) = (self.tcp.snd_nxt, std::mem::take(&mut self.unsent));
            self.tcp.snd_nxt = seq.wrapping_add(len);
            self.transmit(ACK, seq, len);
            if self.retransmit_at.is_none() {
                self.arm();
            }
        }
    }

    pub(super) fn receive(&mut self, packet: &Packet) {
        let (segment, path) = (packet.segment(), packet.arrival());
        let owned = self.end.is_none() && path == self.tcp.path;
        if !owned || segment.has(SYN) {
            let routes = self
                .engine
                .as_ref()
                .map(Connection::routes)
                .unwrap_or_default();
            let mut lookup = Lookup {
                routes,
                deriving: self.derive_at.is_some(),
            };
            let steered = steer(&segment, &path, owned, &mut lookup);
            let aliases = routes
                .iter()
                .any(|route| matches!(route, Some(Route::Alias(_))));
            assert!(steered == Steer::Pass || may_steer(&packet.header, aliases));
            match steered {
                Steer::Deliver(()) => {}
                Steer::Pass if owned => {}
                Steer::Pass => return self.outbox.extend(packet.refusal()),
                Steer::Drop(counter) => return self.add(counter.into()),
                Steer::Reset(counter) => {
                    self.add(counter.into());
                    return self.outbox.extend(packet.refusal());
                }
                Steer::Defer => {
                    self.add(Counter::RequestDeferred.into());
                    self.derive_at = Some(self.now);
                    return self.deferred.push(packet.clone());
                }
            }
        }

        let in_window = within(
            segment.seq.wrapping_add(packet.len),
            self.tcp.rcv_nxt,
            WINDOW,
        );
        let incoming = Incoming {
            segment,
            path,
            in_window,
        };
        let listener = self.listener.take();
        match &listener {
            Some(Listener::Stored(bytes)) => {
                self.engine =
                    Connection::accept(Answer::load(bytes).unwrap(), self.sequences, 0).ok();
            }
            Some(Listener::Cookie) => self.follows_cookie = true,
            None => {}
        }
        if self.follows_cookie && Connection::follows_cookie(&incoming) {
            self.follows_cookie = false;
            self.engine = Some(Connection::accept_cookie(
                key_pair(Curve::P256, 2),
                self.sequences,
            ));
            self.handle(Event::Established);
        }
        let inspect = self
            .engine
            .as_ref()
            .is_some_and(|engine| engine.gate().inspect);
        let verdict = if inspect || Connection::is_concerned(&incoming.segment) {
            self.handle_segment(&incoming)
        } else {
            Verdict::Pass
        };
        if matches!(listener, Some(Listener::Stored(_))) {
            self.handle(Event::Established);
        }
        match verdict {
            Verdict::Pass => self.tcp_input(&incoming, packet.len),
            Verdict::Drop => {}
            Verdict::Reset => self.outbox.extend(packet.refusal()),
        }
    }

    /// The module refuses a forged request without the event, so that must come to the same.
    fn handle_segment(&mut self, incoming: &Incoming) -> Verdict {
        let is_forged = |engine: &&Connection| engine.is_forged(&incoming.segment);
        let Some(before) = self.engine.as_ref().filter(is_forged).cloned() else {
            return self.handle(Event::Segment(incoming));
        };
        let mut out = Output::default();
        self.with_engine(|engine, cx| engine.handle(cx, Event::Segment(incoming), &mut out));
        assert!(self.engine == Some(before) && out.actions.is_empty());
        assert_eq!(out.counters, Counter::RefusedHash.into());
        assert_eq!(out.verdict, Verdict::Reset);
        self.add(out.counters);
        out.verdict
    }

    fn tcp_input(&mut self, incoming: &Incoming, len: u32) {
        let segment = &incoming.segment;
        self.tcp.segs_in += 1;
        if segment.has(RST) && segment.seq == self.tcp.rcv_nxt {
            if self.handle(Event::Reset(incoming)) == Verdict::Pass {
                self.close(End::Reset);
            }
            return;
        }
        if !segment.has(SYN | RST) {
            self.acknowledge(segment.ack);
            if within(self.tcp.rcv_nxt, segment.seq, len) {
                self.tcp.rcv_nxt = segment.seq.wrapping_add(len);
            }
        }
        // RFC 5961: a SYN, or a reset that is only in the window, draws an ACK.
        let answer = if segment.has(RST) {
            incoming.in_window
        } else {
            len > 0 || segment.has(SYN) || !incoming.in_window
        };
        if answer {
            self.transmit(ACK, self.tcp.snd_nxt, 0);
        }
    }

    fn engine_deadline(&self) -> Option<Instant> {
        self.engine.as_ref()?.deadline()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        [self.engine_deadline(), self.derive_at, self.retransmit_at]
            .into_iter()
            .flatten()
            .min()
    }

    /// Runs one timer that is due.
    pub(super) fn tick(&mut self) {
        let now = self.now;
        if self.derive_at.take_if(|due| *due <= now).is_some() {
            let agreement = self.engine.as_ref().and_then(Connection::agreement);
            self.key = agreement.and_then(|agreement| agreement.derive());
            self.handle(Event::Derived(self.key.clone()));
            for packet in std::mem::take(&mut self.deferred) {
                self.receive(&packet);
            }
        } else if self.retransmit_at.take_if(|due| *due <= now).is_some() {
            self.retransmits += 1;
            let (count, expired) = (self.retransmits, self.retransmits >= RETRIES);
            match self.handle(Event::Stalled { count, expired }) {
                Verdict::Drop => {}
                _ if expired => self.close(End::TimedOut),
                _ => {
                    self.retransmit();
                    self.arm();
                }
            }
        } else {
            self.handle(Event::Timer);
        }
    }
}
