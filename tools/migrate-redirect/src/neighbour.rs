// SPDX-License-Identifier: GPL-2.0

//! The Ethernet frames of ARP (RFC 826) and neighbour discovery (RFC 4861), for standing in for an
//! address.

use crate::field;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub type Mac = [u8; 6];

pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const ICMPV6: u8 = 58;
pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;

/// How an ARP packet for IPv4 over Ethernet begins, up to the high byte of its operation.
const ARP_START: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// What another host's frame says.
#[derive(Debug, PartialEq, Eq)]
pub struct Heard {
    pub sender: Mac,
    /// The address that the sender has, or is about to take.
    pub owns: IpAddr,
    /// The address whose owner is to answer.
    pub seeks: Option<IpAddr>,
}

impl Heard {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (source, target, asks): (IpAddr, IpAddr, _) =
            match u16::from_be_bytes(field(frame, 12)?) {
                ARP if field(frame, 14)? == ARP_START => (
                    field::<4>(frame, 28)?.into(),
                    field::<4>(frame, 38)?.into(),
                    field(frame, 21)? == [1],
                ),
                IPV6 if field(frame, 20)? == [ICMPV6, 255] => {
                    let target = field::<16>(frame, 62)?.into();
                    match field(frame, 54)? {
                        [SOLICITATION, 0] => (field::<16>(frame, 22)?.into(), target, true),
                        [ADVERTISEMENT, 0] => (target, target, false),
                        _ => return None,
                    }
                }
                _ => return None,
            };
        // A request without a source address is duplicate address detection. An answer would
        // keep the sender from taking the address.
        let owns = if source.is_unspecified() {
            target
        } else {
            source
        };
        Some(Self {
            sender: field(frame, 6)?,
            owns,
            seeks: Some(target).filter(|target| asks && *target != owns),
        })
    }
}

/// The group that questions about `address` go to.
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    (0xff02 << 112 | 0x1_ff00_0000 | address.to_bits() & 0xff_ffff).into()
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let (words, _) = bytes.as_chunks();
    let sum: u32 = words
        .iter()
        .map(|word| u32::from(u16::from_be_bytes(*word)))
        .sum();
    let folded = (sum >> 16) + (sum & 0xffff);
    (!((folded + (folded >> 16)) as u16)).to_be_bytes()
}

fn arp(own: Mac, address: Ipv4Addr, asker: Option<(Mac, Ipv4Addr)>) -> Vec<u8> {
    let (to, operation, target) = match asker {
        Some(asker) => (asker.0, 2, asker),
        None => ([0xff; 6], 1, ([0; 6], address)),
    };
    let ethernet = [&to[..], &own, &ARP.to_be_bytes()].concat();
    let addresses = [&own[..], &address.octets(), &target.0, &target.1.octets()].concat();
    [&ethernet[..], &ARP_START, &[operation], &addresses].concat()
}

fn advertisement(own: Mac, address: Ipv6Addr, asker: Option<(Mac, Ipv6Addr)>) -> Vec<u8> {
    const LENGTH: u8 = 32;
    const SOLICITED: u8 = 0x40;
    const OVERRIDE: u8 = 0x20;

    let (to, destination) = asker.unwrap_or(([0x33, 0x33, 0, 0, 0, 1], ALL_NODES));
    let flags = asker.map_or(OVERRIDE, |_| SOLICITED | OVERRIDE);
    let ends = [address.octets(), destination.octets()].concat();
    let body = [&[flags, 0, 0, 0][..], &address.octets(), &[2, 1], &own].concat();
    let sum = checksum(&[&ends[..], &[0, LENGTH, 0, ICMPV6, ADVERTISEMENT, 0], &body].concat());
    let ethernet = [&to[..], &own, &IPV6.to_be_bytes()].concat();
    let ip = [0x60, 0, 0, 0, 0, LENGTH, ICMPV6, 255];
    [&ethernet[..], &ip, &ends, &[ADVERTISEMENT, 0], &sum, &body].concat()
}

/// A frame that says that `address` is at `own`: to the host that asked, or else to all.
pub fn claim(own: Mac, address: IpAddr, asker: Option<&Heard>) -> Vec<u8> {
    match (address, asker.map(|asker| (asker.sender, asker.owns))) {
        (IpAddr::V4(address), Some((mac, IpAddr::V4(ip)))) => arp(own, address, Some((mac, ip))),
        (IpAddr::V4(address), _) => arp(own, address, None),
        (IpAddr::V6(address), Some((mac, IpAddr::V6(ip)))) => {
            advertisement(own, address, Some((mac, ip)))
        }
        (IpAddr::V6(address), _) => advertisement(own, address, None),
    }
}

#[test]
fn a_claim_is_heard_as_one() {
    for address in ["192.0.2.2", "2001:db8::2"] {
        let owns = address.parse().unwrap();
        let frame = claim([2; 6], owns, None);
        let heard = Heard {
            sender: [2; 6],
            owns,
            seeks: None,
        };
        assert_eq!(Heard::parse(&frame), Some(heard));
        assert!((0..42).all(|length| Heard::parse(&frame[..length]).is_none()));
    }
}
