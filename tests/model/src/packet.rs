// SPDX-License-Identifier: GPL-2.0

//! The model's addresses, and the packets between them.

use migrate_protocol::wire::{Message, Segment, ACK, RST, SYN};
use migrate_protocol::{Address, Endpoint, Path};
use std::fmt;
use std::net::IpAddr;

/// Who owns a block of addresses: the two hosts, then the third party.
pub type Side = usize;

pub const CLIENT: Side = 0;
pub const SERVER: Side = 1;
pub const THIRD: Side = 2;
pub const SIDES: [Side; 2] = [CLIENT, SERVER];
pub const NAMES: [&str; 3] = ["client", "server", "third party"];

/// Which of its addresses a host uses, from 0.
pub type Place = u8;

pub fn address(side: Side, place: Place) -> Address {
    IpAddr::from([10, 0, side as u8, place + 1]).into()
}

pub fn owner(address: Address) -> Side {
    address.0[14].into()
}

pub fn place(address: Address) -> Place {
    address.0[15] - 1
}

pub fn endpoint(side: Side, place: Place) -> Endpoint {
    Endpoint {
        address: address(side, place),
        port: 1000 * (side as u16 + 1),
    }
}

/// `c1` is the client's first address, and `c1'` the same with its other port.
pub fn name(endpoint: Endpoint) -> String {
    let letter = ["c", "s", "x"][owner(endpoint.address)];
    let prime = ["", "'"][usize::from(endpoint.port & 1)];
    format!("{letter}{}{prime}", place(endpoint.address) + 1)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Packet {
    pub from: Endpoint,
    pub to: Endpoint,
    pub segment: Segment,
    /// How many bytes of data follow.
    pub len: u32,
    /// Where it was really sent from. No engine sees this field or the next.
    pub origin: Endpoint,
    /// Which of the mover's requests it belongs to, on a count that never wraps.
    pub serial: u16,
}

/// What becomes of a packet that was held or copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Replay {
    Unchanged,
    /// The third party gives its own address as the source.
    Claimed,
    /// It goes back to its author.
    Reflected,
}

impl Packet {
    pub fn new(from: Endpoint, to: Endpoint, segment: Segment) -> Self {
        Self {
            from,
            to,
            segment,
            len: 0,
            origin: from,
            serial: 0,
        }
    }

    /// Its path, as the receiver sees it.
    pub fn arrival(&self) -> Path {
        Path {
            local: self.to,
            remote: self.from,
        }
    }

    pub fn replayed(&self, how: Replay) -> Self {
        let (from, to) = match how {
            Replay::Unchanged => (self.from, self.to),
            Replay::Claimed => (endpoint(THIRD, 0), self.to),
            Replay::Reflected => (self.to, self.from),
        };
        Self {
            from,
            to,
            ..self.clone()
        }
    }

    /// What a host without a socket for it answers.
    pub fn refusal(&self) -> Option<Self> {
        let segment = &self.segment;
        let (flags, seq, ack) = if segment.has(ACK) {
            (RST, segment.ack, 0)
        } else {
            (RST | ACK, 0, segment.seq + u32::from(segment.has(SYN)))
        };
        let reset = Segment {
            flags,
            seq,
            ack,
            ..Segment::default()
        };
        (!segment.has(RST)).then(|| Self::new(self.to, self.from, reset))
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.segment.message {
            _ if self.segment.has(RST) => write!(f, "RST"),
            Some(Message::Request { number, .. }) => write!(f, "Request {number}"),
            Some(Message::Challenge { number, .. }) => write!(f, "Challenge {number}"),
            Some(Message::Response { number, .. }) => write!(f, "Response {number}"),
            Some(Message::Confirm { number, .. }) => write!(f, "Confirm {number}"),
            Some(Message::Invite { number, .. }) => write!(f, "Invite {number}"),
            Some(other) => {
                let text = format!("{other:?}");
                f.write_str(text.split([' ', '(']).next().unwrap_or_default())
            }
            None if self.len > 0 => write!(f, "data"),
            None => write!(f, "ACK"),
        }?;
        write!(f, " {}>{}", name(self.from), name(self.to))
    }
}
