// SPDX-License-Identifier: GPL-2.0

//! Two honest hosts in the simulator, on a network that the input controls.
//!
//! The simulator checks its invariants after each step. In the end the network heals, and then
//! the ends must agree and data must flow.

use crate::draw::Draw;
use migrate_kit::sim::{ms, secs, stranger, Fate, Packet, Sim, CLIENT, MISHAPS, SERVER};
use migrate_protocol::wire::Segment;
use migrate_protocol::Counter;

/// The storm is shorter than the wait time, which would end the connection.
const STEPS: usize = 16;

/// An end that repairs its path this often, and gets no data through, leaves the rest to TCP.
const FUTILE: u32 = 3;

/// Returns how many data segments the network kept from arriving in time.
fn storm(sim: &mut Sim, draw: &mut Draw<'_>) -> u32 {
    let side = draw.pick(&[CLIENT, SERVER]);
    match draw.below(8) {
        0 | 1 => sim[side].move_to(draw.pick(&[1, 2, 3])),
        2 => sim[side].pause(),
        3 => sim.inject(&sim.reset_for(side)),
        4 if !sim.log.is_empty() => {
            let (_, packet) = draw.pick(&sim.log);
            sim.inject(&draw.pick(&[packet.sent_from(stranger(1)), packet.reflected(), packet]));
        }
        5 => sim[side].announce(draw.pick(&[&[][..], &[2], &[1, 3], &[4, 3, 2, 1]])),
        6 => sim[side].point(draw.pick(&[1, 2, 3]), draw.pick(&[1, 2, 3])),
        _ => sim[side].write(100),
    }
    let time = ms(draw.pick(&[0, 5, 15, 25, 35, 100, 500, 3000, 11_000]));
    let outage = draw.rarely(4);
    let mut harmed = 0;
    sim.run_on(time, |packet| {
        let fate = match draw.below(4) {
            _ if outage => Fate::Lose,
            2 => draw.pick(&[Fate::Lose, Fate::Refuse]),
            3 => draw.pick(&MISHAPS),
            _ => Fate::Deliver,
        };
        harmed += u32::from(packet.len > 0 && !matches!(fate, Fate::Deliver));
        fate
    });
    harmed
}

/// Prints all that the hosts sent, if a check fails.
struct Witness(Sim);

impl Drop for Witness {
    fn drop(&mut self) {
        for (at, packet) in self.0.log.iter().filter(|_| std::thread::panicking()) {
            let Packet { from, to, len, .. } = packet;
            let (time, kind, Segment { seq, ack, .. }) =
                (at.0 / 1000, packet.kind(), packet.segment());
            eprintln!(
                "{time} ms {from}->{to} {kind:?} seq {} ack {} len {len}",
                seq.0, ack.0
            );
        }
    }
}

pub fn run(input: &[u8]) {
    let (Witness(sim), mut draw) = (&mut Witness(Sim::ready()), Draw::new(input));
    let mut harmed = 0;
    for _ in 0..STEPS {
        if !draw.is_empty() {
            harmed += storm(sim, &mut draw);
        }
    }
    // Delayed resets arrive, and TCP's retransmissions run out.
    sim.run(secs(45));
    let gave_up =
        |side: usize| sim[side].end.is_some() && sim[side].count(Counter::ProbeSent) >= FUTILE;
    if harmed >= FUTILE && (gave_up(CLIENT) || gave_up(SERVER)) {
        return;
    }
    sim.heal();
}
