// SPDX-License-Identifier: GPL-2.0

//! Any events in any order, with any socket and clock behind them.
//!
//! There are two engines, and what one sends can reach either, whole or changed. That gets the
//! input past the proofs. Nothing here behaves as TCP would, so only what an engine promises to
//! every host is checked.

use crate::draw::{Draw, CURVES};
use crate::sim::{ms, opening, secs, stranger, Packet, SEQUENCES};
use migrate_protocol::wire::{Segment, ACK, FIN, MAX_OPTION, RST, SYN};
use migrate_protocol::*;
use std::fmt::Debug;

/// How many timer events at one moment, and answers in a row, an engine may need.
const ROUNDS: usize = 8;

struct End {
    engine: Connection,
    /// The same, but packed and unpacked whenever it is at rest. It must behave alike.
    sleeper: Connection,
    tcp: Tcp,
    wait: Duration,
    secret: HostSecret,
    /// Requests of its user that have no result yet.
    pending: u8,
    closed: bool,
}

struct Run<'a> {
    draw: Draw<'a>,
    now: Instant,
    ends: [End; 2],
    /// What each engine has sent.
    sent: [Vec<Packet>; 2],
}

fn key_pair(seed: u8) -> KeyPair {
    let mut pair = KeyPair::default();
    pair.public = [seed; 32];
    pair
}

/// All that a host can ask of an engine.
fn face(engine: &Connection) -> impl PartialEq + Debug + '_ {
    let lists = (engine.announced(), engine.peer_addresses());
    (
        engine.status(),
        engine.gate(),
        engine.routes(),
        engine.deadline(),
        lists,
    )
}

fn copy<'a>(event: &Event<'a>) -> Event<'a> {
    match *event {
        Event::Established => Event::Established,
        Event::Segment(incoming) => Event::Segment(incoming),
        Event::Reset(incoming) => Event::Reset(incoming),
        Event::Forwarded(incoming) => Event::Forwarded(incoming),
        Event::Stalled { count, expired } => Event::Stalled { count, expired },
        Event::Shutdown => Event::Shutdown,
        Event::Closed => Event::Closed,
        Event::Timer => Event::Timer,
        Event::Move(local) => Event::Move(local),
        Event::Point(path) => Event::Point(path),
        Event::Announce(ref list) => Event::Announce(list.clone()),
        Event::Pause => Event::Pause,
        Event::Abandon(cause) => Event::Abandon(cause),
        Event::Derived(ref key) => Event::Derived(key.clone()),
        Event::Rebound(ref rebinding, result) => Event::Rebound(rebinding.clone(), result),
        Event::Port(port) => Event::Port(port),
    }
}

impl End {
    fn new(engine: Connection, path: Path, own: u32, peer: u32) -> Self {
        let tcp = Tcp {
            path,
            snd_una: own + 1,
            snd_nxt: own + 1,
            rcv_nxt: peer + 1,
            srtt: ms(20),
            segs_in: 0,
            patience: None,
            sending: false,
            shut: false,
            fin_received: false,
        };
        Self {
            sleeper: engine.clone(),
            engine,
            tcp,
            wait: secs(240),
            secret: HostSecret(Key([own as u8; 32])),
            pending: 0,
            closed: false,
        }
    }

    fn with_engine<T: PartialEq + Debug>(
        &mut self,
        now: Instant,
        f: impl Fn(&mut Connection, &Context<'_>) -> T,
    ) -> T {
        let cx = Context {
            now,
            tcp: self.tcp,
            wait: self.wait,
            secret: &self.secret,
        };
        if let Some((resting, extras)) = self.sleeper.rest() {
            self.sleeper = resting.wake(extras.as_ref());
        }
        let result = f(&mut self.engine, &cx);
        assert_eq!(result, f(&mut self.sleeper, &cx), "a rest has changed it");
        result
    }

    fn check(&self) {
        let engine = &self.engine;
        assert_eq!(face(engine), face(&self.sleeper), "a rest has changed it");
        assert!(!(self.closed && engine.is_open()), "it has opened again");
        if !engine.is_open() {
            assert_eq!(engine.deadline(), None);
            assert_eq!(engine.gate(), Gate::default());
            assert_eq!(engine.routes(), Routes::default());
        }
        let gate = engine.gate();
        assert!(gate.hold || !gate.mute);
        assert!(!gate.hold || engine.deadline().is_some(), "held for ever");
        let moving = engine.status().state == State::Moving;
        assert_eq!(self.pending, u8::from(moving), "requests without a result");
    }
}

impl<'a> Run<'a> {
    fn open(mut draw: Draw<'a>) -> Self {
        let curve = draw.pick(&CURVES);
        let mut client = Connection::connect(curve, key_pair(2));
        let syn = opening(SYN, client.syn_option(0, MAX_OPTION));
        let policy = Policy {
            enabled: true,
            curve,
            allow_insecure: true,
        };
        let key = |_| Some(key_pair(3));
        let answer = Answer::new(&syn.segment, &policy, Obstacles::default(), key).unwrap();
        let syn_ack = opening(SYN | ACK, answer.option(0, MAX_OPTION));
        let server = if curve == Curve::P256 && draw.any() {
            Connection::accept_cookie(key_pair(4), SEQUENCES)
        } else {
            Connection::accept(answer, SEQUENCES, 0).unwrap()
        };
        let Sequences { active, passive } = SEQUENCES;
        let mut run = Self {
            now: Instant(draw.pick(&[0, 1 << 40, 1 << 63])),
            draw,
            ends: [
                End::new(client, syn_ack.path, active, passive),
                End::new(server, syn.path, passive, active),
            ],
            sent: Default::default(),
        };
        if run.draw.rarely(8) {
            let (retransmits, room) = (run.draw.below(6), run.draw.below(41));
            run.ends[0].with_engine(run.now, |engine, _| {
                engine.syn_option(retransmits as u32, room)
            });
            let packet = Packet::new(syn.path, &syn_ack.segment);
            run.sent[1].push(packet);
        } else {
            run.handle(0, Event::Segment(&syn_ack));
            (0..2).for_each(|side| run.handle(side, Event::Established));
        }
        run
    }

