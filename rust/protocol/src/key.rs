// SPDX-License-Identifier: GPL-2.0

//! The connection key, and every hash that is made from it.

use crate::bytes::prefix;
use crate::wire::Entry;
use crate::{Address, FourTuple, Isns, RequestNumber, SeqNumber};
use core::hash::{Hash, Hasher};
use hmac::{Hmac, Mac};
use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;
use zeroize::Zeroize;

/// Which end opened the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// It sent the first SYN.
    Active = 0,
    /// It listened.
    Passive = 1,
}

impl Role {
    /// The role of the other end.
    pub fn peer(self) -> Self {
        match self {
            Self::Active => Self::Passive,
            Self::Passive => Self::Active,
        }
    }
}

/// Names a connection in a segment whose 4-tuple does not. It is T in the specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub [u8; 8]);

/// A hash that only a holder of the key can make. `==` takes constant time.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Proof(pub [u8; 8]);

impl PartialEq for Proof {
    fn eq(&self, other: &Self) -> bool {
        let word = |proof: &Self| u64::from_ne_bytes(proof.0);
        word(self).ct_eq(&word(other)).into()
    }
}

impl Hash for Proof {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

/// The bytes of a Challenge that the mover must show it has received.
pub type Nonce = [u8; 6];

/// What a proof vouches for: the fields of one kind of message.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug)]
pub enum Claim {
    Challenge {
        number: RequestNumber,
        seq: SeqNumber,
        ack: SeqNumber,
        received: SeqNumber,
        nonce: Nonce,
    },
    Response {
        number: RequestNumber,
        nonce: Nonce,
        mss: u16,
    },
    Confirm {
        number: RequestNumber,
        nonce: Nonce,
    },
    Pause {
        number: RequestNumber,
    },
    Paused {
        number: RequestNumber,
    },
    List {
        version: u32,
        entry: Entry,
    },
    Listed {
        version: u32,
        have: u8,
    },
    Invite {
        number: RequestNumber,
        address: Address,
    },
    /// The sender of a Challenge has this address. The first two bytes of the proof end its nonce.
    Place {
        number: RequestNumber,
        address: Address,
    },
}

/// Goes into each keyed hash, so that one made for one purpose is useless for another.
#[derive(Clone, Copy)]
enum Label {
    Challenge = 1,
    Response = 2,
    Confirm = 3,
    Pause = 4,
    Paused = 5,
    Ratchet = 6,
    List = 7,
    Listed = 8,
    Invite = 9,
    Place = 10,
}

/// The key that the two ends agreed on (K), or a later key of the ratchet. Wiped when dropped.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 32]);

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl Key {
    #[inline(always)]
    fn hash(&self, isns: Isns, tail: &[u8]) -> [u8; 8] {
        let mut hash = Sha1::new();
        hash.update(isns.active.bytes());
        hash.update(isns.passive.bytes());
        hash.update(self.0);
        hash.update(tail);
        prefix(hash.finalize())
    }

    /// The token that names the connection while this key is in use.
    pub fn token(&self, isns: Isns) -> Token {
        Token(self.hash(isns, &[]))
    }

    /// The proof in a Request (R), whose SYN has the sequence number `seq`.
    pub fn request(&self, isns: Isns, seq: SeqNumber, number: RequestNumber) -> Proof {
        let [a, b, c, d] = seq.bytes();
        Proof(self.hash(isns, &[a, b, c, d, number.0]))
    }

    fn hmac<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 20] {
        // HMAC pads its key with zeros to a block, and this constructor cannot fail.
        let mut mac = <Hmac<Sha1> as Mac>::new(&prefix::<64>(self.0).into());
        parts.into_iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    fn mac(&self, isns: Isns, label: Label, role: Role, fields: &[&[u8]]) -> [u8; 20] {
        let head: [&[u8]; 3] = [
            &[label as u8, role as u8],
            &isns.active.bytes(),
            &isns.passive.bytes(),
        ];
        self.hmac(head.into_iter().chain(fields.iter().copied()))
    }

    /// The proof that `sender` puts in any message other than a Request.
    pub fn proof(&self, isns: Isns, sender: Role, claim: &Claim) -> Proof {
        let of = |label, fields: &[&[u8]]| Proof(prefix(self.mac(isns, label, sender, fields)));
        match claim {
            Claim::Challenge {
                number,
                seq,
                ack,
                received,
                nonce,
            } => {
                let [seq, ack, received] = [seq, ack, received].map(|seq| seq.bytes());
                of(
                    Label::Challenge,
                    &[&[number.0], &seq, &ack, &received, nonce],
                )
            }
            Claim::Response { number, nonce, mss } => {
                of(Label::Response, &[&[number.0], nonce, &mss.to_be_bytes()])
            }
            Claim::Confirm { number, nonce } => of(Label::Confirm, &[&[number.0], nonce]),
            Claim::Pause { number } => of(Label::Pause, &[&[number.0]]),
            Claim::Paused { number } => of(Label::Paused, &[&[number.0]]),
            Claim::List { version, entry } => of(
                Label::List,
                &[&version.to_be_bytes(), &[entry.code()], &entry.address.0],
            ),
            Claim::Listed { version, have } => {
                of(Label::Listed, &[&version.to_be_bytes(), &[*have]])
            }
            Claim::Invite { number, address } => of(Label::Invite, &[&[number.0], &address.0]),
            Claim::Place { number, address } => of(Label::Place, &[&[number.0], &address.0]),
        }
    }

    /// The key that follows this one for the moves of `mover`.
    pub fn ratchet(&self, isns: Isns, mover: Role) -> Self {
        let half = |index: u8| self.mac(isns, Label::Ratchet, mover, &[&[index]]);
        Self(prefix(half(0).into_iter().chain(half(1))))
    }
}

/// Random bytes that no peer learns, from which a host makes the nonces of its Challenges.
pub struct HostSecret(pub Key);

impl HostSecret {
    /// The unpredictable start of the nonce for one Request on one 4-tuple. The host computes it
    /// again to check the Response, so it can challenge any number of addresses without memory.
    pub(crate) fn nonce(&self, token: Token, number: RequestNumber, tuple: &FourTuple) -> [u8; 4] {
        let FourTuple { local, remote } = tuple;
        let parts: [&[u8]; 6] = [
            &token.0,
            &[number.0],
            &local.address.0,
            &local.port.to_be_bytes(),
            &remote.address.0,
            &remote.port.to_be_bytes(),
        ];
        prefix(self.0.hmac(parts))
    }
}
