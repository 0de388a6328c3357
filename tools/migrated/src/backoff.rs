// SPDX-License-Identifier: GPL-2.0

//! How long to wait before something that failed is tried again.

use std::time::Duration;

/// The wait after this many failures in a row: 1 second, doubling up to 64.
pub fn backoff(failures: u32) -> Duration {
    Duration::from_secs(1 << failures.saturating_sub(1).min(6))
}
