// SPDX-License-Identifier: GPL-2.0

//! The numbers that the engine shares with `linux/tcp_migrate.h`.

use migrate_protocol::{Counter, Fallback, State};

const HEADER: &str = include_str!("../../../proc/uapi/linux/tcp_migrate.h");

/// The header's constants that start with `prefix`, without it.
fn defines(prefix: &str) -> Vec<(&'static str, u8)> {
    let define = |line: &'static str| {
        let mut words = line.strip_prefix("#define")?.split_whitespace();
        let name = words.next()?.strip_prefix(prefix)?;
        Some((name, words.next().unwrap().parse().unwrap()))
    };
    HEADER.lines().filter_map(define).collect()
}

fn causes() -> impl Iterator<Item = Fallback> {
    (0..=u8::MAX).filter_map(Fallback::from_number)
}

#[test]
fn plain_causes_match_by_name_and_number() {
    let header = defines("TCP_MIGRATE_PLAIN_")
        .into_iter()
        .map(|(name, number)| (name.replace('_', ""), number));
    let engine = causes().map(|cause| (format!("{cause:?}").to_uppercase(), cause as u8));
    assert_eq!(
        Vec::from_iter(header),
        Vec::from_iter([("UNKNOWN".into(), 0)].into_iter().chain(engine))
    );
}

#[test]
fn states_match() {
    let expected = [
        ("PLAIN", 0),
        ("NEGOTIATING", State::Negotiating as u8),
        ("ESTABLISHED", State::Ready as u8),
        ("MOVING", State::Moving as u8),
        ("WAIT", State::Waiting as u8),
        ("PAUSED", State::Paused as u8),
    ];
    assert_eq!(defines("TCP_MIGRATE_STATE_"), expected);
}

#[test]
fn each_cause_has_the_counter_of_its_name() {
    for cause in causes() {
        assert_eq!(
            Counter::NAMES[cause.counter() as usize],
            format!("Fallback{cause:?}")
        );
    }
}
