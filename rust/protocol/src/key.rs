// SPDX-License-Identifier: GPL-2.0

//! The connection key, and every hash that is made from it.

use crate::{Address, Path};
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
    pub(crate) fn peer(self) -> Self {
        match self {
            Self::Active => Self::Passive,
            Self::Passive => Self::Active,
        }
    }
}

/// The initial sequence numbers, Ni and Nj.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sequences {
    /// The active opener's.
    pub active: u32,
    /// The passive opener's.
    pub passive: u32,
}

/// T, which names a connection in a Migrate SYN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub [u8; 8]);

/// A hash that only a holder of the key can make.
pub(crate) type Proof = [u8; 8];

/// What a challenge asks the mover to prove that it received.
pub(crate) type Nonce = [u8; 6];

/// K, or one of its successors. Wiped when dropped.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 32]);

/// Random bytes that no peer learns, from which a host makes its challenges.
pub struct HostSecret(pub Key);

/// What a keyed hash is for, so that none can stand in for another.
#[derive(Clone, Copy)]
pub(crate) enum Label {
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

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// The first `N` of `bytes`, padded with zeros.
pub fn prefix<const N: usize>(bytes: impl IntoIterator<Item = u8>) -> [u8; N] {
    let mut first = [0; N];
    first
        .iter_mut()
        .zip(bytes)
        .for_each(|(to, from)| *to = from);
    first
}

/// Compares in constant time.
pub(crate) fn proves(got: &Proof, expected: &Proof) -> bool {
    got.ct_eq(expected).into()
}

impl Key {
    #[inline(always)]
    fn hash(&self, sequences: Sequences, tail: &[u8]) -> [u8; 8] {
        let mut hash = Sha1::new();
        hash.update(sequences.active.to_be_bytes());
        hash.update(sequences.passive.to_be_bytes());
        hash.update(self.0);
        hash.update(tail);
        prefix(hash.finalize())
    }

    /// T.
    pub fn token(&self, sequences: Sequences) -> Token {
        Token(self.hash(sequences, &[]))
    }

    /// R, for a Migrate SYN with that sequence number and request number.
    pub fn request(&self, sequences: Sequences, seq: u32, number: u8) -> [u8; 8] {
        let [a, b, c, d] = seq.to_be_bytes();
        self.hash(sequences, &[a, b, c, d, number])
    }

    fn hmac<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 20] {
        // HMAC pads its key with zeros to a block, and this constructor cannot fail.
        let mut mac = <Hmac<Sha1> as Mac>::new(&prefix::<64>(self.0).into());
        parts.into_iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    fn labelled(
        &self,
        sequences: Sequences,
        label: Label,
        role: Role,
        fields: &[&[u8]],
    ) -> [u8; 20] {
        let head: [&[u8]; 3] = [
            &[label as u8, role as u8],
            &sequences.active.to_be_bytes(),
            &sequences.passive.to_be_bytes(),
        ];
        self.hmac(head.into_iter().chain(fields.iter().copied()))
    }

    /// The proof that `sender` puts in a message.
    pub(crate) fn proof(
        &self,
        sequences: Sequences,
        label: Label,
        sender: Role,
        fields: &[&[u8]],
    ) -> Proof {
        prefix(self.labelled(sequences, label, sender, fields))
    }

    /// `nonce`, with its last two bytes saying which address its sender has.
    pub(crate) fn place(
        &self,
        sequences: Sequences,
        sender: Role,
        number: u8,
        address: Address,
        nonce: Nonce,
    ) -> Nonce {
        let [a, b, c, d, ..] = nonce;
        let [e, f, ..] = self.proof(sequences, Label::Place, sender, &[&[number], &address.0]);
        [a, b, c, d, e, f]
    }

    /// The key that follows this one for the moves of `mover`.
    pub(crate) fn ratchet(&self, sequences: Sequences, mover: Role) -> Self {
        let half = |index: u8| self.labelled(sequences, Label::Ratchet, mover, &[&[index]]);
        Self(prefix(half(0).into_iter().chain(half(1))))
    }
}

impl HostSecret {
    /// The challenge for one request on one path. Being a function of those, it needs no memory,
    /// so any number of addresses can be challenged at once.
    pub(crate) fn nonce(&self, token: Token, number: u8, path: &Path) -> Nonce {
        let Path { local, remote } = path;
        let parts: [&[u8]; 6] = [
            &token.0,
            &[number],
            &local.address.0,
            &local.port.to_be_bytes(),
            &remote.address.0,
            &remote.port.to_be_bytes(),
        ];
        prefix(self.0.hmac(parts))
    }
}
