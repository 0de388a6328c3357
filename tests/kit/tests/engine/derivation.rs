// SPDX-License-Identifier: GPL-2.0

//! When the endpoint has keys derived, and what becomes of a Request that comes before its key.

use migrate_kit::sim::*;
use migrate_protocol::wire::Message;
use migrate_protocol::{Command, Counter, Curve, Token};

/// `count` connections, opened 100 ms apart, none of which has its key yet.
fn young(count: usize) -> Sim {
    let mut sim = Sim::unconnected();
    for _ in 0..count {
        sim.open(Curve::P256, false);
        sim.run(ms(100));
    }
    assert_eq!(derived(&sim), vec![false; count]);
    sim
}

/// Which of the server's connections have their key.
fn derived(sim: &Sim) -> Vec<bool> {
    let sockets = sim[SERVER].sockets.iter();
    sockets.map(|socket| socket.record.key.is_some()).collect()
}

/// A Request whose token no connection has.
fn unknown_request() -> Packet {
    let mut sim = Sim::ready();
    sim[CLIENT].move_to(2);
    sim.run_on(ms(1), |_| Fate::Lose);
    sim.last(Kind::Request).edited(|segment| {
        if let Some(Message::Request { token, .. }) = &mut segment.message {
            *token = Token([1; 8]);
        }
    })
}

#[test]
fn each_key_is_derived_a_second_after_its_exchange_unless_the_connection_has_closed() {
    let mut sim = young(3);
    sim[CLIENT].on(1, |socket| socket.abort());
    sim.run(ms(690));
    assert_eq!(derived(&sim), [false, false, false]);
    sim.run(ms(100));
    assert_eq!(derived(&sim), [true, false, false]);
    sim.run(ms(200));
    assert_eq!(derived(&sim), [true, false, true]);
}

#[test]
fn a_request_waits_for_its_key_and_reaches_its_own_connection() {
    for n in 0..3 {
        let mut sim = young(3);
        let command = Command::Move(sim[CLIENT].address(2));
        sim[CLIENT].ask(n, command);
        sim.run(ms(40));
        assert_eq!(sim[CLIENT].sockets[n].record.finished, [Ok(())]);
        assert_eq!(sim[SERVER].count(Counter::RequestDeferred), 1);
        assert_eq!(sim.sent(Kind::Request).len(), 1);
        sim.assert_settled();
    }
}

#[test]
fn an_unknown_token_waits_once_and_is_then_refused() {
    let mut sim = young(2);
    let counts = |sim: &Sim| {
        [Counter::RequestDeferred, Counter::RefusedToken].map(|it| sim[SERVER].count(it))
    };
    sim.inject(&unknown_request());
    assert_eq!(counts(&sim), [1, 0]);
    sim.run(ms(1));
    assert_eq!((counts(&sim), derived(&sim)), ([1, 1], vec![true; 2]));
    sim.inject(&unknown_request());
    assert_eq!(counts(&sim), [1, 2]);
}

#[test]
fn only_so_many_requests_wait_and_the_rest_are_dropped_in_silence() {
    let (mut sim, request) = (young(1), unknown_request());
    (0..200).for_each(|_| sim.inject(&request));
    assert!(sim[SERVER].take_sent().is_empty());
    sim.run_on(ms(1), |_| Fate::Lose);
    let counters = [
        Counter::RequestDeferred,
        Counter::RefusedBacklog,
        Counter::RefusedToken,
    ];
    assert_eq!(counters.map(|it| sim[SERVER].count(it)), [128, 72, 128]);
}

#[test]
fn a_busy_socket_holds_up_no_other_and_gets_its_key_when_it_is_free() {
    let mut sim = young(2);
    sim[SERVER].busy = true;
    sim.run(secs(5));
    assert_eq!(derived(&sim), [false, true]);
    sim[SERVER].busy = false;
    sim.run(ms(100));
    assert_eq!(derived(&sim), [true, true]);
    assert_eq!(sim[SERVER].count(Counter::KeyDerived), 2);
}

#[test]
fn a_request_for_a_busy_socket_is_not_reset_and_its_repetition_gets_through() {
    let mut sim = young(1);
    sim[SERVER].busy = true;
    sim[CLIENT].move_to(2);
    sim.run(secs(1));
    assert!(sim[SERVER].count(Counter::RefusedBacklog) > 0 && sim.sent(Kind::Reset).is_empty());
    sim[SERVER].busy = false;
    sim.run(secs(2));
    assert_eq!(sim[CLIENT].record.finished, [Ok(())]);
    sim.assert_settled();
}

#[test]
fn a_key_is_not_derived_twice_for_a_socket_that_is_taken_during_the_arithmetic() {
    let mut sim = young(1);
    sim[SERVER].config().taken_during_derivation = true;
    sim.run(secs(2));
    assert_eq!(sim[SERVER].count(Counter::KeyDerived), 0);
    // A second derivation would now fail.
    sim[SERVER].config().derived = Some(None);
    sim[SERVER].config().taken_during_derivation = false;
    sim[SERVER].busy = false;
    sim.run(ms(100));
    assert_eq!(sim[SERVER].count(Counter::KeyDerived), 1);
    sim[CLIENT].move_to(2);
    sim.run(ms(50));
    assert_eq!(sim[CLIENT].record.finished, [Ok(())]);
}
