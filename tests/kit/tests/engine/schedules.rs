// SPDX-License-Identifier: GPL-2.0

//! Seeded random schedules. The simulator checks its invariants after each step.

use migrate_kit::sim::*;

const SEEDS: u64 = 150;

fn run(seed: u64, what: Storm) {
    storm(Sim::ready(), seed, what).heal();
}

const PAUSES: Storm = Storm {
    lists: false,
    ..Storm::EVERYTHING
};
const MOVES: Storm = Storm {
    pauses: false,
    ..PAUSES
};

#[test]
fn one_end_moves() {
    for seed in 0..SEEDS {
        let movers = [&[CLIENT], &[SERVER]][seed as usize % 2];
        run(seed, Storm { movers, ..MOVES });
    }
}

#[test]
fn both_ends_move() {
    (0..SEEDS).for_each(|seed| run(seed, MOVES));
}

#[test]
fn both_ends_move_and_pause() {
    (0..SEEDS).for_each(|seed| run(seed, PAUSES));
}

#[test]
fn both_ends_move_pause_announce_and_point() {
    (0..2 * SEEDS).for_each(|seed| run(seed, Storm::EVERYTHING));
}
