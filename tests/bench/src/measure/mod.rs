// SPDX-License-Identifier: GPL-2.0

//! The experiments. Documentation/performance.rst gives each one's method.

pub mod cost;
pub mod crowd;
pub mod fastpath;
pub mod handoff;
pub mod key;
pub mod memory;
pub mod tcp_migrate;
pub mod tcp_r;
