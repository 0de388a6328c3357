// SPDX-License-Identifier: GPL-2.0

//! How much of the kernel's slab memory is in use.

use crate::LIMIT;
use anyhow::{ensure, Result};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

/// What an idle kernel varies by, mostly in worker threads. The full run makes thousands of connections.
const SLACK_OBJECTS: u64 = 200;
const SLACK_BYTES: u64 = 512 << 10;

/// The sanitizers' own records.
const IGNORED: [&str; 2] = ["kmemleak_", "debug_objects_"];

/// Live objects, and the size of one, by cache.
pub struct Usage(BTreeMap<String, (u64, u64)>);

impl Usage {
    fn now() -> Result<Self> {
        // Objects that are free but kept for a CPU would count as live.
        fs::write("/proc/sys/vm/drop_caches", "2")?;
        thread::sleep(Duration::from_secs(1));
        for cache in fs::read_dir("/sys/kernel/slab")? {
            let cache = cache?;
            if cache.file_type()?.is_dir() {
                fs::write(cache.path().join("shrink"), "1")?;
            }
        }
        let mut caches = BTreeMap::new();
        for line in fs::read_to_string("/proc/slabinfo")?.lines().skip(2) {
            if let [name, live, _, size, ..] = line.split_whitespace().collect::<Vec<_>>()[..] {
                if !IGNORED.iter().any(|prefix| name.starts_with(prefix)) {
                    caches.insert(name.into(), (live.parse()?, size.parse()?));
                }
            }
        }
        Ok(Self(caches))
    }

    fn objects(&self) -> u64 {
        self.0.values().map(|(live, _)| live).sum()
    }

    fn bytes(&self) -> u64 {
        self.0.values().map(|(live, size)| live * size).sum()
    }

    /// The usage once it has stopped falling. Namespaces are freed some time after their deletion.
    pub fn settled() -> Result<Self> {
        let mut last = Self::now()?;
        loop {
            let next = Self::now()?;
            if next.objects() + SLACK_OBJECTS / 10 > last.objects() {
                return Ok(next);
            }
            last = next;
        }
    }

    /// Waits for the usage to come back to this.
    pub fn await_return(&self) -> Result<Self> {
        let start = Instant::now();
        loop {
            let now = Self::settled()?;
            if now.objects() <= self.objects() + SLACK_OBJECTS
                && now.bytes() <= self.bytes() + SLACK_BYTES
            {
                return Ok(now);
            }
            ensure!(
                start.elapsed() < LIMIT / 5,
                "memory went from {self} to {now}: {:?}",
                now.growth(self)
            );
        }
    }

    fn growth(&self, before: &Self) -> Vec<(&String, u64)> {
        let earlier = |name| before.0.get(name).map_or(0, |(live, _)| *live);
        let caches = self.0.iter();
        caches
            .map(|(name, (live, _))| (name, live.saturating_sub(earlier(name))))
            .filter(|(_, more)| *more > 0)
            .collect()
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} objects, {} KiB", self.objects(), self.bytes() >> 10)
    }
}
