// SPDX-License-Identifier: GPL-2.0

//! The redirection cache's messages and rules, without I/O or a clock.
//! `Documentation/redirect.rst` specifies them.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), deny(clippy::indexing_slicing, clippy::unwrap_used))]

pub mod cache;
pub mod key;
pub mod message;
pub mod neighbour;
pub mod syn;

use std::net::IpAddr;

/// The cache's UDP port, unless it is configured to have another.
pub const PORT: u16 = 15160;

/// An address in 16 bytes, IPv4 in its IPv4-mapped form.
fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

/// Splits the first bytes off.
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

/// The bytes at `offset`.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    take(&mut bytes.get(offset..)?)
}
