// SPDX-License-Identifier: GPL-2.0

//! A host that runs out of memory. Each test fails every allocation of its story in turn.

use migrate_kit::sim::*;
use migrate_protocol::{Counter, Curve, Error, Fallback, State};

/// Runs `story` with one host short of memory from its first allocation on, then from its second,
/// and so on, until a run is over before the shortage begins. The shortage lasts for one
/// allocation, for three, or to the end of the story. `check` runs with plenty of memory.
fn sweep(start: impl Fn() -> Sim, story: impl Fn(&mut Sim), check: impl Fn(&mut Sim, usize)) {
    let mut failures = 0;
    for side in [CLIENT, SERVER] {
        for refused in [1, 3, u16::MAX] {
            for granted in 0.. {
                println!("host {side} gets {granted} allocations, and then not {refused}");
                let mut sim = start();
                sim[side].shortage = Shortage { granted, refused };
                story(&mut sim);
                let failed = std::mem::take(&mut sim[side].shortage).refused < refused;
                check(&mut sim, side);
                if !failed {
                    break;
                }
                failures += 1;
            }
        }
    }
    assert!(failures > 0, "the story allocates nothing");
}

/// Checks that the connection recovers, and that each end can then move.
fn assert_recovers(sim: &mut Sim, _short: usize) {
    sim.heal();
    for side in [CLIENT, SERVER] {
        sim[side].move_to(9);
        sim.run(ms(50));
        assert_eq!(sim[side].record.finished.last(), Some(&Ok(())));
    }
}

#[test]
fn a_new_connection_carries_data_and_either_migrates_or_says_why_not() {
    for (curve, cookie) in [
        (Curve::Insecure, false),
        (Curve::P192, false),
        (Curve::P256, false),
        (Curve::P256, true),
    ] {
        let story = |sim: &mut Sim| {
            sim.open(curve, cookie);
            sim.run(secs(3));
        };
        sweep(Sim::unconnected, story, |sim, short| {
            sim.run(secs(30));
            if sim[short].fallback.is_none() {
                return assert_recovers(sim, short);
            }
            assert_eq!(sim[short].fallback, Some(Fallback::NoMemory));
            assert_eq!(sim[short].count(Counter::FallbackNoMemory), 1);
            for side in [CLIENT, SERVER] {
                sim[side].write(100);
                sim.run(ms(25));
                assert!(sim[side].is_drained());
            }
        });
    }
}

#[test]
fn a_move_ends_one_way_or_the_other_and_the_connection_lives() {
    for mover in [CLIENT, SERVER] {
        let story = |sim: &mut Sim| {
            sim[CLIENT].write(100);
            sim[mover].move_to(2);
            sim[SERVER].write(100);
            sim.run(secs(11));
            assert_eq!(sim[mover].record.finished.len(), 1);
        };
        sweep(Sim::ready, story, assert_recovers);
    }
}

#[test]
fn a_move_that_cannot_start_says_so_at_once() {
    let mut sim = Sim::ready();
    sim[CLIENT].shortage = Shortage::TOTAL;
    sim[CLIENT].move_to(2);
    let results = &sim[CLIENT].record.finished;
    assert!(
        matches!(results[..], [Err(error)] if error.errno() == migrate_protocol::Errno::ENOMEM)
    );
    sim.assert_settled();
}

#[test]
fn the_peer_repeats_a_request_that_found_no_memory() {
    let mut sim = Sim::ready();
    sim[SERVER].shortage = Shortage::TOTAL;
    sim[CLIENT].move_to(2);
    sim.run(secs(1));
    assert!(sim[SERVER].count(Counter::Starved) > 0 && sim.sent(Kind::Reset).is_empty());
    sim[SERVER].shortage = Shortage::default();
    sim.run(secs(2));
    assert_eq!(sim[CLIENT].record.finished, [Ok::<_, Error>(())]);
    sim.assert_settled();
}

#[test]
fn a_request_that_waits_for_its_key_survives() {
    let start = || {
        let mut sim = Sim::connect(Curve::P256, false);
        sim.run(ms(100));
        sim
    };
    let story = |sim: &mut Sim| {
        sim[CLIENT].move_to(2);
        sim.run(secs(3));
    };
    sweep(start, story, assert_recovers);
}

#[test]
fn a_pause_and_its_end_survive() {
    let story = |sim: &mut Sim| {
        sim[CLIENT].pause();
        sim.run(secs(1));
        sim[SERVER].move_to(2);
        sim.run(secs(1));
    };
    sweep(Sim::ready, story, assert_recovers);
}

#[test]
fn a_list_that_was_accepted_arrives() {
    let story = |sim: &mut Sim| {
        let list = migrate_protocol::Command::Announce(
            [2, 3].map(|n| sim[CLIENT].address(n)).into_iter().collect(),
        );
        let accepted = sim[CLIENT].on(0, |socket| socket.command(&list)).is_ok();
        assert_eq!(
            sim[CLIENT].lists_of(0)[0].len(),
            if accepted { 2 } else { 0 }
        );
        sim.run(secs(1));
    };
    // Recovery includes that the peer has the list.
    sweep(Sim::ready, story, assert_recovers);
}

#[test]
fn a_reset_that_finds_no_memory_for_a_wait_closes_as_in_plain_tcp() {
    let mut sim = Sim::ready();
    sim[CLIENT].shortage = Shortage::TOTAL;
    sim.inject(&sim.reset_for(CLIENT));
    assert_eq!(sim[CLIENT].end, Some(End::Reset));
}

#[test]
fn closing_needs_no_memory_and_leaves_nothing_in_the_endpoint() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run(ms(15));
    assert_eq!(sim[CLIENT].state(), State::Moving);
    for side in [CLIENT, SERVER] {
        sim[side].shortage = Shortage::TOTAL;
        sim[side].abort();
        assert_eq!(count_lent(&sim[side].namespace.endpoint), 0);
    }
    assert_eq!(sim[CLIENT].record.finished, [Err(Error::Closed)]);
}
