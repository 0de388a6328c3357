// SPDX-License-Identifier: GPL-2.0

//! Which resets a host marks after it has aborted a connection.

use migrate_kit::sim::*;
use migrate_protocol::wire::{Message, Segment, ACK, SYN};
use migrate_protocol::{AbortCache, Curve, FourTuple, Instant};

/// The option on the reset with which `host` answers `packet`.
fn mark(host: &mut Host, packet: &Packet) -> Option<Message> {
    host.take_sent();
    host.receive(packet);
    let [reset] = &host.take_sent()[..] else {
        panic!("not one answer")
    };
    assert_eq!(reset.kind(), Kind::Reset);
    reset.segment().message
}

/// A segment with these flags that arrives on `tuple`.
fn arriving(tuple: FourTuple, flags: u8) -> Packet {
    let segment = Segment {
        flags,
        ..Segment::default()
    };
    Packet::new(tuple.reversed(), &segment)
}

#[test]
fn only_the_aborted_path_is_marked_and_not_for_ever() {
    let (host, then) = (&mut Sim::ready()[CLIENT], Instant(15_000_000));
    let mut other = tuple(0);
    other.local.port += 1;
    host.namespace.now = then;
    assert_eq!(mark(host, &arriving(other, ACK)), None);

    host.abort();
    let mut mark = |flags, tuple, seconds| {
        host.namespace.now = then.after(secs(seconds));
        mark(host, &arriving(tuple, flags))
    };
    assert_eq!(mark(ACK, tuple(0), 0), Some(Message::Abort));
    assert_eq!(mark(ACK, tuple(0), 590), Some(Message::Abort));
    assert_eq!(mark(ACK, tuple(0), 610), None);
    assert_eq!(mark(SYN, tuple(0), 0), None);
    assert_eq!(mark(ACK, tuple(0).reversed(), 0), None);
    assert_eq!(mark(ACK, other, 0), None);
}

#[test]
fn an_abort_never_displaces_itself() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run_on(ms(1), |_| Fate::Lose);
    let packets = [sim.last(Kind::Request), arriving(sim[SERVER].tuple, ACK)];
    for key in 0..5000u128 {
        let mut host = sim[SERVER].clone();
        *host.namespace.aborts = Box::new(AbortCache::new(key.to_be_bytes())).into();
        host.abort();
        for packet in &packets {
            assert_eq!(mark(&mut host, packet), Some(Message::Abort), "key {key}");
        }
    }
}

#[test]
fn the_oldest_aborts_make_room() {
    // A connection without a key has no tokens, so each abort adds one entry.
    let fresh = Sim::connect(Curve::P256, false)[CLIENT].clone();
    let mut host = fresh.clone();
    for n in 1..3000 {
        let aborts = host.namespace.aborts;
        host = fresh.clone();
        (host.namespace.aborts, host.tuple) = (aborts, tuple(n));
        host.namespace.now = Instant(0).after(secs(2 * u64::from(n)));
        host.abort();
        for recent in (1..=n).rev().take(4) {
            assert!(mark(&mut host, &arriving(tuple(recent), ACK)).is_some());
        }
    }
}
