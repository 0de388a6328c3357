// SPDX-License-Identifier: GPL-2.0

//! Two hosts on a virtual clock, joined by a network that the test controls.
//!
//! The client has every address of 192.0.2.0/24 and the server every one of 203.0.113.0/24; both
//! start at the first. After each step, the simulator checks that
//!
//! - each socket's remote endpoint is one from which the real peer answered a challenge
//!   or a request;
//! - a user's request lacks a result exactly while the state is `Moving`;
//! - the action list had room to spare, and no timer keeps firing without time passing.

mod host;
mod packet;
mod random;

pub use host::{End, Host};
pub use packet::{header, Kind, Packet};
pub use random::Random;

use host::Listener;
use migrate_protocol::wire::{Segment, ACK, RST, SYN};
use migrate_protocol::*;
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::OnceLock;

pub const CLIENT: usize = 0;
pub const SERVER: usize = 1;
/// Each host, with its peer.
pub const SIDES: [(usize, usize); 2] = [(CLIENT, SERVER), (SERVER, CLIENT)];

/// The client's numbers wrap after a few bytes.
pub const SEQUENCES: Sequences = Sequences {
    active: u32::MAX - 50,
    passive: 83_521,
};

const LATENCY: Duration = ms(10);

/// What the network does with a packet.
#[derive(Clone, Copy, Debug)]
pub enum Fate {
    Deliver,
    Lose,
    /// It arrives this much late, so that others overtake it.
    Delay(Duration),
    /// It arrives, and again this much later.
    Double(Duration),
    /// A stranger has its destination, and answers with a reset.
    Refuse,
}

/// Loss, then duplication and delay by less and by more than a retransmission time-out.
pub const MISHAPS: [Fate; 7] = [
    Fate::Lose,
    Fate::Double(ms(0)),
    Fate::Double(ms(25)),
    Fate::Double(ms(700)),
    Fate::Delay(ms(15)),
    Fate::Delay(ms(205)),
    Fate::Delay(ms(700)),
];

pub const fn ms(millis: u64) -> Duration {
    Duration::millis(millis)
}

pub const fn secs(secs: u64) -> Duration {
    Duration::secs(secs)
}

/// An endpoint of neither host. What is sent there disappears.
pub fn stranger(n: u8) -> Endpoint {
    std::net::SocketAddr::from(([198, 51, 100, n], 6000)).into()
}

/// One of three fixed key pairs.
pub fn key_pair(curve: Curve, n: usize) -> KeyPair {
    static PAIRS: [[OnceLock<KeyPair>; 3]; 3] = [const { [const { OnceLock::new() }; 3] }; 3];
    PAIRS[curve as usize][n]
        .get_or_init(|| KeyPair::generate(curve, &[n as u8 + 1; 32]).unwrap())
        .clone()
}

/// A SYN or SYN/ACK of the opening handshake, after a trip through its bytes.
pub fn opening(flags: u8, option: Option<SynOption>) -> Incoming {
    let (seq, ack, path) = match flags {
        SYN => (SEQUENCES.active, 0, first_path()),
        _ => (
            SEQUENCES.passive,
            SEQUENCES.active + 1,
            first_path().reversed(),
        ),
    };
    let timestamps = option.as_ref().and_then(|option| option.timestamps);
    let message = option.map(|option| option.message);
    let packet = Packet::new(
        path,
        &Segment {
            seq,
            ack,
            flags,
            timestamps,
            message,
            ..Segment::default()
        },
    );
    Incoming {
        segment: packet.segment(),
        path: packet.arrival(),
        in_window: true,
    }
}

fn first_path() -> Path {
    Path::parse(b"192.0.2.1:40000->203.0.113.1:5000").unwrap()
}

/// A network that loses every packet of these kinds.
pub fn losing(kinds: &[Kind]) -> impl FnMut(&Packet) -> Fate + '_ {
    |packet| {
        if kinds.contains(&packet.kind()) {
            Fate::Lose
        } else {
            Fate::Deliver
        }
    }
}

/// A network from which these addresses are gone, each given by its host and its number.
pub fn without(gone: &[(usize, u8)]) -> impl FnMut(&Packet) -> Fate + '_ {
    |packet| {
        let place = |end: Endpoint| (usize::from(end.address.0[12] == 203), end.address.0[15]);
        if gone.contains(&place(packet.from)) || gone.contains(&place(packet.to)) {
            Fate::Lose
        } else {
            Fate::Deliver
        }
    }
}

