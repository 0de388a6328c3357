// SPDX-License-Identifier: GPL-2.0

//! A result that softirq hands to a sleeping process.

use super::c;
use core::sync::atomic::{AtomicI32, Ordering};

const PENDING: i32 = 1;

/// Holds [`PENDING`], then zero or a negative errno.
pub(crate) struct Waiter(AtomicI32);

impl Waiter {
    pub(crate) fn new() -> Self {
        Self(AtomicI32::new(PENDING))
    }

    /// Only the first result counts.
    pub(crate) fn complete(&self, result: i32) {
        if self
            .0
            .compare_exchange(PENDING, result, Ordering::Release, Ordering::Relaxed)
            .is_ok()
        {
            // SAFETY: The address only selects a wait queue.
            unsafe { c::tm_wake(self.0.as_ptr()) }
        }
    }

    pub(crate) fn result(&self) -> Option<i32> {
        Some(self.0.load(Ordering::Acquire)).filter(|result| *result != PENDING)
    }

    /// Sleeps until there is a result, or a signal.
    pub(crate) fn wait(&self) -> Option<i32> {
        // SAFETY: The word outlives the call, and C reads it atomically.
        unsafe { c::tm_wait_while(self.0.as_ptr(), PENDING) };
        self.result()
    }
}
