// SPDX-License-Identifier: GPL-2.0

//! What the engine's tests, the fuzzers and the model checker share.
//!
//! A [`Host`] stands for one network namespace of Linux. It has a mock of TCP, which calls a
//! [`Module`] where the patched kernel calls the kernel module. The usual module is [`Engine`],
//! which passes each call to `migrate_protocol::driver`, so the tests run the code that ships.
//! `tests/kselftest/traces` holds the mock to what Linux does.
//!
//! - `host` has the namespace: its settings, its timers, and what happens to an arriving packet.
//! - `socket` has the state of one socket, and `tcp` what TCP does with it.
//! - `module` has the hooks, and `engine` implements them and the engine's traits.
//! - `memory` has the boxes and maps that the engine borrows, and can refuse them.
//! - `journal` records what a host has done, and `cell` helps to hash the rest.
//! - [`sim`] joins two hosts with a network and a clock.

mod cell;
mod engine;
mod host;
mod journal;
mod memory;
mod module;
mod packet;
mod random;
pub mod sim;
mod socket;
mod tcp;

pub use engine::Engine;
pub use host::{key_pair, Config, Host, Namespace, Sockets};
pub use journal::{Entry, Journal};
pub use memory::{count_lent, Memory, Shortage};
pub use module::{Module, Options, Plain, Steered, Stored};
pub use packet::{header, Kind, Packet, Tag};
pub use random::Random;
pub use socket::{End, Socket};
pub use tcp::Locked;

use migrate_protocol::Duration;

pub const fn ms(millis: u64) -> Duration {
    Duration::millis(millis)
}

pub const fn secs(secs: u64) -> Duration {
    Duration::secs(secs)
}
