// SPDX-License-Identifier: GPL-2.0

//! What the experiments are built from.

pub mod clock;
mod headroom;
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
    /// MPTCP whose new subflow carries nothing until both ends know what the old one lost.
    MptcpCareful,
    Quic,
    Migrate,
}

impl Contender {
    pub fn is_mptcp(self) -> bool {
        matches!(self, Self::Mptcp | Self::MptcpCareful)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Mptcp => "mptcp",
            Self::MptcpCareful => "mptcp careful",
            Self::Quic => "quic",
            Self::Migrate => "migrate",
        }
    }
}
