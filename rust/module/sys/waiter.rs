// SPDX-License-Identifier: GPL-2.0

//! A result that softirq hands to a sleeping process.

use super::{c, to_error};
use core::sync::atomic::{AtomicI32, Ordering};
use kernel::prelude::*;
use migrate_protocol::Errno;

const PENDING: i32 = -1;

/// Holds [`PENDING`], then zero or a positive errno.
pub(crate) struct Waiter(AtomicI32);

impl Waiter {
    pub(crate) fn new() -> Self {
        Self(AtomicI32::new(PENDING))
    }

    pub(crate) fn complete(&self, result: Result<(), Errno>) {
        let word = result.map_or_else(|errno| errno.0.into(), |()| 0);
        self.0.store(word, Ordering::Release);
        // SAFETY: The address only selects a wait queue.
        unsafe { c::tm_wake(self.0.as_ptr()) }
    }

    /// Sleeps until there is a result, or a signal comes.
    pub(crate) fn wait(&self) -> Result {
        // SAFETY: The word outlives the call, and C reads it atomically.
        unsafe { c::tm_wait_while(self.0.as_ptr(), PENDING) };
        match self.0.load(Ordering::Acquire) {
            PENDING => Err(EINTR),
            0 => Ok(()),
            errno => Err(to_error(Errno(errno as u16))),
        }
    }
}
