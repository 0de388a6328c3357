// SPDX-License-Identifier: GPL-2.0

//! The files of `/proc/sys/net`.

use std::{fs, io};

/// `name` is a path such as `migrate/enabled`.
pub fn get(name: &str) -> Option<i64> {
    fs::read_to_string(format!("/proc/sys/net/{name}"))
        .ok()?
        .trim()
        .parse()
        .ok()
}

pub fn set(name: &str, value: i64) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{name}"), value.to_string())
}
