// SPDX-License-Identifier: GPL-2.0

//! The engine's tables, and the C headers that must agree with them.

use migrate_protocol::{Counter, Errno, Fallback, State};
use std::fs;

const HEADER: &str = include_str!("../../../proc/uapi/linux/tcp_migrate.h");

/// The numbers that `header` defines with names that start with `prefix`, without the prefix.
fn defines<'a>(header: &'a str, prefix: &str) -> Vec<(&'a str, u16)> {
    let define = |line: &'a str| {
        let mut words = line.strip_prefix("#define")?.split_whitespace();
        let name = words.next()?.strip_prefix(prefix)?;
        Some((name, words.next()?.parse().ok()?))
    };
    header.lines().filter_map(define).collect()
}

/// The header's line for a cause.
fn define(cause: &Fallback) -> String {
    let mut name = String::from("#define TCP_MIGRATE_PLAIN");
    for letter in cause.name().chars() {
        name.extend(letter.is_uppercase().then_some('_'));
        name.push(letter.to_ascii_uppercase());
    }
    let tabs = "\t".repeat(5usize.saturating_sub(name.len() / 8).max(1));
    format!("{name}{tabs}{}\n", *cause as u8)
}

#[test]
fn header_has_the_lines_that_the_table_of_causes_gives() {
    let lines = String::from_iter(Fallback::ALL.iter().map(define));
    assert!(HEADER.contains(&lines), "the header must have:\n{lines}");
    let all = defines(HEADER, "TCP_MIGRATE_PLAIN_");
    assert_eq!(
        (all[0], all.len()),
        (("UNKNOWN", 0), Fallback::ALL.len() + 1)
    );
}

#[test]
fn states_match() {
    let expected = [
        ("PLAIN", 0),
        ("NEGOTIATING", State::Negotiating as u16),
        ("ESTABLISHED", State::Ready as u16),
        ("MOVING", State::Moving as u16),
        ("WAIT", State::Waiting as u16),
        ("PAUSED", State::Paused as u16),
    ];
    assert_eq!(defines(HEADER, "TCP_MIGRATE_STATE_"), expected);
}

#[test]
fn each_cause_has_the_counter_of_its_name() {
    for cause in Fallback::ALL {
        assert_eq!(Fallback::from_number(*cause as u8), Some(*cause));
        assert_eq!(
            Counter::NAMES[cause.counter() as usize],
            format!("Fallback{}", cause.name())
        );
    }
}

#[test]
fn errnos_have_the_numbers_that_linux_gives_them() {
    let read = |name| fs::read_to_string(format!("/usr/include/asm-generic/{name}.h")).unwrap();
    let headers = read("errno-base") + &read("errno");
    let linux = defines(&headers, "");
    let ours = Vec::from_iter((0..4096).filter_map(|number| Some((Errno(number).name()?, number))));
    assert!(ours.contains(&("EPERM", 1)));
    for errno in ours {
        assert!(linux.contains(&errno), "{errno:?}");
    }
}
