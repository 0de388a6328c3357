// SPDX-License-Identifier: GPL-2.0

//! TCP connection migration. `module` runs the engine on the kernel's sockets, and `proc`, which
//! builds on it, is the interface for users. This file only registers the two.

#![deny(unsafe_code)]
// Clippy knows the kernel's oldest rustc, and Cargo.toml asks for a newer one.
#![allow(clippy::incompatible_msrv)]
// A panic is a BUG().
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod module;
#[path = "../proc/mod.rs"]
mod proc;

use kernel::prelude::*;
use module::{pool, sys};

module! {
    type: TcpMigrate,
    name: "tcp_migrate",
    description: "TCP connection migration",
    license: "GPL",
}

struct TcpMigrate {
    _registration: sys::Registration,
}

impl kernel::Module for TcpMigrate {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        sys::wait_for_random()?;
        pool::prime();
        let registration = sys::Registration::new::<proc::Interface>()?;
        pool::schedule();
        Ok(Self {
            _registration: registration,
        })
    }
}
