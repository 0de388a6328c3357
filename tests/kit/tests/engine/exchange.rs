// SPDX-License-Identifier: GPL-2.0

//! Agreeing on a key after the handshake.

use migrate_kit::sim::*;
use migrate_protocol::wire::Message;
use migrate_protocol::{Counter, Curve, Error, Fallback, State};

/// Tries every mishap on every segment of an exchange.
fn survives_mishaps(cookie: bool, segments: usize) {
    let mut clean = Sim::connect(Curve::P256, cookie);
    clean.run(secs(3));
    assert_eq!(clean.sent(Kind::Key).len(), segments);
    let server = key_pair(Curve::P256, if cookie { 2 } else { 1 });
    let key = key_pair(Curve::P256, 0)
        .agreement(Curve::P256, server.public)
        .derive();

    for n in 0..segments {
        for fate in MISHAPS {
            println!("segment {n}: {fate:?}");
            let mut sim = Sim::connect(Curve::P256, cookie);
            sim.run_on(secs(3), nth(Kind::Key, n, fate));
            for side in [CLIENT, SERVER] {
                assert!(key.is_some() && sim[side].record.key == key);
                assert_eq!(sim[side].count(Counter::Negotiated), 1);
            }
            sim.log.clear();
            sim.run(secs(60));
            assert!(sim.log.is_empty(), "the exchange goes on");
            sim.assert_settled();
        }
    }
}

#[test]
fn continuation_survives_a_mishap_to_any_segment() {
    survives_mishaps(false, 3);
}

#[test]
fn continuation_after_a_cookie_survives_a_mishap_to_any_segment() {
    survives_mishaps(true, 6);
}

#[test]
fn every_curve_gives_a_key_that_moves_both_ends() {
    for curve in [Curve::Insecure, Curve::P192, Curve::P256] {
        let mut sim = Sim::connect(curve, false);
        sim.run(secs(2));
        assert_eq!(sim.sent(Kind::Key).is_empty(), curve != Curve::P256);
        for side in [CLIENT, SERVER] {
            sim[side].move_to(2);
            sim.run(ms(50));
            assert_eq!(sim[side].record.finished, [Ok(())]);
            assert_eq!(sim[side].status().curve, curve);
        }
        sim.assert_settled();
    }
}

#[test]
fn a_short_connection_never_derives() {
    let mut sim = Sim::connect(Curve::P256, false);
    sim.run(ms(900));
    sim.assert_settled();
    sim[CLIENT].abort();
    sim.run(secs(5));
    assert!(sim[CLIENT].record.key.is_none() && sim[SERVER].record.key.is_none());
}

#[test]
fn a_move_waits_for_the_exchange_and_hurries_both_keys() {
    let mut sim = Sim::connect(Curve::P256, false);
    sim[CLIENT].move_to(2);
    sim.run(ms(300));
    assert_eq!(sim[CLIENT].record.finished, [Ok(())]);
    assert_eq!(sim[SERVER].count(Counter::RequestDeferred), 1);
    sim.assert_settled();
}

#[test]
fn a_peer_that_still_lacks_our_key_is_asked_again() {
    let mut sim = Sim::connect(Curve::P256, false);
    sim.run(ms(10));
    sim[SERVER].move_to(2);
    sim.run_on(secs(1), losing(&[Kind::Key]));
    assert!(sim[CLIENT].count(Counter::RefusedToken) > 1);
    sim.run(secs(5));
    assert_eq!(sim[SERVER].record.finished, [Ok(())]);
    sim.assert_settled();
}

#[test]
fn an_exchange_that_never_ends_leaves_plain_tcp() {
    let mut sim = Sim::connect(Curve::P256, false);
    sim[CLIENT].write(10);
    sim.run_on(secs(12), losing(&[Kind::Key]));
    assert_eq!(sim[CLIENT].state(), State::Negotiating);
    sim[CLIENT].move_to(2);
    sim.run_on(secs(8), losing(&[Kind::Key]));
    assert_eq!(sim[CLIENT].fallback, Some(Fallback::KeyTimeout));
    assert_eq!(sim[CLIENT].record.finished, [Err(Error::NoKey)]);
    assert!(sim[SERVER].fallback.is_some() && sim[CLIENT].is_drained());
}

#[test]
fn a_key_off_the_curve_takes_both_ends_to_plain_tcp() {
    let mut sim = Sim::connect(Curve::P256, false);
    sim.run(ms(100));
    sim[SERVER].config().derived = Some(None);
    sim.run(secs(1));
    assert_eq!(sim[SERVER].fallback, Some(Fallback::BadKey));
    assert_eq!(sim[CLIENT].fallback, Some(Fallback::Declined));
}

#[test]
fn fragments_out_of_bounds_or_out_of_the_window_are_ignored() {
    let mut sim = Sim::connect(Curve::P256, false);
    sim.run_on(ms(15), nth(Kind::Key, 1, Fate::Lose));
    let real = sim.last(Kind::Key);
    for (have, offset, shift) in [(33, 9, 0), (32, 10, 0), (32, 255, 0), (32, 9, 1 << 30)] {
        sim.inject(&real.edited(|segment| {
            segment.seq = segment.seq.plus(shift);
            segment.message = Some(Message::Key {
                have,
                offset,
                bytes: [7; 23].into(),
            });
        }));
    }
    assert_eq!(sim[CLIENT].count(Counter::RefusedUnreadable), 3);
    sim.run(secs(2));
    assert!(sim[CLIENT].record.key.is_some() && sim[CLIENT].record.key == sim[SERVER].record.key);
}
