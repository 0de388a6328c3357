// SPDX-License-Identifier: GPL-2.0

//! The `MigrateExt` lines of `/proc/net/netstat`.

use crate::malformed;
use std::{fs, io};

/// This network namespace's counters, in the kernel's order.
pub fn counters() -> io::Result<Vec<(String, u64)>> {
    let text = fs::read_to_string("/proc/thread-self/net/netstat")?;
    let mut lines = text
        .lines()
        .filter_map(|line| line.strip_prefix("MigrateExt:"));
    let (names, values) = lines
        .next()
        .zip(lines.next())
        .ok_or(io::Error::from_raw_os_error(libc::ENOPROTOOPT))?;
    names
        .split_whitespace()
        .zip(values.split_whitespace())
        .map(|(name, value)| {
            Ok((
                name.into(),
                value.parse().map_err(|_| malformed("counter"))?,
            ))
        })
        .collect()
}
