// SPDX-License-Identifier: GPL-2.0

//! Outages and races that must not leave the two ends disagreeing.

use migrate_kit::sim::*;
use migrate_protocol::Error;

#[test]
fn a_mover_that_went_back_during_an_outage_is_found_again() {
    for (mover, peer) in SIDES {
        let mut sim = Sim::ready();
        sim[mover].move_to(2);
        sim.run(ms(25));
        sim.run_on(secs(30), |_| Fate::Lose);
        assert_eq!(sim[mover].record.finished, [Err(Error::Unconfirmed)]);
        sim[peer].write(100);
        sim.run(secs(300));
        assert_eq!(sim[peer].end, None);
        sim.assert_settled();
    }
}

#[test]
fn crossing_moves_that_both_go_back_during_an_outage_meet_again() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim[SERVER].move_to(2);
    sim.run(ms(25));
    sim.run_on(secs(30), |_| Fate::Lose);
    sim[CLIENT].write(100);
    sim[SERVER].write(100);
    sim.run(secs(300));
    sim.assert_settled();
}

#[test]
fn a_pause_superseded_by_a_move_that_fails_is_undone() {
    let mut sim = Sim::ready();
    sim[CLIENT].pause();
    sim.run(ms(15));
    sim[CLIENT].move_to(2);
    sim.run_on(secs(10), losing(&[Kind::Request]));
    sim.run(secs(60));
    assert_eq!(
        sim[CLIENT].record.finished,
        [Err(Error::Superseded), Err(Error::TimedOut)]
    );
    assert_eq!(sim[SERVER].state(), sim[CLIENT].state());
}

#[test]
fn a_pause_that_crosses_the_peer_s_move_holds_at_both_ends_or_neither() {
    let mut sim = Sim::ready();
    sim[SERVER].move_to(1);
    sim.run(ms(15));
    sim[CLIENT].pause();
    sim.run_on(secs(60), nth(Kind::Response, 0, Fate::Lose));
    assert_eq!(sim[SERVER].state(), sim[CLIENT].state());
}

#[test]
fn any_number_of_pauses_can_be_ended_by_the_peer() {
    let mut sim = Sim::ready();
    for n in 1..=300 {
        sim[CLIENT].pause();
        sim.run(secs(11));
        assert_eq!(
            sim[CLIENT].record.finished.last(),
            Some(&Ok(())),
            "pause {n}"
        );
        sim[SERVER].move_to(1);
        sim.run(ms(50));
    }
}

#[test]
fn a_failed_probe_does_not_undo_a_move_that_a_pause_superseded() {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run(ms(35));
    sim[CLIENT].pause();
    sim.run(secs(1));
    sim[SERVER].move_to(1);
    sim.run(secs(3600));
    sim.assert_settled();
    assert_eq!(sim[CLIENT].place(), 2);

    sim[CLIENT].write(100);
    sim.run_on(secs(2), |_| Fate::Lose);
    assert_eq!(sim[CLIENT].place(), 2);
}

#[test]
fn a_pause_that_supersedes_an_unconfirmed_move_can_be_ended_by_the_peer() {
    let mut sim = Sim::ready();
    sim[SERVER].move_to(2);
    sim.run(ms(50));
    sim[SERVER].move_to(1);
    sim.run_on(ms(25), losing(&[Kind::Response]));
    sim[SERVER].pause();
    sim.run(secs(20));
    sim[CLIENT].move_to(1);
    sim.run(secs(20));
    assert_eq!(sim[CLIENT].record.finished, [Ok(())]);
    sim.assert_settled();
}

#[test]
fn a_peer_that_missed_every_response_of_a_resumption_is_woken() {
    let mut sim = Sim::ready();
    sim[SERVER].pause();
    sim.run(secs(1));
    sim[SERVER].move_to(1);
    sim.run(ms(25));
    sim.run_on(secs(11), |_| Fate::Lose);
    sim.run(secs(20));
    sim.assert_settled();
}