/// A network on which the `n`th packet of `kind`, counted from 0, meets `fate`.
pub fn nth(kind: Kind, n: usize, fate: Fate) -> impl FnMut(&Packet) -> Fate {
    let mut seen = 0;
    move |packet| {
        let matches = packet.kind() == kind;
        seen += usize::from(matches);
        if matches && seen == n + 1 {
            fate
        } else {
            Fate::Deliver
        }
    }
}

#[derive(Clone)]
pub struct Sim {
    pub now: Instant,
    /// Everything that the hosts have sent, and when.
    pub log: Vec<(Instant, Packet)>,
    hosts: [Host; 2],
    /// By time of arrival, then of sending.
    flying: BTreeMap<(Instant, usize), Packet>,
    launched: usize,
    /// Where the hosts began, and where they have answered challenges and requests from.
    answered: Vec<Endpoint>,
}

impl Index<usize> for Sim {
    type Output = Host;

    fn index(&self, side: usize) -> &Host {
        &self.hosts[side]
    }
}

impl IndexMut<usize> for Sim {
    fn index_mut(&mut self, side: usize) -> &mut Host {
        &mut self.hosts[side]
    }
}

impl Sim {
    /// Two hosts that have exchanged nothing.
    pub fn unconnected() -> Self {
        let path = first_path();
        Self {
            now: Instant(0),
            log: Vec::new(),
            hosts: [
                Host::new(Role::Active, path, SEQUENCES),
                Host::new(Role::Passive, path.reversed(), SEQUENCES),
            ],
            flying: BTreeMap::new(),
            launched: 0,
            answered: vec![path.local, path.remote],
        }
    }

    /// A connection whose third segment is about to leave. With `cookie`, the listener has
    /// forgotten the first two.
    pub fn connect(curve: Curve, cookie: bool) -> Self {
        let mut sim = Self::unconnected();
        let mut client = Connection::connect(curve, key_pair(curve, 0));
        let syn = opening(SYN, client.syn_option(0, 20));
        let policy = Policy {
            enabled: true,
            curve,
            allow_insecure: true,
        };
        let obstacles = Obstacles {
            cookie,
            ..Obstacles::default()
        };
        let answer = Answer::new(&syn.segment, &policy, obstacles, |curve| {
            Some(key_pair(curve, 1))
        });
        let mut stored = [0; Answer::SIZE];
        Answer::store(&answer, &mut stored);
        sim[SERVER].listener = Some(if cookie {
            Listener::Cookie
        } else {
            Listener::Stored(stored)
        });

        let syn_ack = opening(
            SYN | ACK,
            answer.ok().and_then(|answer| answer.option(0, 20)),
        );
        let host = &mut sim[CLIENT];
        host.engine = Some(client);
        host.handle(Event::Segment(&syn_ack));
        host.handle(Event::Established);
        host.transmit(ACK, host.tcp.snd_nxt, 0);
        sim
    }

    /// An idle P-256 connection whose ends have derived their key.
    pub fn ready() -> Self {
        static READY: OnceLock<Sim> = OnceLock::new();
        READY
            .get_or_init(|| {
                let mut sim = Self::connect(Curve::P256, false);
                sim.run(secs(10));
                sim.log.clear();
                sim
            })
            .clone()
    }

    /// Lets time pass on a perfect network.
    pub fn run(&mut self, time: Duration) {
        self.run_on(time, |_| Fate::Deliver);
    }

    /// Lets time pass, with `network` deciding on each packet that a host sends.
    pub fn run_on(&mut self, time: Duration, mut network: impl FnMut(&Packet) -> Fate) {
        let end = self.now.after(time);
        let mut steps = 0;
        loop {
            self.flush(&mut network);
            self.check();
            let arrival = self.flying.keys().next().map(|(at, _)| *at);
            let dues = [self[CLIENT].deadline(), self[SERVER].deadline(), arrival];
            let next = dues
                .into_iter()
                .zip(0..)
                .filter_map(|(due, source)| Some((due?, source)))
                .min();
            let Some((due, source)) = next.filter(|(due, _)| *due <= end) else {
                return self.advance(end);
            };
            steps = if due > self.now { 0 } else { steps + 1 };
            assert!(steps < 1000, "time stands still at {due:?}");
            self.advance(due.max(self.now));
            match source {
                CLIENT | SERVER => self[source].tick(),
                _ => {
                    let (_, packet) = self.flying.pop_first().unwrap();
                    self.inject(&packet);
                }
            }
        }
    }

