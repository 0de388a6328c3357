// SPDX-License-Identifier: GPL-2.0

//! Two broken protocols, which the checker must reject.
//!
//! Each leaves one message out. The host makes that message up and gives it to its own engine,
//! which it can do because K is zero on curve 0.

use crate::host::SEQUENCES;
use crate::packet::{Packet, Side};
use hmac::{Hmac, Mac};
use migrate_protocol::wire::{Message, Segment, ACK};
use migrate_protocol::{Key, Tcp, Token};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mutant {
    /// Data that arrives at the new address confirms a move, as in TCP Migrate.
    ImplicitAck,
    /// A valid request is enough to rebind.
    NoChallenge,
}

const RESPONSE: u8 = 2;
const CONFIRM: u8 = 3;
const RATCHET: u8 = 6;

/// MAC(label, role, x) of `Documentation/protocol.rst`.
fn mac(key: &Key, label: u8, role: Side, x: &[&[u8]]) -> Vec<u8> {
    let mut mac = Hmac::<sha1::Sha1>::new_from_slice(&key.0).unwrap();
    mac.update(&[label, role as u8]);
    mac.update(&SEQUENCES.active.to_be_bytes());
    mac.update(&SEQUENCES.passive.to_be_bytes());
    mac.update(&x.concat());
    mac.finalize().into_bytes().to_vec()
}

/// The proof of a message from `sender`, under the key of `mover` that has `token`.
fn proof(mover: Side, token: Token, label: u8, sender: Side, x: &[&[u8]]) -> [u8; 8] {
    let next = |key: &Key| {
        let halves = [0, 1].map(|half| mac(key, RATCHET, mover, &[&[half]]));
        Some(Key(halves.concat()[..32].try_into().unwrap()))
    };
    let key = std::iter::successors(Some(Key::default()), next)
        .take(100)
        .find(|key| key.token(SEQUENCES) == token)
        .expect("the ratchet is as specified");
    mac(&key, label, sender, x)[..8].try_into().unwrap()
}

/// What arrives like `model`, in the window of `tcp`, with `message`.
fn forge(model: &Packet, tcp: &Tcp, message: Message) -> Packet {
    let segment = Segment {
        flags: ACK,
        seq: tcp.rcv_nxt,
        ack: tcp.snd_una,
        message: Some(message),
        ..Segment::default()
    };
    Packet {
        segment,
        ..model.clone()
    }
}

/// The message that answers `reply`, which the host at `side` has just sent because of `cause`.
pub fn answer(side: Side, tcp: &Tcp, cause: &Packet, reply: &Packet) -> Option<Packet> {
    let peer = 1 - side;
    let message = match (
        cause.segment.message.clone()?,
        reply.segment.message.clone()?,
    ) {
        (Message::Request { token, .. }, Message::Challenge { number, nonce, .. }) => {
            let mss = reply.segment.mss;
            let x: [&[u8]; 3] = [&[number], &nonce, &mss.to_be_bytes()];
            Message::Response {
                number,
                token,
                mss,
                proof: proof(peer, token, RESPONSE, peer, &x),
            }
        }
        (Message::Challenge { nonce, .. }, Message::Response { number, token, .. }) => {
            Message::Confirm {
                number,
                proof: proof(side, token, CONFIRM, peer, &[&[number], &nonce]),
            }
        }
        _ => return None,
    };
    Some(forge(cause, tcp, message))
}
