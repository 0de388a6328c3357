// SPDX-License-Identifier: GPL-2.0

//! The payload of a transfer: what to send, and when it arrived intact.

use super::clock;
use anyhow::{ensure, Result};
use std::sync::{LazyLock, Mutex, MutexGuard};

/// A prime, so that no shift by a segment or a buffer goes unnoticed.
const PERIOD: usize = 65_521;

/// Two periods.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let byte = |index: usize| ((index % PERIOD).pow(2).wrapping_mul(0x9e37_79b1) >> 24) as u8;
    (0..2 * PERIOD).map(byte).collect()
});

#[derive(Default)]
struct Log {
    /// When the stream grew, and to what length.
    deliveries: Vec<(f64, usize)>,
    corrupt: bool,
}

#[derive(Default)]
pub struct Meter(Mutex<Log>);

impl Meter {
    /// The most that one write or read handles.
    pub const CHUNK: usize = PERIOD;

    pub fn payload(offset: usize) -> &'static [u8] {
        &PATTERN[offset % PERIOD..][..PERIOD]
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.0.lock().expect("a panic aborts")
    }

    pub fn deliver(&self, offset: usize, data: &[u8]) {
        let mut log = self.log();
        let length = log.deliveries.last().map_or(0, |&(_, length)| length);
        log.corrupt |= offset > length || !Self::payload(offset).starts_with(data);
        if offset + data.len() > length {
            log.deliveries.push((clock::now(), offset + data.len()));
        }
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!self.log().corrupt, "the payload was damaged");
        Ok(())
    }

    pub fn deliveries(&self) -> Vec<(f64, usize)> {
        self.log().deliveries.clone()
    }

    pub fn length_at(&self, time: f64) -> usize {
        let log = self.log();
        let last = log.deliveries.iter().rfind(|&&(when, _)| when <= time);
        last.map_or(0, |&(_, length)| length)
    }

    /// Waits up to `limit` for the stream to have `length`, and returns when it first did.
    pub fn reached(&self, length: usize, limit: f64) -> Result<f64> {
        clock::until(limit, 0.05, || Ok(self.length_at(f64::INFINITY) >= length))?;
        let log = self.log();
        let first = log.deliveries.iter().find(|&&(_, found)| found >= length);
        Ok(first.map_or(f64::INFINITY, |&(when, _)| when))
    }

    /// The longest time without a delivery that overlaps `from..to`.
    pub fn longest_gap(&self, from: f64, to: f64) -> f64 {
        let mut times: Vec<_> = self
            .log()
            .deliveries
            .iter()
            .map(|&(when, _)| when)
            .collect();
        times.push(clock::now());
        let gaps = times.windows(2).filter(|gap| gap[1] > from && gap[0] < to);
        gaps.map(|gap| gap[1] - gap[0]).fold(0.0, f64::max)
    }
}
