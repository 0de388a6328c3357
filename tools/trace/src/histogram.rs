// SPDX-License-Identifier: GPL-2.0

//! Times, counted in buckets that double.

use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Default)]
pub struct Histogram {
    /// Bucket n counts the times from 2^(n-1) ms up to 2^n ms. Bucket 0 counts those below 1 ms.
    counts: BTreeMap<u32, u64>,
    range: Option<(Duration, Duration)>,
    sum: Duration,
}

/// Counts the times of at least `from` and less than `to` milliseconds.
#[derive(Debug, PartialEq)]
pub struct Bucket {
    pub from: u64,
    pub to: u64,
    pub count: u64,
}

impl Histogram {
    pub fn add(&mut self, time: Duration) {
        let bits = u128::BITS - time.as_millis().leading_zeros();
        *self.counts.entry(bits).or_default() += 1;
        let (least, most) = self.range.unwrap_or((time, time));
        self.range = Some((least.min(time), most.max(time)));
        self.sum += time;
    }

    pub fn count(&self) -> u64 {
        self.counts.values().sum()
    }

    /// The shortest time, the mean and the longest, unless the histogram is empty.
    pub fn summary(&self) -> Option<[Duration; 3]> {
        let (least, most) = self.range?;
        Some([least, self.sum.div_f64(self.count() as f64), most])
    }

    /// The buckets from the lowest that holds a time to the highest, with the empty ones between.
    pub fn buckets(&self) -> Vec<Bucket> {
        let mut used = self.counts.keys().copied();
        let Some(first) = used.next() else {
            return Vec::new();
        };
        let bucket = |bits: u32| Bucket {
            from: (1u64 << bits) / 2,
            to: 1u64 << bits,
            count: self.counts.get(&bits).copied().unwrap_or(0),
        };
        (first..=used.next_back().unwrap_or(first))
            .map(bucket)
            .collect()
    }
}

#[test]
fn edges_and_empty_buckets() {
    let mut histogram = Histogram::default();
    assert_eq!((histogram.summary(), histogram.buckets()), (None, vec![]));
    for micros in [999, 1000, 1999, 4002] {
        histogram.add(Duration::from_micros(micros));
    }
    let buckets = [(0, 1, 1), (1, 2, 2), (2, 4, 0), (4, 8, 1)];
    assert_eq!(
        histogram.buckets(),
        buckets.map(|(from, to, count)| Bucket { from, to, count })
    );
    assert_eq!(
        histogram.summary(),
        Some([999, 2000, 4002].map(Duration::from_micros))
    );
}
