// SPDX-License-Identifier: GPL-2.0

//! Our two lines of `/proc/net/netstat`, where `nstat` finds them.

use crate::module::sys::Net;
use core::fmt::{self, Write};
use migrate_protocol::Counter;

const PREFIX: &str = "MigrateExt:";

pub(super) fn show(net: Net<'_>, out: &mut impl Write) -> fmt::Result {
    out.write_str(PREFIX)?;
    for name in Counter::NAMES {
        write!(out, " {name}")?;
    }
    write!(out, "\n{PREFIX}")?;
    for index in 0..Counter::NAMES.len() {
        write!(out, " {}", net.counted(index))?;
    }
    out.write_str("\n")
}
