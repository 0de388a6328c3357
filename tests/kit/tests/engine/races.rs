// SPDX-License-Identifier: GPL-2.0

//! Outages and races that must not leave the two ends disagreeing.

use migrate_kit::sim::*;
use migrate_protocol::{Counter, Error, State};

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

/// Loses the client's Requests, so that its probes cannot tell the server where it is.
fn without_probes(packet: &Packet) -> Fate {
    match packet.kind() {
        Kind::Request if packet.to.port == 5000 => Fate::Lose,
        _ => Fate::Deliver,
    }
}

/// The client has gone back from a move that was never confirmed. The server did make that move,
/// and now repairs the path to the address that the client has abandoned.
fn repaired_on_an_abandoned_path() -> Sim {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run_on(ms(9_990), losing(&[Kind::Confirm]));
    sim.run_on(secs(1), |_| Fate::Lose);
    assert_eq!(sim[CLIENT].record.finished, [Err(Error::Unconfirmed)]);
    // The client would adopt the address that its user asked for last, so the user takes it back.
    sim[CLIENT].move_to(1);
    sim.run_on(secs(11), |_| Fate::Lose);
    assert_eq!(sim[SERVER].tuple.remote.address, sim[CLIENT].address(2));
    sim[SERVER].move_to(1);
    sim.run_on(ms(50), without_probes);
    sim
}

#[test]
fn a_handshake_on_an_abandoned_path_is_confirmed_and_the_socket_stays_where_it_is() {
    let mut sim = repaired_on_an_abandoned_path();
    assert_eq!(sim[SERVER].record.finished, [Ok(())]);
    assert_eq!(sim[CLIENT].place(), 1);
    sim.heal();
}

#[test]
fn data_arrives_on_an_abandoned_path_while_the_peer_is_bound_to_it() {
    let mut sim = repaired_on_an_abandoned_path();
    sim[SERVER].write(100);
    sim.run_on(ms(15), without_probes);
    assert_eq!(sim[CLIENT].rcv_nxt, sim[SERVER].snd_nxt);
    sim.heal();
}

#[test]
fn a_pause_outlasts_repairs_that_got_no_data_through() {
    for paused in [true, false] {
        let mut sim = Sim::ready();
        let no_data = |packet: &Packet| {
            if packet.len > 0 {
                Fate::Lose
            } else {
                Fate::Deliver
            }
        };
        sim[CLIENT].write(100);
        sim.run_on(secs(6), no_data);
        assert_eq!(sim[CLIENT].count(Counter::Repaired), 3);
        if paused {
            sim[CLIENT].pause();
            sim.run_on(ms(50), no_data);
        }
        sim.inject(&sim.reset_for(CLIENT));
        assert_eq!(sim[CLIENT].end, (!paused).then_some(End::Reset));
        if paused {
            sim.heal();
        }
    }
}

#[test]
fn a_paused_end_that_is_asked_to_resume_at_a_wrong_address_puts_the_peer_right() {
    for (side, peer) in SIDES {
        let mut sim = Sim::ready();
        sim[side].pause();
        sim.run(ms(50));
        assert_eq!(sim[peer].state(), State::Paused);
        sim[side].point(1, 3);
        sim.run(secs(15));
        assert!(sim[peer].count(Counter::RefusedAddress) > 0);
        sim.assert_settled();
    }
}
