// SPDX-License-Identifier: GPL-2.0

//! One host: the engine, driven as `rust/module` drives it, over a minimal TCP and daemon.

use crate::fingerprint::{fingerprint, EPOCH, FIRST_SEGMENT, FIRST_SEQUENCE, FOREVER};
use crate::monitor::{Monitor, Violation};
use crate::mutant::{self, Mutant};
use crate::packet::{address, endpoint, place, Packet, Place, Side, CLIENT, SERVER};
use crate::scenario::Scenario;
use migrate_protocol::wire::{Message, Segment, ACK, MAX_OPTION, RST, SYN};
use migrate_protocol::*;
use std::collections::BTreeSet;

pub const SEQUENCES: Sequences = Sequences {
    active: FIRST_SEQUENCE + (1 << 24),
    passive: FIRST_SEQUENCE + (1 << 25),
};

/// With this round-trip time the engine's timers run for whole seconds, so more states merge.
const SRTT: Duration = Duration::millis(500);
const MSS: u16 = 1460;
const WINDOW: u32 = 65_535;
/// TCP gives up at this time-out in a row, after 15 seconds.
const RETRIES: u8 = 4;
/// How long the daemon leaves a socket on an address that has gone, or with a stale list.
const RETRY: Duration = Duration::secs(2);
const EADDRNOTAVAIL: i32 = 99;

/// A set of a host's addresses, with a bit for each place.
pub type Places = u8;

/// What runs beside the kernel.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Daemon {
    Absent,
    /// It moves a socket whose address has gone.
    Moves,
    /// It also keeps the addresses that the socket does not use announced.
    Announces,
}

/// What a host's user, or its network, does to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Command {
    /// It gains this address if it lacks it, and moves there.
    Move(Place),
    /// The same, but it loses the address that it was using.
    Jump(Place),
    /// It loses the address that it is using, and nobody tells the engine.
    Lose,
    /// Its user says that the peer is at this address.
    Point(Place),
    /// It gains these addresses, and announces them.
    Announce(Places),
    Pause,
    /// The application writes a byte.
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Input<P> {
    Command(Command),
    Receive(P),
    /// The redirection cache passes a request on.
    Forward(P),
    Wait(Duration),
    /// Time passes until its next timer, which fires.
    Timer,
}

/// What a host does about one input.
#[derive(Debug, Default, PartialEq)]
pub struct Reaction {
    pub sent: Vec<Packet>,
    /// The serial of a request that its user was told had succeeded.
    pub confirmed: Option<u16>,
    pub violation: Option<Violation>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Host {
    side: Side,
    engine: Connection,
    daemon: Daemon,
    /// Behind a NAT, the paths that it has sent on. Nothing comes in on another.
    opened: Option<BTreeSet<Path>>,
    pub path: Path,
    pub places: Places,
    pub monitor: Monitor,
    now: Instant,
    snd_una: u32,
    snd_nxt: u32,
    rcv_nxt: u32,
    segs_in: u32,
    unsent: u8,
    retransmits: u8,
    retransmit_at: Option<Instant>,
    retry_at: Option<Instant>,
    /// The Confirm that [`Mutant::ImplicitAck`] reads into the next data.
    implied: Option<Box<Packet>>,
}

struct Lookup(Routes);

impl Directory for Lookup {
    type Id = ();

    /// With one connection, the port decides nothing.
    fn by_token(&mut self, token: Token, _port: u16) -> Found<()> {
        let has = |route: &Route| matches!(route, Route::Token(own, _) if *own == token);
        if self.0.iter().flatten().any(has) {
            Found::One(())
        } else {
            Found::None
        }
    }

    fn by_alias(&mut self, path: &Path) -> Option<()> {
        self.0.contains(&Some(Route::Alias(*path))).then_some(())
    }

    fn taken_from(&mut self, (): &()) -> bool {
        false
    }

