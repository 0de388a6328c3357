// SPDX-License-Identifier: GPL-2.0

//! Notices when the clock is set or the machine resumes from suspend, without polling.

use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{self, clock_gettime};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

/// The descriptor becomes readable when the wall clock jumps, as it does on every resume.
pub struct Clock {
    timer: TimerFd,
    slept: Duration,
}

fn time_asleep() -> io::Result<Duration> {
    let awake = Duration::from(clock_gettime(time::ClockId::CLOCK_MONOTONIC)?);
    Ok(Duration::from(clock_gettime(time::ClockId::CLOCK_BOOTTIME)?).saturating_sub(awake))
}

impl Clock {
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            ClockId::CLOCK_REALTIME,
            TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK,
        )?;
        let clock = Self {
            timer,
            slept: time_asleep()?,
        };
        clock.arm()?;
        Ok(clock)
    }

    fn arm(&self) -> io::Result<()> {
        let never = Expiration::OneShot(TimeSpec::new(i64::MAX as _, 0));
        let flags =
            TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
        match self.timer.set(never, flags) {
            // ECANCELED reports the jump that has just happened, and the timer is set all the same.
            Ok(()) | Err(nix::Error::ECANCELED) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Takes note of a jump, and returns whether it was a resume.
    pub fn acknowledge(&mut self) -> io::Result<bool> {
        self.arm()?;
        let before = std::mem::replace(&mut self.slept, time_asleep()?);
        Ok(self.slept > before + Duration::from_millis(500))
    }
}

impl AsFd for Clock {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
