// SPDX-License-Identifier: GPL-2.0

//! What `migrated` and `migratectl` both need to know about the host.

#![deny(clippy::undocumented_unsafe_blocks)]

mod channel;
pub mod diagnosis;
pub mod monitor;
pub mod network;
pub mod report;
pub mod routes;
pub mod selector;
pub mod sockets;
pub mod sysctl;
pub mod text;
