// SPDX-License-Identifier: GPL-2.0

//! The time of day of an event, which the kernel stamps with the time since boot.

use nix::time::ClockId;
use std::time::Duration;

#[derive(Default)]
pub struct Clock {
    /// The time of day at boot.
    pub booted: Duration,
}

impl Clock {
    /// Returns the time of day, and corrects `booted` if someone has set the clock.
    pub fn read(&mut self) -> nix::Result<Duration> {
        let before = ClockId::CLOCK_BOOTTIME.now()?.into();
        let now = ClockId::CLOCK_REALTIME.now()?.into();
        self.adjust(before, now, ClockId::CLOCK_BOOTTIME.now()?.into());
        Ok(now)
    }

    /// `before` and `after` are the times since boot around the reading `now`. If the process was
    /// preempted between them, they give only a range for `booted`. Changing `booted` would shift
    /// later events against earlier ones, so it changes only if it lies outside that range.
    fn adjust(&mut self, before: Duration, now: Duration, after: Duration) {
        let (earliest, latest) = (now.saturating_sub(after), now.saturating_sub(before));
        self.booted = self.booted.clamp(earliest, latest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_clock_that_is_set_but_not_a_delay() {
        let mut clock = Clock::default();
        for (readings, booted) in [
            ([10, 1010, 10], 1000),
            ([20, 1020, 90], 1000),
            ([100, 1170, 170], 1000),
            ([200, 5200, 200], 5000),
            ([300, 800, 300], 500),
            ([400, 7, 400], 0),
        ] {
            let [before, now, after] = readings.map(Duration::from_secs);
            clock.adjust(before, now, after);
            assert_eq!(clock.booted.as_secs(), booted);
        }
    }
}
