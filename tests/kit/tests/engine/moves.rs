// SPDX-License-Identifier: GPL-2.0

//! Moves between two honest ends.

use migrate_kit::sim::*;
use migrate_protocol::wire::{Message, ACK, SYN};
use migrate_protocol::{Address, Command, Counter, Curve, Errno, Error, FourTuple, Instant, Key};

const HANDSHAKE: [Kind; 4] = [
    Kind::Request,
    Kind::Challenge,
    Kind::Response,
    Kind::Confirm,
];

#[test]
fn a_move_takes_four_segments_in_the_fixed_format() {
    for (mover, peer) in SIDES {
        let mut sim = Sim::ready();
        sim[mover].write(1000);
        sim[peer].write(500);
        sim.run_on(ms(5), |_| Fate::Lose);
        sim[mover].move_to(2);
        sim.run(ms(40));

        assert_eq!(sim[mover].record.finished, [Ok(())]);
        assert_eq!(HANDSHAKE.map(|kind| sim.sent(kind).len()), [1; 4]);
        let (syn, syn_ack) = (
            sim.last(Kind::Request).segment(),
            sim.last(Kind::Challenge).segment(),
        );
        assert_eq!((syn.flags, syn.seq), (SYN, sim[mover].snd_nxt.minus(1)));
        assert_eq!(
            (syn_ack.flags, syn_ack.seq, syn_ack.ack),
            (SYN | ACK, sim[peer].snd_nxt.minus(1), syn.seq.plus(1))
        );
        let Some(Message::Request {
            number,
            token,
            proof,
        }) = syn.message
        else {
            unreachable!()
        };
        let key: Key = sim[mover].record.key.clone().unwrap();
        assert_eq!(
            (token, proof),
            (key.token(ISNS), key.request(ISNS, syn.seq, number))
        );

        assert_eq!(
            (sim[mover].place(), sim[mover].status().handoff),
            (2, ms(40))
        );
        for side in [mover, peer] {
            let [restart] = sim[side].record.restarts[..] else {
                panic!("not one restart")
            };
            assert_eq!(
                (restart.rtt, restart.mss, restart.resend),
                (Some(ms(20)), 1460, true)
            );
            assert_eq!(sim[side].status().moves, 1);
        }
        sim.assert_settled();
    }
}

#[test]
fn a_move_survives_a_mishap_to_any_segment() {
    for (mover, peer) in SIDES {
        for kind in HANDSHAKE {
            for fate in MISHAPS {
                println!("host {mover}, {kind:?}: {fate:?}");
                let mut sim = Sim::ready();
                sim[mover].move_to(2);
                sim[mover].write(1000);
                sim[peer].write(1000);
                sim.run_on(secs(1), nth(kind, 0, fate));
                assert_eq!(sim[mover].record.finished, [Ok(())]);
                assert_eq!((sim[mover].place(), sim[peer].status().moves), (2, 1));
                assert!(sim.sent(Kind::Reset).is_empty());
                sim.assert_settled();
            }
        }
    }
}

#[test]
fn each_end_holds_new_data_from_its_syn_and_the_peer_rebinds_last() {
    let mut sim = Sim::ready();
    let before = sim[SERVER].tuple;
    sim[CLIENT].move_to(2);
    for holds in [[true, true], [false, true]] {
        sim.run(ms(10));
        assert_eq!([CLIENT, SERVER].map(|side| sim[side].gate.hold), holds);
        assert_eq!(sim[SERVER].tuple, before);
    }
    sim.run(ms(10));
    assert!(!sim[SERVER].gate.hold && sim[SERVER].tuple != before);
}

#[test]
fn data_on_the_old_path_is_accepted_for_a_while() {
    for (delay, resets) in [(secs(1), 0), (secs(20), 1)] {
        let mut sim = Sim::ready();
        sim[SERVER].write(10);
        sim.run_on(ms(1), |_| Fate::Delay(delay));
        sim[CLIENT].move_to(2);
        sim.run(secs(21));
        assert_eq!(sim.sent(Kind::Reset).len(), resets);
        sim.assert_settled();
    }
}

#[test]
fn an_overtaken_request_is_dropped_in_silence() {
    for (mover, peer) in SIDES {
        let mut sim = Sim::ready();
        sim[mover].move_to(2);
        sim.run_on(ms(1), |_| Fate::Delay(ms(5)));
        sim[mover].move_to(3);
        sim.run(secs(1));
        assert_eq!(sim[mover].record.finished, [Err(Error::Superseded), Ok(())]);
        assert_eq!(
            (sim[mover].place(), sim[peer].count(Counter::RefusedOld)),
            (3, 1)
        );
        assert_eq!(
            (sim.sent(Kind::Challenge).len(), sim.sent(Kind::Reset).len()),
            (1, 0)
        );
        sim.assert_settled();
    }
}