    /// Hands a packet to its destination at once.
    pub fn inject(&mut self, packet: &Packet) {
        let owns =
            |host: &&mut Host| host.tcp.path.local.address.0[..15] == packet.to.address.0[..15];
        if let Some(host) = self.hosts.iter_mut().find(owns) {
            host.receive(packet);
        }
    }

    /// An unmarked reset that `side` would obey.
    pub fn reset_for(&self, side: usize) -> Packet {
        let tcp = self[side].tcp;
        Packet::new(
            tcp.path.reversed(),
            &Segment {
                flags: RST,
                seq: tcp.rcv_nxt,
                ..Segment::default()
            },
        )
    }

    /// The packets of `kind` that the hosts have sent.
    pub fn sent(&self, kind: Kind) -> Vec<Packet> {
        let packets = self.log.iter().map(|(_, packet)| packet);
        packets
            .filter(|packet| packet.kind() == kind)
            .cloned()
            .collect()
    }

    pub fn last(&self, kind: Kind) -> Packet {
        self.sent(kind).pop().expect("none was sent")
    }

    /// Checks that the ends agree on the path and are at rest, and that data gets through at once.
    #[track_caller]
    pub fn assert_settled(&mut self) {
        for (side, peer) in SIDES {
            let host = &self[side];
            assert_eq!(host.end, None, "host {side}");
            assert_eq!(host.state(), State::Ready, "host {side}");
            assert_eq!(
                host.tcp.path.to_string(),
                self[peer].tcp.path.reversed().to_string()
            );
            assert!(
                !host.gate().hold && !host.gate().mute,
                "host {side} is gated"
            );
            self[side].write(100);
        }
        self.run(ms(25));
        assert!(self.hosts.iter().all(Host::is_drained), "data is stuck");
    }

    /// Checks that, on a perfect network, every request ends and the ends find each other.
    pub fn heal(&mut self) {
        self.run(secs(15));
        assert_eq!(self.hosts.each_ref().map(Host::unfinished), [0; 2]);
        if self.hosts.iter().all(|host| host.state() == State::Paused) {
            let place = self[CLIENT].place();
            self[CLIENT].move_to(place);
        }
        self.hosts.iter_mut().for_each(|host| host.write(100));
        self.run(secs(60));
        self.assert_settled();
        for (side, peer) in SIDES {
            let engine = |side: usize| self[side].engine.as_ref().unwrap();
            assert_eq!(engine(side).announced(), engine(peer).peer_addresses());
        }
    }

    fn advance(&mut self, to: Instant) {
        self.now = to;
        self.hosts.iter_mut().for_each(|host| host.now = to);
    }

    fn launch(&mut self, packet: Packet, delay: Duration) {
        self.launched += 1;
        self.flying.insert(
            (self.now.after(LATENCY).after(delay), self.launched),
            packet,
        );
    }

    fn flush(&mut self, network: &mut impl FnMut(&Packet) -> Fate) {
        for side in [CLIENT, SERVER] {
            for packet in std::mem::take(&mut self[side].outbox) {
                let proves = matches!(packet.kind(), Kind::Response | Kind::Challenge);
                if proves && !self.answered.contains(&packet.from) {
                    self.answered.push(packet.from);
                }
                self.log.push((self.now, packet.clone()));
                match network(&packet) {
                    Fate::Deliver => self.launch(packet, Duration::ZERO),
                    Fate::Lose => {}
                    Fate::Delay(delay) => self.launch(packet, delay),
                    Fate::Double(delay) => {
                        self.launch(packet.clone(), Duration::ZERO);
                        self.launch(packet, delay);
                    }
                    Fate::Refuse => {
                        if let Some(reset) = packet.refusal() {
                            self.launch(reset, LATENCY);
                        }
                    }
                }
            }
        }
    }

    fn check(&self) {
        for host in &self.hosts {
            let path = host.tcp.path;
            assert!(
                self.answered.contains(&path.remote),
                "{path} answered no challenge"
            );
            let moving = host.engine.is_some() && host.state() == State::Moving;
            assert_eq!(
                host.unfinished(),
                usize::from(moving),
                "results: {:?}",
                host.finished
            );
        }
    }
}
