// SPDX-License-Identifier: GPL-2.0

//! Connections that close in good order, or give migration up, while a move is under way.

use migrate_kit::sim::*;
use migrate_protocol::{Error, Fallback};

#[test]
fn both_ends_close_cleanly_whenever_a_move_crosses_the_fin() {
    for (closer, peer) in SIDES {
        for mover in [CLIENT, SERVER] {
            for gap in [0, 5, 15, 25, 35] {
                println!("host {mover} moves, and host {closer} closes after {gap} ms");
                let mut sim = Sim::ready();
                sim[closer].write(100);
                sim[mover].move_to(2);
                sim.run(ms(gap));
                sim[closer].close();
                sim.run(secs(15));
                assert_eq!(sim[peer].rcv_nxt, sim[closer].snd_nxt);
                sim[peer].close();
                sim.run(secs(60));
                for side in [CLIENT, SERVER] {
                    assert!(sim[side].end.is_some() && sim[side].is_drained());
                    assert_eq!(count_lent(&sim[side].namespace.endpoint), 0);
                }
                assert_eq!(sim[closer].end, Some(End::Finished));
            }
        }
    }
}

#[test]
fn opting_out_ends_a_move_and_leaves_both_ends_with_plain_tcp() {
    for (side, peer) in SIDES {
        let mut sim = Sim::ready();
        sim[side].move_to(2);
        sim.run_on(ms(1), |_| Fate::Lose);
        sim[side].write(100);
        sim[side].on(0, |socket| socket.opt_out());
        sim.run(ms(25));
        assert_eq!(sim[side].record.finished, [Err(Error::NotMigratable)]);
        assert_eq!(sim[side].fallback, Some(Fallback::Disabled));
        assert_eq!(sim[peer].fallback, Some(Fallback::Declined));
        assert!(sim[side].is_drained());
    }
}

#[test]
fn a_host_without_the_module_is_a_plain_tcp_peer() {
    use migrate_kit::{Engine, Module, Plain};
    for (side, peer) in SIDES {
        let mut modules: [Box<dyn Module>; 2] = [Box::new(Engine), Box::new(Engine)];
        modules[peer] = Box::new(Plain);
        let mut sim = Sim::between(modules).prepared();
        assert_eq!(sim[side].fallback, Some(Fallback::PeerPlain));
        sim[side].move_to(2);
        sim[side].write(100);
        sim.run(ms(25));
        assert_eq!(sim[side].record.finished, [Err(Error::NotMigratable)]);
        assert!(sim[side].is_drained());
        sim.inject(&sim.reset_for(side));
        assert_eq!(sim[side].end, Some(End::Reset));
    }
}
