// SPDX-License-Identifier: GPL-2.0

//! Which resets a host marks after it has aborted a connection.

pub mod sim;

use migrate_protocol::wire::{Message, Segment, ACK, SYN};
use migrate_protocol::{Connection, Curve, Duration, Graveyard, Instant, KeyPair, Path};
use sim::{ms, Fate, Kind, Sim, CLIENT, SERVER};

#[test]
fn only_the_aborted_path_is_marked_and_not_for_ever() {
    let path = Path::parse(b"192.0.2.2:40000->203.0.113.2:5000").unwrap();
    let (graveyard, then) = (Graveyard::new([7; 16]), Instant(5_000_000));
    let mark = |flags, path: Path, seconds| {
        let segment = Segment {
            flags,
            ..Segment::default()
        };
        graveyard.mark(&segment, &path, then.after(Duration::secs(seconds)))
    };
    assert_eq!(mark(ACK, path, 0), None);

    Connection::connect(Curve::Insecure, KeyPair::default()).bury(&path, then, &graveyard);
    assert_eq!(mark(ACK, path, 0), Some(Message::Abort));
    assert_eq!(mark(ACK, path, 590), Some(Message::Abort));
    assert_eq!(mark(ACK, path, 610), None);
    assert_eq!(mark(SYN, path, 0), None);
    assert_eq!(mark(ACK, path.reversed(), 0), None);
}

#[test]
fn an_abort_never_displaces_itself() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run_on(ms(1), |_| Fate::Lose);
    let (request, path) = (sim.last(Kind::Request), sim[SERVER].tcp.path);
    let (engine, now) = (sim[SERVER].engine.as_ref().unwrap(), Instant(0));
    for key in 0..5000u128 {
        let graveyard = Graveyard::new(key.to_be_bytes());
        engine.bury(&path, now, &graveyard);
        let marks = [
            graveyard.mark(&request.segment(), &request.arrival(), now),
            graveyard.mark(&Segment::default(), &path, now),
        ];
        assert!(marks.iter().all(Option::is_some), "key {key}");
    }
}

#[test]
fn the_oldest_aborts_make_room() {
    let graveyard = Graveyard::new([7; 16]);
    let engine = Connection::connect(Curve::Insecure, KeyPair::default());
    let path = |port| Path::parse(format!("192.0.2.2:{port}->203.0.113.2:1").as_bytes()).unwrap();
    let time = |port: u64| Instant(0).after(Duration::secs(2 * port));
    let marked = |port, now| graveyard.mark(&Segment::default(), &path(port), time(now));
    for now in 1..3000 {
        engine.bury(&path(now), time(now), &graveyard);
        assert!((1..=now)
            .rev()
            .take(4)
            .all(|port| marked(port, now).is_some()));
    }
}
