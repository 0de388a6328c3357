// SPDX-License-Identifier: GPL-2.0

//! Telling a Migrate SYN from every other packet.

use crate::{field, take};
use std::net::IpAddr;

pub const TCP: u8 = 6;
pub const SYN: u8 = 0x02;
/// FIN, SYN, RST and ACK.
pub const FLAGS: u8 = 0x17;

const MIGRATE: u8 = 16;
const REQUEST_LENGTH: u8 = 19;

/// A Migrate SYN's source address, and its TCP header with options.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Syn {
    source: IpAddr,
    header: Vec<u8>,
}

fn header_length(segment: &[u8]) -> Option<usize> {
    segment.get(12).map(|byte| usize::from(byte >> 4) * 4)
}

fn find_request(mut options: &[u8]) -> Option<()> {
    loop {
        match take(&mut options)? {
            [0] => return None,
            [1] => {}
            [kind] => {
                let [length] = take(&mut options)?;
                options = options.get(usize::from(length.checked_sub(2)?)..)?;
                if (kind, length) == (MIGRATE, REQUEST_LENGTH) {
                    return Some(());
                }
            }
        }
    }
}

/// Whether one host could have this address, away from its own link.
pub fn is_routable(address: IpAddr) -> bool {
    let special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => {
            address.is_unicast_link_local() || address.to_ipv4_mapped().is_some()
        }
    };
    !(special || address.is_unspecified() || address.is_loopback() || address.is_multicast())
}

impl Syn {
    /// `None` unless `header` is exactly a Migrate SYN's.
    pub fn new(source: IpAddr, header: &[u8]) -> Option<Self> {
        find_request(header.get(20..)?)?;
        let fits = header_length(header)? == header.len() && header.get(13)? & FLAGS == SYN;
        (fits && is_routable(source)).then(|| Self {
            source,
            header: header.into(),
        })
    }

    /// Reads an IP packet, and gives its destination too. A Migrate SYN has no payload, and is
    /// neither a fragment nor behind an IPv6 extension header.
    pub fn from_packet(packet: &[u8]) -> Option<(IpAddr, Self)> {
        let number = |offset| {
            field(packet, offset)
                .map(u16::from_be_bytes)
                .map(usize::from)
        };
        let first = packet.first()?;
        let (source, destination, segment) = match first >> 4 {
            4 if first & 15 >= 5 && *packet.get(9)? == TCP && number(6)? & 0x3fff == 0 => (
                field::<4>(packet, 12)?.into(),
                field::<4>(packet, 16)?.into(),
                packet.get(usize::from(first & 15) * 4..number(2)?)?,
            ),
            6 if *packet.get(6)? == TCP => (
                field::<16>(packet, 8)?.into(),
                field::<16>(packet, 24)?.into(),
                packet.get(40..40 + number(4)?)?,
            ),
            _ => return None,
        };
        Some((destination, Self::new(source, segment)?))
    }

    pub fn source(&self) -> IpAddr {
        self.source
    }

    pub fn header(&self) -> &[u8] {
        &self.header
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn header(length: u8) -> Vec<u8> {
        let mut header = vec![1; length.into()];
        header[12..14].copy_from_slice(&[length << 2, SYN]);
        header[21..23].copy_from_slice(&[MIGRATE, REQUEST_LENGTH]);
        header
    }

    #[test]
    fn only_a_migrate_syn_is_one() {
        let ip = [
            0x45, 0, 0, 60, 0, 0, 0x40, 0, 64, TCP, 0, 0, 203, 0, 113, 3, 192, 0, 2, 2,
        ];
        let packet = [&ip[..], &header(40)].concat();
        let (to, syn) = Syn::from_packet(&packet).unwrap();
        assert_eq!(
            (to, syn.source()),
            ([192, 0, 2, 2].into(), [203, 0, 113, 3].into())
        );
        assert_eq!(syn.header(), header(40));
        for (what, at, value) in [
            ("a fragment", 6, 0x20),
            ("UDP", 9, 17),
            ("from a multicast address", 12, 224),
            ("with a payload", 3, 61),
            ("a SYN/ACK", 33, 0x12),
            ("options that have ended", 40, 0),
            ("an offer", 41, 15),
            ("an option of no length", 42, 0),
            ("an option that overruns", 42, 20),
        ] {
            let mut other = [&packet[..], &[0]].concat();
            other[at] = value;
            assert_eq!(Syn::from_packet(&other), None, "{what}");
        }
        assert!((0..packet.len()).all(|length| Syn::from_packet(&packet[..length]).is_none()));
    }
}