#[test]
fn the_later_of_two_moves_wins_whenever_it_starts() {
    for (mover, _) in SIDES {
        for kind in HANDSHAKE {
            for gap in [5, 15, 25, 35] {
                println!("host {mover}, late {kind:?}, {gap} ms apart");
                let (mut sim, mut network) = (Sim::ready(), nth(kind, 0, Fate::Delay(ms(300))));
                sim[mover].move_to(2);
                sim.run_on(ms(gap), &mut network);
                sim[mover].move_to(3);
                sim.run_on(secs(1), &mut network);
                assert_eq!(sim[mover].record.finished, [Err(Error::Superseded), Ok(())]);
                assert_eq!(sim[mover].place(), 3);
                sim.assert_settled();
            }
        }
    }
}

#[test]
fn keys_stay_in_step_when_confirmations_or_responses_are_lost() {
    for (mover, _) in SIDES {
        for lost in [Kind::Confirm, Kind::Response] {
            let mut sim = Sim::ready();
            for place in 2..6 {
                sim[mover].move_to(place);
                sim.run_on(secs(1), losing(&[lost]));
            }
            sim[mover].move_to(9);
            sim.run(ms(50));
            assert_eq!(sim[mover].record.finished.last(), Some(&Ok(())));
            assert_eq!(sim.sent(Kind::Request).len(), 5);
            sim.assert_settled();
        }
    }
}

#[test]
fn three_hundred_moves_each_way_never_repeat_a_token() {
    let mut sim = Sim::ready();
    for n in 0..300 {
        for side in [CLIENT, SERVER] {
            sim[side].move_to(2 + (n % 3) as u8);
            sim.run(ms(50));
        }
    }
    for side in [CLIENT, SERVER] {
        assert_eq!(sim[side].record.finished, [Ok(()); 300]);
        assert_eq!(sim[side].status().moves, 600);
    }
    let tokens = sim
        .sent(Kind::Request)
        .into_iter()
        .map(|packet| match packet.segment().message {
            Some(Message::Request { token, .. }) => token,
            _ => unreachable!(),
        });
    // The first move of each direction uses K.
    assert_eq!(std::collections::BTreeSet::from_iter(tokens).len(), 599);
    sim.assert_settled();
}

#[test]
fn a_good_request_follows_any_number_of_unanswered_ones() {
    for (mover, _) in SIDES {
        for lost in [Kind::Request, Kind::Challenge] {
            for unanswered in [127, 128, 255, 256, 300] {
                let mut sim = Sim::ready();
                // The peer sees the first, so it has a number to compare with.
                sim[mover].move_to(2);
                sim.run_on(ms(15), losing(&[Kind::Challenge]));
                for _ in 0..unanswered {
                    sim[mover].move_to(2);
                    sim.run_on(ms(15), losing(&[lost]));
                }
                sim[mover].move_to(3);
                sim.run(ms(50));
                assert_eq!(
                    sim[mover].record.finished.last(),
                    Some(&Ok(())),
                    "after {unanswered}"
                );
                sim.assert_settled();
            }
        }
    }
}

#[test]
fn a_failed_move_names_its_cause_and_goes_back() {
    let causes = [
        Error::TimedOut,
        Error::TimedOut,
        Error::Unconfirmed,
        Error::Unconfirmed,
    ];
    for (mover, _) in SIDES {
        for (lost, cause) in HANDSHAKE.into_iter().zip(causes) {
            let mut sim = Sim::ready();
            sim[mover].move_to(2);
            sim.run_on(ms(9_999), losing(&[lost]));
            assert_eq!(sim[mover].record.finished, []);
            sim.run(secs(3));
            assert_eq!(sim[mover].record.finished, [Err(cause)]);
            assert_eq!(
                (sim[mover].place(), sim[mover].status().error),
                (1, Some(cause))
            );
            sim.assert_settled();
        }
    }
}

#[test]
fn a_refused_move_tries_one_other_port() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run_on(secs(1), nth(Kind::Request, 0, Fate::Refuse));
    assert_eq!(sim[CLIENT].tuple.local.to_string(), "192.0.2.2:40001");
    sim[CLIENT].move_to(3);
    sim.run_on(secs(1), |_| Fate::Refuse);
    assert_eq!(sim[CLIENT].record.finished, [Ok(()), Err(Error::Refused)]);
    assert_eq!((sim[CLIENT].place(), sim.sent(Kind::Request).len()), (2, 4));
    sim.assert_settled();
}

#[test]
fn a_plain_syn_ack_fails_the_move_and_is_reset() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run_on(ms(15), losing(&[Kind::Challenge]));
    sim.inject(
        &sim.last(Kind::Challenge)
            .edited(|segment| segment.message = None),
    );
    sim.run(secs(3));
    assert_eq!(sim[CLIENT].record.finished, [Err(Error::Stripped)]);
    assert_eq!(sim.sent(Kind::Reset).len(), 1);
    sim.assert_settled();
}

