// SPDX-License-Identifier: GPL-2.0

//! Seeded random schedules.

use super::*;

const FATES: [Fate; 7] = [
    Fate::Lose,
    Fate::Lose,
    Fate::Refuse,
    Fate::Delay(ms(15)),
    Fate::Delay(ms(700)),
    Fate::Double(ms(25)),
    Fate::Double(secs(2)),
];

/// What users may do in a storm, besides writing.
#[derive(Clone, Copy)]
pub struct Storm {
    /// The hosts that move.
    pub movers: &'static [usize],
    /// They pause too.
    pub pauses: bool,
    /// Both hosts announce addresses, and are told where the peer is.
    pub lists: bool,
}

impl Storm {
    pub const EVERYTHING: Self = Self {
        movers: &[CLIENT, SERVER],
        pauses: true,
        lists: true,
    };
}

/// Puts a prepared connection through random requests, data, resets and replays on a bad network.
pub fn storm(
    mut sim: Sim,
    seed: u64,
    Storm {
        movers,
        pauses,
        lists,
    }: Storm,
) -> Sim {
    println!("seed {seed}");
    let mut random = Random(seed);
    let trouble = random.pick(&[10, 30, 60]);
    for _ in 0..25 {
        let (side, mover) = (random.pick(&[CLIENT, SERVER]), random.pick(movers));
        match random.below(if lists { 14 } else { 10 }) {
            0..=2 => sim[mover].move_to(random.pick(&[1, 2, 3, 4])),
            3 if pauses => sim[mover].pause(),
            4 => sim.inject(&sim.reset_for(side)),
            5..=7 if !sim.log.is_empty() => {
                let (_, packet) = random.pick(&sim.log);
                sim.inject(&random.pick(&[
                    packet.sent_from(stranger(1)),
                    packet.reflected(),
                    packet,
                ]));
            }
            10..=12 => sim[side].announce(random.pick(&[&[][..], &[2], &[1, 3], &[4, 3, 2, 1]])),
            13 => sim[side].point(random.pick(&[1, 2]), random.pick(&[1, 2, 3])),
            _ => sim[side].write(100),
        }
        let time = ms(random.pick(&[0, 5, 15, 25, 100, 500, 3000, 11_000]));
        sim.run_on(time, |_| {
            if random.below(100) < trouble {
                random.pick(&FATES)
            } else {
                Fate::Deliver
            }
        });
    }
    sim
}
