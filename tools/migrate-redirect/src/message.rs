// SPDX-License-Identifier: GPL-2.0

//! The datagrams between a host and a cache.

use crate::key::{Key, KeyId, Tag};
use crate::syn::Syn;
use crate::{octets, take};
use std::net::IpAddr;

const VERSION: u8 = 1;

/// The length of the longest message.
pub const LONGEST: usize = 126;

/// Chosen by the host for one registration, and repeated in everything that the cache sends for it.
pub type Nonce = [u8; 8];

/// The cache's proof to itself that it sent a challenge to some endpoint, and when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cookie {
    pub stamp: u64,
    pub tag: Tag,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The key may not register that address.
    Forbidden = 1,
    Full = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// The host sends this, at first with a cookie of zeros. The cache sends all other kinds.
    Register(Cookie),
    Challenge(Cookie),
    /// The registration succeeded, and the entry lasts for this many more milliseconds.
    Registered(u32),
    Refused(Refusal),
    Forward(Syn),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub nonce: Nonce,
    /// The address that the host has left.
    pub address: IpAddr,
    pub body: Body,
}

/// A well-formed message that anyone could have sent.
#[derive(Debug)]
pub struct Unverified<'a> {
    pub key: KeyId,
    message: Message,
    covered: &'a [u8],
    tag: &'a Tag,
}

fn address(bytes: &mut &[u8]) -> Option<IpAddr> {
    take::<16>(bytes).map(|octets| IpAddr::from(octets).to_canonical())
}

fn cookie(bytes: &mut &[u8]) -> Option<Cookie> {
    Some(Cookie {
        stamp: u64::from_be_bytes(take(bytes)?),
        tag: take(bytes)?,
    })
}

fn body(kind: u8, mut bytes: &[u8]) -> Option<Body> {
    let rest = &mut bytes;
    let body = match kind {
        1 => Body::Register(cookie(rest)?),
        2 => Body::Challenge(cookie(rest)?),
        3 => Body::Registered(u32::from_be_bytes(take(rest)?)),
        4 => Body::Refused(match take(rest)? {
            [1] => Refusal::Forbidden,
            [2] => Refusal::Full,
            _ => return None,
        }),
        5 => Body::Forward(Syn::new(address(rest)?, std::mem::take(rest))?),
        _ => return None,
    };
    rest.is_empty().then_some(body)
}

impl<'a> Unverified<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (covered, tag) = datagram.split_last_chunk()?;
        let rest = &mut &*covered;
        let [VERSION, kind] = take(rest)? else {
            return None;
        };
        Some(Self {
            key: take(rest)?,
            message: Message {
                nonce: take(rest)?,
                address: address(rest)?,
                body: body(kind, rest)?,
            },
            covered,
            tag,
        })
    }

    /// The message, if a holder of `key` wrote it.
    pub fn verify(self, key: &Key) -> Option<Message> {
        (self.key == key.id() && key.verifies(self.covered, self.tag)).then_some(self.message)
    }

    /// The message, without any check of who wrote it. This is for fuzzers, which cannot guess a
    /// tag.
    #[doc(hidden)]
    pub fn trust(self) -> Message {
        self.message
    }
}

impl Message {
    /// Parses and verifies.
    pub fn open(datagram: &[u8], key: &Key) -> Option<Self> {
        Unverified::parse(datagram)?.verify(key)
    }

    pub fn seal(&self, key: &Key) -> Vec<u8> {
        let cookie = |cookie: &Cookie| [&cookie.stamp.to_be_bytes()[..], &cookie.tag].concat();
        let (kind, body) = match &self.body {
            Body::Register(given) => (1, cookie(given)),
            Body::Challenge(given) => (2, cookie(given)),
            Body::Registered(left) => (3, left.to_be_bytes().into()),
            Body::Refused(why) => (4, vec![*why as u8]),
            Body::Forward(syn) => (5, [&octets(syn.source()), syn.header()].concat()),
        };
        let address = octets(self.address);
        let mut datagram = [
            &[VERSION, kind][..],
            &key.id(),
            &self.nonce,
            &address,
            &body,
        ]
        .concat();
        datagram.extend(key.sign(&datagram));
        datagram
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::syn::tests::header;

    fn samples() -> impl Iterator<Item = Message> {
        let cookie = Cookie {
            stamp: 7,
            tag: [9; 16],
        };
        let syn = Syn::new("2001:db8::3".parse().unwrap(), &header(60)).unwrap();
        let bodies = [
            Body::Register(cookie),
            Body::Challenge(cookie),
            Body::Registered(10_000),
            Body::Refused(Refusal::Full),
            Body::Forward(syn),
        ];
        bodies.into_iter().map(|body| Message {
            nonce: [5; 8],
            address: [192, 0, 2, 2].into(),
            body,
        })
    }

    #[test]
    fn come_back_as_they_were_sealed() {
        let key = Key::new([1; 32]);
        let lengths: Vec<_> = samples().map(|message| message.seal(&key).len()).collect();
        assert_eq!(lengths, [74, 74, 54, 51, LONGEST]);
        for message in samples() {
            let sealed = message.seal(&key);
            assert_eq!(Message::open(&sealed, &Key::new([2; 32])), None);
            assert_eq!(Message::open(&sealed, &key), Some(message));
        }
    }

    #[test]
    fn do_not_survive_any_change() {
        let key = Key::new([1; 32]);
        for sealed in samples().map(|message| message.seal(&key)) {
            for at in 0..sealed.len() {
                let mut changed = sealed.clone();
                changed[at] ^= 1;
                assert_eq!(Message::open(&changed, &key), None);
                assert!(Unverified::parse(&sealed[..at]).is_none());
            }
            assert!(Unverified::parse(&[&sealed[..], &[0]].concat()).is_none());
        }
    }
}
