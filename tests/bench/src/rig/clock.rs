// SPDX-License-Identifier: GPL-2.0

//! Time, in seconds. On the instruction clock a nanosecond is an instruction.

use anyhow::{Context, Result};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};
use std::{fs, thread};

/// The kernel stamps packets with the wall clock, which nothing sets in the VM.
static START: LazyLock<SystemTime> = LazyLock::new(SystemTime::now);

pub fn at(time: SystemTime) -> f64 {
    time.duration_since(*START)
        .unwrap_or_default()
        .as_secs_f64()
}

pub fn now() -> f64 {
    at(SystemTime::now())
}

pub fn sleep(seconds: f64) {
    thread::sleep(Duration::from_secs_f64(seconds.max(0.0)));
}

/// Asks every `interval`, and returns whether `done` came true within `limit`.
pub fn until(limit: f64, interval: f64, mut done: impl FnMut() -> Result<bool>) -> Result<bool> {
    let end = now() + limit;
    while !done()? {
        if now() > end {
            return Ok(false);
        }
        sleep(interval);
    }
    Ok(true)
}

/// A clock that stands still while the only CPU is idle. It counts every thread, worker, timer
/// and interrupt.
pub fn busy() -> Result<f64> {
    let timers = fs::read_to_string("/proc/timer_list")?;
    let nanoseconds = |label: &str| -> Result<u64> {
        let (_, rest) = timers.split_once(label).context("no idle time")?;
        let number = rest.split_whitespace().find_map(|word| word.parse().ok());
        number.context("no idle time")
    };
    Ok((nanoseconds("now at")? - nanoseconds(".idle_sleeptime")?) as f64 / 1e9)
}

/// Outlasts TIME_WAIT and all that the module does after a connect or a move.
pub fn settle() {
    sleep(65.0);
}