#[test]
fn a_host_that_cannot_rebind_fails_the_move() {
    for (side, error) in [
        (CLIENT, Error::Host(Errno::EADDRINUSE)),
        (SERVER, Error::Unconfirmed),
    ] {
        let mut sim = Sim::ready();
        sim[side].config().rebind_error = Some(Errno::EADDRINUSE);
        sim[CLIENT].move_to(2);
        sim.run(secs(10));
        sim[side].config().rebind_error = None;
        sim.run(secs(1));
        assert_eq!(sim[CLIENT].record.finished, [Err(error)]);
        assert_eq!(sim[CLIENT].place(), 1);
        sim.assert_settled();
    }
}

#[test]
fn closing_ends_a_move_and_refuses_the_next() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim[CLIENT].abort();
    sim[CLIENT].move_to(3);
    assert_eq!(sim[CLIENT].record.finished, [Err(Error::Closed); 2]);
    assert_eq!(sim[CLIENT].deadline(), Instant::NEVER);
    assert_eq!(count_lent(&sim[CLIENT].namespace.endpoint), 0);
}

#[test]
fn crossing_moves_both_complete() {
    for (first, second) in SIDES {
        for gap in [0, 5, 15, 25, 35] {
            for kind in HANDSHAKE {
                for (n, fate) in [0, 1]
                    .into_iter()
                    .flat_map(|n| MISHAPS.map(|fate| (n, fate)))
                {
                    println!("host {first} by {gap} ms, {kind:?} {n}: {fate:?}");
                    let (mut sim, mut network) = (Sim::ready(), nth(kind, n, fate));
                    sim[first].move_to(2);
                    sim.run_on(ms(gap), &mut network);
                    sim[second].move_to(3);
                    sim.run_on(secs(5), &mut network);
                    assert_eq!(
                        [&sim[first].record.finished, &sim[second].record.finished],
                        [&[Ok(())]; 2]
                    );
                    assert_eq!((sim[first].place(), sim[second].place()), (2, 3));
                    sim.assert_settled();
                }
            }
        }
    }
}

#[test]
fn both_ends_come_to_rest_after_a_move_and_after_a_repair() {
    // A connection at rest has given back every part that it borrowed for a while.
    let rests = |sim: &Sim| SIDES.map(|(side, _)| count_lent(&sim[side].connection) == 0);
    let mut sim = Sim::ready();
    assert_eq!(rests(&sim), [true; 2]);
    sim[CLIENT].move_to(2);
    sim.run(ms(50));
    assert_eq!(rests(&sim), [false; 2]);
    sim.run(secs(20));
    assert_eq!(rests(&sim), [true; 2]);

    sim[SERVER].write(100);
    sim.run_on(secs(5), |_| Fate::Lose);
    sim.run(secs(30));
    assert_eq!(rests(&sim), [true; 2]);
}

#[test]
fn new_data_waits_behind_a_long_backlog_only_until_the_peer_shows_its_window() {
    for (sender, _) in SIDES {
        for shown in [true, false] {
            let mut sim = Sim::ready();
            sim[sender].write(100_000);
            sim.run_on(ms(1), |_| Fate::Lose);
            sim[CLIENT].move_to(2);
            sim.run_on(ms(45), |packet| match packet.segment().message {
                Some(migrate_protocol::wire::Message::Window { .. }) if !shown => Fate::Lose,
                _ if packet.len > 0 => Fate::Lose,
                _ => Fate::Deliver,
            });
            assert_eq!(sim[sender].gate.hold, !shown);
        }
    }
}

#[test]
fn a_target_is_unicast_of_the_same_family_and_keeps_the_port() {
    let [v4, v6] = [
        "192.0.2.2:40000->203.0.113.2:5000",
        "[2001:db8::2]:40000->[2001:db8:1::2]:5000",
    ];
    let check = |name: &str, target: &str| {
        let tuple = FourTuple::parse(name.as_bytes()).unwrap();
        let mut sim = Sim::unconnected();
        sim[CLIENT].config().network = tuple.local.address;
        sim[SERVER].config().network = tuple.remote.address;
        sim[CLIENT].config().policy.curve = Curve::Insecure;
        sim.dial(tuple);
        sim.run(ms(50));
        sim[CLIENT].ask(0, Command::Move(Address::parse(target.as_bytes()).unwrap()));
        sim.run(ms(50));
        sim[CLIENT].record.finished[0].map(|()| sim[CLIENT].tuple.local.to_string())
    };
    assert_eq!(check(v4, "192.0.2.3").unwrap(), "192.0.2.3:40000");
    assert_eq!(check(v6, "2001:db8::3").unwrap(), "[2001:db8::3]:40000");
    assert_eq!(check(v4, "2001:db8::3"), Err(Error::Family));
    assert_eq!(check(v6, "::ffff:192.0.2.3"), Err(Error::Family));
    for text in ["0.0.0.0", "127.0.0.9", "224.0.0.1", "255.255.255.255"] {
        assert_eq!(check(v4, text), Err(Error::Address));
    }
    for text in ["::", "::1", "ff02::1"] {
        assert_eq!(check(v6, text), Err(Error::Address));
    }
}
