// SPDX-License-Identifier: GPL-2.0

//! Seeded random schedules. The simulator checks its invariants after each step.

pub mod sim;

use sim::*;

const SEEDS: u64 = 150;

const FATES: [Fate; 7] = [
    Fate::Lose,
    Fate::Lose,
    Fate::Refuse,
    Fate::Delay(ms(15)),
    Fate::Delay(ms(700)),
    Fate::Double(ms(25)),
    Fate::Double(secs(2)),
];

/// Random requests, data, resets and replays on a bad network.
fn storm(seed: u64, movers: &[usize], pauses: bool, lists: bool) -> Sim {
    println!("seed {seed}");
    let (mut sim, mut random) = (Sim::ready(), Random(seed));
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

#[test]
fn one_end_moves() {
    (0..SEEDS).for_each(|seed| storm(seed, &[seed as usize % 2], false, false).heal());
}

#[test]
fn both_ends_move() {
    (0..SEEDS).for_each(|seed| storm(seed, &[CLIENT, SERVER], false, false).heal());
}

#[test]
fn both_ends_move_and_pause() {
    (0..SEEDS).for_each(|seed| storm(seed, &[CLIENT, SERVER], true, false).heal());
}

#[test]
fn both_ends_move_pause_announce_and_point() {
    (0..2 * SEEDS).for_each(|seed| storm(seed, &[CLIENT, SERVER], true, true).heal());
}
