// SPDX-License-Identifier: GPL-2.0

//! Addresses and 4-tuples, and how people write them.

use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// An IPv6 address, or an IPv4 address in its IPv4-mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub [u8; 16]);

/// The other addresses at which one end can be reached, best first.
pub type Addresses = arrayvec::ArrayVec<Address, 4>;

/// An address and a port: one end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SocketAddress {
    /// Its address.
    pub address: Address,
    /// Its port.
    pub port: u16,
}

/// The addresses and ports of a connection, as this host sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FourTuple {
    /// Our end.
    pub local: SocketAddress,
    /// The peer's end.
    pub remote: SocketAddress,
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        Self(match ip {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        })
    }
}

impl From<SocketAddr> for SocketAddress {
    fn from(socket: SocketAddr) -> Self {
        Self {
            address: socket.ip().into(),
            port: socket.port(),
        }
    }
}

impl Address {
    /// Reads one address. White space and one pair of brackets may surround it.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = text.trim_ascii();
        let text = match text {
            [b'[', inner @ .., b']'] => inner.trim_ascii(),
            _ => text,
        };
        let ip: IpAddr = core::str::from_utf8(text).ok()?.parse().ok()?;
        Some(ip.into())
    }

    /// The address in the family that it has on the wire.
    pub fn ip(self) -> IpAddr {
        Ipv6Addr::from(self.0).to_canonical()
    }

    /// Whether a peer on another host could send to it.
    pub fn is_unicast(self) -> bool {
        let ip = self.ip();
        !(ip.is_unspecified() || ip.is_multicast() || ip.is_loopback() || ip == Ipv4Addr::BROADCAST)
    }

    /// Whether an end whose address is `present` may give this address to its peer as another
    /// way to reach it. A link-local address may not, since it means another host on the peer's link.
    pub fn may_stand_for(self, present: Self) -> bool {
        self.is_unicast() && !self.is_link_local() && self.has_family_of(present)
    }

    pub(crate) fn has_family_of(self, other: Self) -> bool {
        self.ip().is_ipv4() == other.ip().is_ipv4()
    }

    /// Whether it has a meaning only on one link.
    pub fn is_link_local(self) -> bool {
        match self.ip() {
            IpAddr::V4(ip) => ip.is_link_local(),
            IpAddr::V6(ip) => ip.is_unicast_link_local(),
        }
    }
}

impl SocketAddress {
    /// The same port at another address.
    pub fn at(self, address: Address) -> Self {
        Self { address, ..self }
    }
}

impl FourTuple {
    /// Reads what [`fmt::Display`] writes.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (local, remote) = core::str::from_utf8(text).ok()?.split_once("->")?;
        Some(Self {
            local: local.parse::<SocketAddr>().ok()?.into(),
            remote: remote.parse::<SocketAddr>().ok()?.into(),
        })
    }

    /// The same 4-tuple, as the peer sees it when no NAT lies between.
    pub fn reversed(self) -> Self {
        Self {
            local: self.remote,
            remote: self.local,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ip().fmt(f)
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.address.ip(), self.port).fmt(f)
    }
}

impl fmt::Display for FourTuple {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}->{}", self.local, self.remote)
    }
}