    fn handle(&mut self, side: usize, event: Event<'_>) {
        let end = &mut self.ends[side];
        end.pending += u8::from(matches!(
            event,
            Event::Move(_) | Event::Point(_) | Event::Pause
        ));
        end.closed |= matches!(event, Event::Closed);
        let mut next = Some(event);
        for _ in 0..ROUNDS {
            let Some(event) = next.take() else {
                return self.ends[side].check();
            };
            let (actions, ..) = self.ends[side].with_engine(self.now, |engine, cx| {
                let mut out = Output::default();
                engine.handle(cx, copy(&event), &mut out);
                (out.actions, out.verdict, out.counters)
            });
            for action in actions {
                if let Some(answer) = self.act(side, action) {
                    assert!(next.replace(answer).is_none(), "two actions have answers");
                }
            }
        }
        panic!("answers lead to more questions");
    }

    fn act(&mut self, side: usize, action: Action) -> Option<Event<'static>> {
        let end = &mut self.ends[side];
        match action {
            Action::Send(outgoing) => {
                let segment = Segment {
                    seq: outgoing.seq,
                    ack: outgoing.ack,
                    flags: outgoing.flags,
                    mss: if outgoing.flags & SYN == 0 { 0 } else { 1460 },
                    timestamps: Some((1, outgoing.echo)),
                    message: outgoing.message,
                    unreadable: false,
                    sack: outgoing.flags & SYN != 0,
                };
                let packet = Packet::new(outgoing.path, &segment);
                assert_eq!(packet.segment().message, segment.message);
                self.sent[side].push(packet);
            }
            Action::Rebind(rebinding) if self.draw.rarely(16) => {
                return Some(Event::Rebound(rebinding, Err(99)));
            }
            Action::Rebind(rebinding) => {
                end.tcp.path = rebinding.path;
                return Some(Event::Rebound(rebinding, Ok(())));
            }
            Action::PickPort(path) => {
                let port = self.draw.pick(&[Some(path.local.port ^ 1), None]);
                return Some(Event::Port(port));
            }
            Action::Finish(_) => {
                end.pending = end.pending.checked_sub(1).expect("a result too many");
            }
            Action::Expire { .. } => {
                end.closed = true;
                return Some(Event::Closed);
            }
            Action::Fallback(_) => end.closed = true,
            Action::Derive(_) | Action::Restart(_) => {}
        }
        None
    }

    fn endpoint(&mut self, like: Endpoint) -> Endpoint {
        let mut endpoint = like;
        endpoint.address.0[15] = self.draw.pick(&[1, 2, 3]);
        endpoint
    }

    /// One of the last few packets from `side`.
    fn recent(&mut self, side: usize) -> Option<Packet> {
        let mut newest_first = self.sent[side].iter().rev();
        let back = self.draw.pick(&[0, 0, 0, 1, 1, 2, 3, 7]);
        newest_first.nth(back).cloned()
    }

    /// A segment for `side`: mostly the peer's latest.
    fn incoming(&mut self, side: usize) -> Option<Incoming> {
        let packet = match self.draw.below(8) {
            4 => self.recent(side)?.reflected(),
            5 => self.recent(side)?.refusal()?,
            6 => self.recent(1 - side)?.sent_from(stranger(1)),
            7 => {
                let (flags, message) = self.draw.message();
                let segment = Segment {
                    flags,
                    message: Some(message),
                    ..Segment::default()
                };
                Packet::new(self.ends[side].tcp.path.reversed(), &segment)
            }
            _ => self.recent(1 - side)?,
        };
        let mut header = packet.header.clone();
        while self.draw.rarely(4) {
            let at = self.draw.below(header.len());
            header[at] = self.draw.any();
        }
        let mut segment = Segment::parse(&header)?;
        if self.draw.rarely(16) {
            (segment.flags, segment.message) = self
                .draw
                .pick(&[(SYN | ACK, None), (RST | ACK, Some(wire::Message::Abort))]);
        }
        Some(Incoming {
            segment,
            path: packet.arrival(),
            in_window: !self.draw.rarely(8),
        })
    }