    fn may_learn_token(&mut self) -> bool {
        false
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
    /// The client and the server, just after a handshake on curve 0.
    pub fn pair(scenario: &Scenario) -> [Self; 2] {
        let curve = Curve::Insecure;
        let opening = |flags, option: Option<SynOption>| Segment {
            flags,
            seq: SEQUENCES.passive,
            ack: SEQUENCES.active + 1,
            message: option.map(|option| option.message),
            ..Segment::default()
        };
        let policy = Policy {
            enabled: true,
            curve,
            allow_insecure: true,
        };
        let mut client = Connection::connect(curve, KeyPair::default());
        let syn = opening(SYN, client.syn_option(0, MAX_OPTION));
        let key = |_| Some(KeyPair::default());
        let answer = Answer::new(&syn, &policy, Obstacles::default(), key).unwrap();
        let segment = opening(SYN | ACK, answer.option(0, MAX_OPTION));
        let server = Connection::accept(answer, SEQUENCES, 0).unwrap();

        let mut hosts = [(CLIENT, client), (SERVER, server)]
            .map(|(side, engine)| Self::new(side, engine, scenario.daemon));
        hosts[CLIENT].opened = scenario.nat.then(|| [hosts[CLIENT].path].into());
        let syn_ack = Incoming {
            segment,
            path: hosts[CLIENT].path,
            in_window: true,
        };
        let out = &mut Reaction::default();
        hosts[CLIENT].handle(Event::Segment(&syn_ack), None, out);
        for host in &mut hosts {
            host.handle(Event::Established, None, out);
            assert_eq!(host.state(), State::Ready);
        }
        hosts
    }

    fn new(side: Side, engine: Connection, daemon: Daemon) -> Self {
        let first = [SEQUENCES.active + 1, SEQUENCES.passive + 1];
        Self {
            side,
            engine,
            daemon,
            opened: None,
            path: Path {
                local: endpoint(side, 0),
                remote: endpoint(1 - side, 0),
            },
            places: 1,
            monitor: Monitor::new(side),
            now: EPOCH,
            snd_una: first[side],
            snd_nxt: first[side],
            rcv_nxt: first[1 - side],
            segs_in: FIRST_SEGMENT,
            unsent: 0,
            retransmits: 0,
            retransmit_at: None,
            retry_at: None,
            implied: None,
        }
    }

    pub fn fingerprint(&self) -> u128 {
        fingerprint(self, self.now, self.segs_in)
    }

    pub fn state(&self) -> State {
        self.engine.status().state
    }

    pub fn has(&self, address: Address) -> bool {
        self.places & (1 << place(address)) != 0
    }

    /// The addresses that the peer has announced.
    pub fn peer_addresses(&self) -> &[Address] {
        self.engine.peer_addresses()
    }

    /// Whether it is free to send, and all that it wrote is acknowledged.
    pub fn is_content(&self) -> bool {
        self.state() == State::Ready
            && self.has(self.path.local.address)
            && !self.engine.gate().hold
            && !self.tcp().sending
    }

    /// How long until its next timer.
    pub fn due(&self) -> Option<Duration> {
        let timers = [self.engine.deadline(), self.retransmit_at, self.retry_at];
        let due = timers.into_iter().flatten().min()?;
        (due.0 < FOREVER.0).then(|| due.since(self.now))
    }

    pub fn react(&mut self, input: Input<&Packet>, mutant: Option<Mutant>) -> Reaction {
        let mut reaction = Reaction::default();
        let out = &mut reaction;
        match input {
            Input::Command(command) => self.obey(command, out),
            Input::Receive(packet)
                if self
                    .opened
                    .as_ref()
                    .is_some_and(|opened| !opened.contains(&packet.arrival())) => {}
            Input::Forward(packet) => self.take_forwarded(packet, out),
            Input::Receive(packet) => {
                self.receive(packet, out);
                if let Some(mutant) = mutant {
                    self.misbehave(mutant, packet, out);
                }
            }
            Input::Wait(time) => self.now = self.now.after(time),
            Input::Timer => self.fire(out),
        }
        if self.unsent > 0 && !self.engine.gate().hold {
            let (seq, len) = (self.snd_nxt, std::mem::take(&mut self.unsent).into());
            self.snd_nxt += len;
            self.transmit(seq, len, out);
            if self.retransmit_at.is_none() {
                self.arm();
            }
        }
        if let Some((resting, extras)) = self.engine.rest() {
            self.engine = resting.wake(extras.as_ref());
        }
        self.retry_at = self
            .chore()
            .map(|_| self.retry_at.unwrap_or(self.now.after(RETRY)));
        if let Some(opened) = &mut self.opened {
            opened.extend(
                reaction
                    .sent
                    .iter()
                    .map(|packet| packet.arrival().reversed()),
            );
        }
        reaction
    }

    fn addresses(&self, places: Places) -> Addresses {
        let places = (0..8).filter(|place| places & (1 << place) != 0);
        places.map(|place| address(self.side, place)).collect()
    }

    /// What the daemon has to do.
    fn chore(&self) -> Option<Command> {
        let here = self.path.local.address;
        let others = self.places & !(1 << place(here));
        match self.daemon {
            Daemon::Absent => None,
            _ if !self.has(here) && self.state() != State::Moving => {
                Some(Command::Move(others.trailing_zeros() as Place))
            }
            Daemon::Announces if self.addresses(others)[..] != *self.engine.announced() => {
                Some(Command::Announce(others))
            }
            _ => None,
        }
    }

    fn obey(&mut self, command: Command, out: &mut Reaction) {
        match command {
            Command::Move(to) => {
                self.places |= 1 << to;
                let local = Connection::check_target(&self.path, address(self.side, to)).unwrap();
                self.handle(Event::Move(local), None, out);
            }
            Command::Jump(to) => {
                self.obey(Command::Lose, out);
                self.obey(Command::Move(to), out);
            }
            Command::Lose => self.places &= !(1 << place(self.path.local.address)),
            Command::Point(to) => {
                let mut path = self.path;
                path.remote.address = address(1 - self.side, to);
                self.handle(Event::Point(path), None, out);
            }
            Command::Announce(places) => {
                self.places |= places;
                self.handle(Event::Announce(self.addresses(places)), None, out);
            }
            Command::Pause => drop(self.handle(Event::Pause, None, out)),
            Command::Write => self.unsent += 1,
        }
    }

    fn fire(&mut self, out: &mut Reaction) {
        let now = self.now.after(self.due().unwrap());
        self.now = now;
        if self.retry_at.take_if(|due| *due <= now).is_some() {
            self.obey(self.chore().unwrap(), out);
        } else if self.retransmit_at.take_if(|due| *due <= now).is_some() {
            self.retransmits = RETRIES.min(self.retransmits + 1);
            let (count, expired) = (self.retransmits.into(), self.retransmits == RETRIES);
            match self.handle(Event::Stalled { count, expired }, None, out) {
                Verdict::Drop => {}
                _ if expired => out.violation = Some(Violation::Closed),
                _ => {
                    self.retransmit(out);
                    self.arm();
                }
            }
        } else {
            self.handle(Event::Timer, None, out);
        }
    }

    fn misbehave(&mut self, mutant: Mutant, packet: &Packet, out: &mut Reaction) {
        let reply = out.sent.first();
        let answer = reply.and_then(|reply| mutant::answer(self.side, &self.tcp(), packet, reply));
        let forged = match (mutant, &packet.segment.message) {
            (Mutant::NoChallenge, Some(Message::Request { .. })) => answer,
            (Mutant::ImplicitAck, Some(Message::Challenge { .. })) if answer.is_some() => {
                self.implied = answer.map(Box::new);
                None
            }
            (Mutant::ImplicitAck, None) if packet.len > 0 && packet.to == self.path.local => {
                self.implied.take().map(|confirm| *confirm)
            }
            _ => None,
        };
        if let Some(forged) = forged {
            self.receive(&forged, out);
        }
    }

    fn tcp(&self) -> Tcp {
        Tcp {
            path: self.path,
            snd_una: self.snd_una,
            snd_nxt: self.snd_nxt,
            rcv_nxt: self.rcv_nxt,
            srtt: SRTT,
            segs_in: self.segs_in,
            patience: None,
            sending: self.unsent > 0 || self.in_flight() > 0,
            shut: false,
            fin_received: false,
        }
    }

    fn with_engine<T>(&mut self, f: impl FnOnce(&mut Connection, &Context<'_>) -> T) -> T {
        let cx = Context {
            now: self.now,
            tcp: self.tcp(),
            wait: FOREVER,
            secret: &HostSecret(Key([self.side as u8 + 1; 32])),
        };
        f(&mut self.engine, &cx)
    }

    /// Takes `event` to its end. `cause` is the packet that brought it.
    fn handle(&mut self, event: Event<'_>, cause: Option<&Packet>, out: &mut Reaction) -> Verdict {
        let (mut next, mut verdict) = (Some(event), Verdict::Pass);
        while let Some(event) = next.take() {
            let mut output = Output::default();
            self.with_engine(|engine, cx| engine.handle(cx, event, &mut output));
            verdict = output.verdict;
            for action in output.actions {
                if let Some(answer) = self.act(action, cause, out) {
                    assert!(next.replace(answer).is_none(), "two actions have answers");
                }
            }
        }
        verdict
    }

    fn act(
        &mut self,
        action: Action,
        cause: Option<&Packet>,
        out: &mut Reaction,
    ) -> Option<Event<'static>> {
        match action {
            Action::Send(outgoing) => {
                let segment = Segment {
                    seq: outgoing.seq,
                    ack: outgoing.ack,
                    flags: outgoing.flags,
                    mss: if outgoing.flags & SYN == 0 { 0 } else { MSS },
                    message: outgoing.message,
                    ..Segment::default()
                };
                let mut packet = Packet::new(outgoing.path.local, outgoing.path.remote, segment);
                self.monitor.sending(&mut packet, cause);
                self.send(packet, out);
            }
            Action::Rebind(rebinding) if !self.has(rebinding.path.local.address) => {
                return Some(Event::Rebound(rebinding, Err(EADDRNOTAVAIL)));
            }
            Action::Rebind(rebinding) => {
                self.path = rebinding.path;
                if let Err(violation) = self.monitor.rebound(&self.path, cause) {
                    out.violation = Some(violation);
                }
                return Some(Event::Rebound(rebinding, Ok(())));
            }
            Action::Restart(restart) => {
                self.acknowledge(restart.ack);
                self.retransmits = 0;
                self.arm();
                if restart.resend && self.in_flight() > 0 {
                    self.retransmit(out);
                }
            }
            Action::PickPort(path) => return Some(Event::Port(Some(path.local.port ^ 1))),
            Action::Finish(result) => {
                let message = cause.and_then(|cause| cause.segment.message.as_ref());
                if let (Ok(()), Some(Message::Confirm { .. })) = (result, message) {
                    out.confirmed = Some(self.monitor.serial);
                }
            }
            Action::Derive(_) => unreachable!("curve 0 has its key from the start"),
            Action::Expire { .. } | Action::Fallback(_) => out.violation = Some(Violation::Closed),
        }
        None
    }

    fn in_flight(&self) -> u32 {
        self.snd_nxt - self.snd_una
    }

    fn arm(&mut self) {
        let timeout = Duration::secs(1 << self.retransmits);
        self.retransmit_at = (self.in_flight() > 0).then(|| self.now.after(timeout));
    }

    fn acknowledge(&mut self, ack: u32) {
        if ack != self.snd_una && within(ack, self.snd_una, self.in_flight()) {
            (self.snd_una, self.retransmits) = (ack, 0);
            self.arm();
        }
    }

    fn send(&self, packet: Packet, out: &mut Reaction) {
        if self.has(packet.from.address) {
            out.sent.push(packet);
        }
    }

    /// Sends one of TCP's own segments, as far as the gate allows.
    fn transmit(&mut self, seq: u32, len: u32, out: &mut Reaction) {
        let gate = self.engine.gate();
        if gate.mute {
            return;
        }
        let mut segment = Segment {
            seq,
            ack: self.rcv_nxt,
            flags: ACK,
            ..Segment::default()
        };
        if gate.options {
            let counters = &mut Counters::default();
            segment.message =
                self.with_engine(|engine, cx| engine.outgoing(cx, ACK, 0, MAX_OPTION, counters));
        }
        let packet = Packet::new(self.path.local, self.path.remote, segment);
        self.send(Packet { len, ..packet }, out);
    }

    fn retransmit(&mut self, out: &mut Reaction) {
        self.transmit(self.snd_una, self.in_flight(), out);
    }

    fn receive(&mut self, packet: &Packet, out: &mut Reaction) {
        let segment = &packet.segment;
        let path = packet.arrival();
        let owned = path == self.path;
        if !owned || segment.has(SYN) {
            match steer(segment, &path, owned, &mut Lookup(self.engine.routes())) {
                Steer::Deliver(()) => {}
                Steer::Pass if owned => {}
                Steer::Pass | Steer::Reset(_) => return out.sent.extend(packet.refusal()),
                Steer::Drop(_) | Steer::Defer => return,
            }
        }
        let incoming = Incoming {
            segment: segment.clone(),
            path,
            in_window: within(segment.seq + packet.len, self.rcv_nxt, WINDOW),
        };
        let verdict = if self.engine.gate().inspect || Connection::is_concerned(segment) {
            self.handle(Event::Segment(&incoming), Some(packet), out)
        } else {
            Verdict::Pass
        };
        match verdict {
            Verdict::Pass => self.tcp_input(&incoming, packet.len, out),
            Verdict::Drop => {}
            Verdict::Reset => out.sent.extend(packet.refusal()),
        }
    }

    fn take_forwarded(&mut self, packet: &Packet, out: &mut Reaction) {
        let Some(Message::Request { token, .. }) = packet.segment.message else {
            return;
        };
        if let Found::One(()) = Lookup(self.engine.routes()).by_token(token, packet.to.port) {
            let incoming = Incoming {
                segment: packet.segment.clone(),
                path: Path {
                    remote: packet.from,
                    ..self.path
                },
                in_window: false,
            };
            self.handle(Event::Forwarded(&incoming), Some(packet), out);
        }
    }

    fn tcp_input(&mut self, incoming: &Incoming, len: u32, out: &mut Reaction) {
        let segment = &incoming.segment;
        self.segs_in += 1;
        if segment.has(RST) && segment.seq == self.rcv_nxt {
            if self.handle(Event::Reset(incoming), None, out) == Verdict::Pass {
                out.violation = Some(Violation::Closed);
            }
            return;
        }
        if !segment.has(SYN | RST) {
            self.acknowledge(segment.ack);
            if within(self.rcv_nxt, segment.seq, len) {
                self.rcv_nxt = segment.seq + len;
            }
        }
        // RFC 5961: a SYN, or a reset that is only in the window, draws an ACK.
        let answer = if segment.has(RST) {
            incoming.in_window
        } else {
            len > 0 || segment.has(SYN) || !incoming.in_window
        };
        if answer {
            self.transmit(self.snd_nxt, 0, out);
        }
    }
}
