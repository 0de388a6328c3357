// SPDX-License-Identifier: GPL-2.0

//! The TCP connection migration protocol, as `Documentation/protocol.rst` specifies it.
//!
//! Nothing here allocates, reads a clock or does I/O. A host keeps one [`Connection`] for each
//! socket, gives it [`Event`]s with the time, and carries out the [`Action`]s that come back.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]
// In the kernel a panic is a BUG().
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

mod address;
mod command;
mod connection;
mod counter;
mod curve;
mod event;
mod graveyard;
mod key;
mod offer;
mod outcome;
mod pool;
mod steer;
mod time;
pub mod wire;

pub use address::{Address, Addresses, Endpoint, Path};
pub use command::Command;
pub use connection::{Connection, Extras, Gate, Resting, State, Status};
pub use counter::{Counter, Counters, Topic};
pub use curve::{Agreement, Curve, KeyPair};
pub use event::{
    Action, Context, Event, Incoming, Outgoing, Output, Rebinding, Restart, Tcp, Verdict,
};
pub use graveyard::Graveyard;
pub use key::{prefix, HostSecret, Key, Role, Sequences, Token};
pub use offer::{Answer, Obstacles, Policy, SynOption};
pub use outcome::{Error, Fallback};
pub use pool::Pool;
pub use steer::{may_steer, steer, Directory, Found, Route, Routes, Steer};
pub use time::{Duration, Instant};
