// SPDX-License-Identifier: GPL-2.0

//! What the experiments are built from.

pub mod clock;
mod host;
mod meter;
pub mod mptcp;
pub mod network;
mod quic;
mod socket;
pub mod tap;
mod transfer;

pub use host::Host;
pub use meter::Meter;
pub use network::Network;
pub use socket::{Listener, Pair};
pub use transfer::{Direction, Transfer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contender {
    /// The same kernel with `net.migrate.enabled=0`.
    Tcp,
    Mptcp,
    Quic,
    Migrate,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Mptcp => "mptcp",
            Self::Quic => "quic",
            Self::Migrate => "migrate",
        }
    }
}
