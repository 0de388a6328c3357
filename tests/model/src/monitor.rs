// SPDX-License-Identifier: GPL-2.0

//! The safety properties. They are judged by what really happened, which no engine can know.

use crate::packet::{endpoint, owner, Packet, Side};
use migrate_protocol::wire::Message;
use migrate_protocol::{Endpoint, Path, Token};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    /// A socket is bound to an address from which the peer did not take part in the handshake.
    Hijacked,
    /// An older request overrode a newer one.
    Overridden,
    /// A user was told of a move that the peer had not made.
    FalselyConfirmed,
    /// The connection closed, or became plain TCP.
    Closed,
    /// Nothing more happens, and the ends disagree or data is stuck.
    Deadlock,
    /// The same steps can repeat for ever.
    Cycle,
    /// Handshakes or packets multiply. Each handshake has a new key, so no state repeats.
    Runaway,
}

/// Watches one host.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Monitor {
    peer: Side,
    /// The name of our latest request, and its serial.
    request: Option<(Token, u8)>,
    pub serial: u16,
    /// How many keys our requests have used.
    pub keys: u16,
    /// The serials of the peer's newest requests that we have challenged, and obeyed.
    challenged: u16,
    pub obeyed: u16,
    /// Where the peer has proved to be, sorted.
    proven: Vec<Endpoint>,
}

impl Monitor {
    pub fn new(side: Side) -> Self {
        Self {
            peer: 1 - side,
            request: None,
            serial: 0,
            keys: 0,
            challenged: 0,
            obeyed: 0,
            proven: vec![endpoint(1 - side, 0)],
        }
    }

    fn is_peers(&self, packet: &Packet) -> bool {
        owner(packet.origin.address) == self.peer
    }

    /// Gives `packet` the serial of the request that it belongs to.
    pub fn sending(&mut self, packet: &mut Packet, cause: Option<&Packet>) {
        match packet.segment.message {
            Some(Message::Request { token, number, .. }) => {
                let before = self.request.replace((token, number));
                self.serial += u16::from(before != self.request);
                self.keys += u16::from(before.is_none_or(|(old, _)| old != token));
                packet.serial = self.serial;
            }
            Some(Message::Response { .. }) => packet.serial = self.serial,
            Some(Message::Challenge { .. }) => {
                if let Some(request) = cause.filter(|cause| self.is_peers(cause)) {
                    self.challenged = self.challenged.max(request.serial);
                    packet.serial = request.serial;
                }
            }

            _ => {}
        }
    }

    /// Judges a rebinding to `path`.
    pub fn rebound(&mut self, path: &Path, cause: Option<&Packet>) -> Result<(), Violation> {
        let (packet, newest) = match cause.map(|packet| (packet, &packet.segment.message)) {
            Some((packet, Some(Message::Response { .. }))) => {
                let obeyed = std::mem::replace(&mut self.obeyed, packet.serial);
                (
                    packet,
                    packet.serial >= self.challenged && packet.serial > obeyed,
                )
            }
            Some((packet, Some(Message::Challenge { .. }))) => {
                (packet, packet.serial == self.serial)
            }
            // A move has failed, and the socket goes back.
            _ if self.proven.contains(&path.remote) => return Ok(()),
            _ => return Err(Violation::Hijacked),
        };
        if !self.is_peers(packet) || packet.origin != path.remote {
            return Err(Violation::Hijacked);
        }
        if let Err(index) = self.proven.binary_search(&path.remote) {
            self.proven.insert(index, path.remote);
        }
        newest.then_some(()).ok_or(Violation::Overridden)
    }
}
