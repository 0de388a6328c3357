// SPDX-License-Identifier: GPL-2.0

//! Pausing before a planned move.

use migrate_kit::sim::*;
use migrate_protocol::{Counter, Duration, Errno, Error, State};

fn paused(side: usize) -> Sim {
    let mut sim = Sim::ready();
    sim[side].pause();
    sim.run(ms(50));
    sim
}

#[test]
fn a_pause_silences_both_ends_until_a_move() {
    for (side, peer) in SIDES {
        for kind in [Kind::Pause, Kind::Paused] {
            for fate in MISHAPS {
                println!("host {side}, {kind:?}: {fate:?}");
                let mut sim = Sim::ready();
                sim[side].pause();
                sim.run_on(secs(1), nth(kind, 0, fate));
                sim.log.clear();
                for end in [side, peer] {
                    assert_eq!(sim[end].state(), State::Paused);
                    sim[end].write(1000);
                }
                sim.run(secs(200));
                assert!(sim.log.is_empty());
                sim[side].move_to(2);
                sim.run(ms(50));
                assert_eq!(sim[side].record.finished, [Ok(()); 2]);
                sim.assert_settled();
            }
        }
    }
}

#[test]
fn either_end_resumes_by_moving_to_where_it_is() {
    for side in [CLIENT, SERVER] {
        let mut sim = paused(CLIENT);
        sim[side].move_to(1);
        sim.run(ms(50));
        sim.assert_settled();
    }
}

#[test]
fn a_pause_expires_however_often_it_is_repeated() {
    let mut sim = paused(CLIENT);
    sim.run(secs(200));
    sim[CLIENT].pause();
    sim.run(secs(39));
    assert_eq!([sim[CLIENT].end, sim[SERVER].end], [None; 2]);
    sim.run(secs(2));
    assert_eq!(
        [sim[CLIENT].end, sim[SERVER].end],
        [Some(End::Expired(Errno::ETIMEDOUT)); 2]
    );
}

#[test]
fn a_pause_needs_a_wait_time_at_both_ends() {
    for (side, error) in [(CLIENT, Error::NoWait), (SERVER, Error::TimedOut)] {
        let mut sim = Sim::ready();
        sim[side].config().wait_time = Duration::ZERO;
        sim[CLIENT].pause();
        sim.run(secs(11));
        assert_eq!(sim[CLIENT].record.finished, [Err(error)]);
        sim.assert_settled();
    }
}

#[test]
fn an_unacknowledged_pause_is_undone() {
    let mut sim = Sim::ready();
    sim[CLIENT].pause();
    sim.run_on(secs(9), losing(&[Kind::Paused]));
    assert_eq!(sim[SERVER].state(), State::Paused);
    sim.run_on(secs(2), losing(&[Kind::Paused]));
    assert_eq!(sim[CLIENT].record.finished, [Err(Error::TimedOut)]);
    sim.assert_settled();
}

#[test]
fn a_replayed_or_reflected_pause_is_refused() {
    for resumer in [CLIENT, SERVER] {
        let mut sim = paused(CLIENT);
        let pause = sim.last(Kind::Pause);
        sim[resumer].move_to(1);
        sim.run(ms(50));
        sim.inject(&pause);
        sim.inject(&pause.reflected());
        // The pauser's own move uses the next key, which ends the one that the pause had.
        let reason = if resumer == CLIENT {
            Counter::RefusedPause
        } else {
            Counter::RefusedOld
        };
        assert_eq!(
            (
                sim[SERVER].count(reason),
                sim[CLIENT].count(Counter::RefusedPause)
            ),
            (1, 1)
        );
        sim.assert_settled();
    }
}
