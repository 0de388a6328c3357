// SPDX-License-Identifier: GPL-2.0

//! What the sysctls and a socket's own options come to together.

use crate::sys::{Locked, Net, Settings};
use migrate_protocol::{Curve, Duration, Fallback, Policy};

// A socket's fields start as zero, which therefore means "as the sysctl says".
pub(super) const MODE_DEFAULT: u8 = 0;
pub(super) const MODE_ON: u8 = 1;
pub(super) const MODE_OFF: u8 = 2;

/// Whether any socket of the namespace may use migration.
pub(crate) fn is_on(net: Net<'_>) -> bool {
    net.sysctls().enabled != 0
}

pub(crate) fn policy(net: Net<'_>, mode: u8) -> Policy {
    let sysctls = net.sysctls();
    Policy {
        enabled: matches!(
            (sysctls.enabled, mode),
            (1, MODE_ON) | (2, MODE_ON | MODE_DEFAULT)
        ),
        curve: Curve::from_number(sysctls.curve as u8).unwrap_or(Curve::P256),
        allow_insecure: sysctls.allow_insecure != 0,
    }
}

/// The socket's field holds one more than its own number of seconds.
pub(super) fn wait_seconds(net: Net<'_>, settings: Settings) -> u32 {
    settings
        .wait
        .checked_sub(1)
        .unwrap_or_else(|| net.sysctls().wait_timeout as u32)
}

pub(crate) fn wait(net: Net<'_>, settings: Settings) -> Duration {
    Duration::secs(wait_seconds(net, settings).into())
}

/// Records why the socket is plain TCP.
pub(crate) fn set_cause(sock: &mut Locked<'_>, cause: Option<Fallback>) {
    sock.change_settings(|settings| settings.cause = cause.map_or(0, |cause| cause as u8));
}