    fn change_socket(&mut self, side: usize) {
        let (draw, End { tcp, wait, .. }) = (&mut self.draw, &mut self.ends[side]);
        let step = draw.pick(&[1, 1000, 70_000, 1 << 31, u32::MAX]);
        let time = draw.pick(&[Duration::ZERO, ms(1), secs(3), secs(u32::MAX.into())]);
        match draw.below(8) {
            0 => tcp.snd_nxt = tcp.snd_nxt.wrapping_add(step),
            1 => tcp.snd_una = tcp.snd_una.wrapping_add(step),
            2 => tcp.rcv_nxt = tcp.rcv_nxt.wrapping_add(step),
            3 => tcp.segs_in = tcp.segs_in.wrapping_add(step),
            4 => tcp.srtt = time,
            5 => tcp.patience = Some(time),
            6 => *wait = time,
            _ => (tcp.sending, tcp.shut, tcp.fin_received) = draw.any(),
        }
    }

    /// A timer that stays due would spin in the kernel.
    fn fire(&mut self, side: usize) {
        let due = self.ends[side].engine.deadline().unwrap_or(self.now);
        let late = self.draw.pick(&[ms(0), ms(1), secs(20)]);
        self.now = self.now.max(due).after(late);
        for _ in 0..ROUNDS {
            self.handle(side, Event::Timer);
            let next = self.ends[side].engine.deadline();
            if next.is_none_or(|next| next > self.now) {
                return;
            }
        }
        panic!("the timer spins");
    }

    fn transmit(&mut self, side: usize) {
        let flags = self.draw.pick(&[ACK, FIN | ACK, RST | ACK]);
        let (retransmits, room) = (self.draw.below(3), self.draw.pick(&[MAX_OPTION, 12, 2]));
        let end = &mut self.ends[side];
        let message = end.with_engine(self.now, |engine, cx| {
            let counters = &mut Counters::default();
            engine.outgoing(cx, flags, retransmits as u32, room, counters)
        });
        assert!(message
            .iter()
            .all(|message| message.encode_all().len() <= room));
        end.check();
        let segment = Segment {
            seq: end.tcp.snd_nxt,
            ack: end.tcp.rcv_nxt,
            flags,
            message,
            ..Segment::default()
        };
        self.sent[side].push(Packet::new(end.tcp.path, &segment));
    }

    fn step(&mut self) {
        let side = self.draw.below(2);
        let event = match self.draw.below(36) {
            choice @ 0..=11 => {
                if let Some(incoming) = self.incoming(side) {
                    self.handle(side, Event::Segment(&incoming));
                    if choice < 8 && incoming.segment.has(RST) {
                        self.handle(side, Event::Reset(&incoming));
                    }
                }
                return;
            }
            12..=15 => return self.fire(side),
            16..=17 => return self.change_socket(side),
            18 => return self.transmit(side),
            19..=21 => Event::Move(self.endpoint(self.ends[side].tcp.path.local)),
            22 => Event::Pause,
            23..=24 if self.ends[side].engine.agreement().is_some() => {
                Event::Derived((!self.draw.rarely(16)).then(|| Key([7; 32])))
            }
            25 => Event::Stalled {
                count: self.draw.pick(&[0, 2, u32::MAX]),
                expired: self.draw.any(),
            },
            26 => Event::Shutdown,
            27 => Event::Established,
            28 if self.draw.rarely(8) => Event::Closed,
            29 if self.draw.rarely(8) => Event::Abandon(Fallback::Disabled),
            30 => {
                let Path { local, remote } = self.ends[side].tcp.path;
                Event::Point(Path {
                    local: self.endpoint(local),
                    remote: self.endpoint(remote),
                })
            }
            31..=32 => {
                let (local, count) = (self.ends[side].tcp.path.local, self.draw.below(5));
                Event::Announce((0..count).map(|_| self.endpoint(local).address).collect())
            }
            33 => {
                if let Some(mut incoming) = self.incoming(side) {
                    incoming.path.local = self.ends[side].tcp.path.local;
                    self.handle(side, Event::Forwarded(&incoming));
                }
                return;
            }
            _ => Event::Timer,
        };
        self.handle(side, event);
    }
}

pub fn run(input: &[u8]) {
    let mut run = Run::open(Draw::new(input));
    while !run.draw.is_empty() {
        run.step();
    }
}
