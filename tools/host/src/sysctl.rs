// SPDX-License-Identifier: GPL-2.0

//! The files of `/proc/sys/net`.

use std::ops::RangeInclusive;
use std::{fs, io};

/// Reads a number. `name` is a path such as `migrate/enabled`.
pub fn get(name: &str) -> Option<i64> {
    fs::read_to_string(format!("/proc/sys/net/{name}"))
        .ok()?
        .trim()
        .parse()
        .ok()
}

/// The local ports that `connect()` picks from, for IPv6 too.
pub fn ephemeral_ports() -> RangeInclusive<u16> {
    let read = || {
        let text = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
        let (low, high) = text.trim().split_once('\t')?;
        Some(low.parse().ok()?..=high.parse().ok()?)
    };
    read().unwrap_or(32768..=60999)
}

pub fn set(name: &str, value: i64) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{name}"), value.to_string())
}
