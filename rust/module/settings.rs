// SPDX-License-Identifier: GPL-2.0

//! Combining the sysctls with a socket's own options.

use super::sys::c;
use migrate_protocol::{Curve, Policy};

// The values of `Settings::mode`. A socket's fields start as zero, so zero follows the sysctl.
pub(crate) const MODE_DEFAULT: u8 = 0;
pub(crate) const MODE_ON: u8 = 1;
pub(crate) const MODE_OFF: u8 = 2;

/// What a socket keeps even when it is plain TCP. A listener's sockets inherit it.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// One more than the seconds of `TCP_MIGRATE_WAIT`, or zero to follow the sysctl.
    pub(crate) wait: u32,
    /// What `TCP_MIGRATE_ENABLE` says.
    pub(crate) mode: u8,
    /// The number of the reason why it is plain TCP, or zero.
    pub(crate) cause: u8,
}

pub(crate) fn policy(sysctls: &c::tm_sysctls, mode: u8) -> Policy {
    Policy {
        enabled: matches!(
            (sysctls.enabled, mode),
            (1, MODE_ON) | (2, MODE_ON | MODE_DEFAULT)
        ),
        curve: Curve::from_number(sysctls.curve as u8).unwrap_or(Curve::P256),
        allow_insecure: sysctls.allow_insecure != 0,
    }
}

pub(crate) fn wait_seconds(sysctls: &c::tm_sysctls, settings: Settings) -> u32 {
    let own = settings.wait.checked_sub(1);
    own.unwrap_or(sysctls.wait_timeout as u32)
}
