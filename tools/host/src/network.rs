// SPDX-License-Identifier: GPL-2.0

//! Links and their addresses.

use crate::netlink::{malformed, Netlink};
use netlink_packet_core::{NlasIterator, Parseable};
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope,
};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkMessage};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

/// The kinds of link that wrap packets in others. `tun` includes tap.
const TUNNELS: &[&str] = &[
    "tun",
    "wireguard",
    "amneziawg",
    "ovpn",
    "ovpn-dco",
    "xfrm",
    "vti",
    "vti6",
    "ipip",
    "sit",
    "gre",
    "gretap",
    "ip6gre",
    "ip6gretap",
    "ip6tnl",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// The link is administratively up, with or without a carrier.
    pub up: bool,
    /// The link can carry packets.
    pub running: bool,
    pub tunnel: bool,
    /// The link is lo or a dummy, which holds addresses that are reached through other links.
    pub loopback: bool,
    /// The link has the MAC address of a VRRP virtual router, which passes from host to host.
    pub vrrp: bool,
}

impl Link {
    /// A link message has dozens of attributes, and new kernels add more, so only those that are
    /// needed are parsed. Returns `None` for a bridge's message about one of its ports.
    pub(crate) fn parse(payload: &[u8]) -> io::Result<Option<Self>> {
        let header = LinkHeader::parse(payload).map_err(malformed)?;
        if u8::from(header.interface_family) != 0 {
            return Ok(None);
        }
        let text = |value: &[u8]| {
            String::from_utf8_lossy(value)
                .trim_end_matches('\0')
                .to_owned()
        };
        let (mut name, mut kind) = (String::new(), String::new());
        let mut vrrp = false;
        for attribute in NlasIterator::new(&payload[size_of::<libc::ifinfomsg>()..]).flatten() {
            match attribute.kind() {
                libc::IFLA_IFNAME => name = text(attribute.value()),
                // RFC 9568, section 7.3.
                libc::IFLA_ADDRESS => vrrp = matches!(attribute.value(), [0, 0, 0x5e, 0, 1 | 2, _]),
                libc::IFLA_LINKINFO => {
                    let mut nested = NlasIterator::new(attribute.value()).flatten();
                    if let Some(found) = nested.find(|inner| inner.kind() == libc::IFLA_INFO_KIND) {
                        kind = text(found.value());
                    }
                }
                _ => {}
            }
        }
        Ok(Some(Self {
            index: header.index,
            name,
            up: header.flags.contains(LinkFlags::Up),
            running: header
                .flags
                .contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running),
            tunnel: TUNNELS.contains(&kind.as_str()),
            loopback: header.flags.contains(LinkFlags::Loopback) || kind == "dummy",
            vrrp,
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub ip: IpAddr,
    pub prefix: u8,
    pub link: u32,
    /// Duplicate address detection is under way, or has failed.
    pub tentative: bool,
    /// Duplicate address detection has found that another host has the address.
    pub duplicate: bool,
    pub deprecated: bool,
    /// The address never expires.
    pub permanent: bool,
    /// The address is an IPv6 privacy address.
    pub temporary: bool,
    /// The address's scope is wider than its link.
    pub global: bool,
}

/// Whether the address means something only together with its link.
pub fn is_scoped(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local() || ip.is_multicast())
}

/// "IPv4" or "IPv6".
pub fn family(ip: IpAddr) -> &'static str {
    match ip {
        IpAddr::V4(_) => "IPv4",
        IpAddr::V6(_) => "IPv6",
    }
}

impl Address {
    /// Returns `None` for an IPv6 link-local address, since no connection can move to or from one.
    pub(crate) fn parse(payload: &[u8]) -> io::Result<Option<Self>> {
        let AddressMessage {
            header, attributes, ..
        } = AddressMessage::parse(payload).map_err(malformed)?;
        let mut ip = None;
        for attribute in attributes {
            match attribute {
                // On a point-to-point link, `Address` is the other end's.
                AddressAttribute::Local(local) => ip = Some(local),
                AddressAttribute::Address(address) => ip = ip.or(Some(address)),
                _ => {}
            }
        }
        let has = |flag| header.flags.intersects(flag);
        Ok(ip.filter(|ip| !is_scoped(*ip)).map(|ip| Self {
            ip,
            prefix: header.prefix_len,
            link: header.index,
            tentative: has(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed),
            duplicate: has(AddressHeaderFlags::Dadfailed),
            deprecated: has(AddressHeaderFlags::Deprecated),
            permanent: has(AddressHeaderFlags::Permanent),
            // The bit that means "secondary" in IPv4 means "temporary" in IPv6.
            temporary: ip.is_ipv6() && has(AddressHeaderFlags::Secondary),
            global: matches!(header.scope, AddressScope::Universe | AddressScope::Site),
        }))
    }

    /// Whether this is an IPv4 link-local address. Some programs give those a global scope.
    pub fn is_self_assigned(&self) -> bool {
        matches!(self.ip, IpAddr::V4(ip) if ip.is_link_local())
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (self.ip, self.prefix, self.link) == (other.ip, other.prefix, other.link)
    }
}

/// The links and addresses of this network namespace.
#[derive(Default)]
pub struct Network {
    pub links: BTreeMap<u32, Link>,
    pub addresses: Vec<Address>,
}

impl Network {
    pub fn read() -> io::Result<Self> {
        let mut netlink = Netlink::open(NETLINK_ROUTE)?;
        let links = netlink.dump(
            RouteNetlinkMessage::GetLink(LinkMessage::default()),
            Link::parse,
        )?;
        Ok(Self {
            links: links.into_iter().map(|link| (link.index, link)).collect(),
            addresses: netlink.dump(
                RouteNetlinkMessage::GetAddress(AddressMessage::default()),
                Address::parse,
            )?,
        })
    }

    /// Every address, with its link.
    pub fn assigned(&self) -> impl Iterator<Item = (&Address, &Link)> {
        self.addresses
            .iter()
            .filter_map(|address| Some((address, self.links.get(&address.link)?)))
    }

    /// The addresses that could be a source now.
    pub fn usable(&self) -> impl Iterator<Item = (&Address, &Link)> {
        self.assigned()
            .filter(|(address, link)| address.global && !address.tentative && link.running)
    }

    /// The usable addresses of one family: IPv4, or else IPv6.
    pub fn usable_in(&self, ipv4: bool) -> impl Iterator<Item = (&Address, &Link)> {
        self.usable()
            .filter(move |(address, _)| address.ip.is_ipv4() == ipv4)
    }

    pub fn is_usable(&self, ip: IpAddr) -> bool {
        self.usable().any(|(address, _)| address.ip == ip)
    }

    /// The address `ip` and its link. If several links have it, one that works is preferred.
    pub fn find(&self, ip: IpAddr) -> Option<(&Address, &Link)> {
        let same = self.addresses.iter().filter(|address| address.ip == ip);
        same.filter_map(|address| Some((address, self.links.get(&address.link)?)))
            .min_by_key(|(address, link)| (address.tentative, !link.running))
    }
}
