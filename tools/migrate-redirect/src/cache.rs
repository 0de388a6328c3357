// SPDX-License-Identifier: GPL-2.0

//! The entries, and the rules for making one. Times count from when the cache started.

use crate::key::Key;
use crate::message::{Body, Cookie, Message, Nonce, Refusal};
use crate::octets;
use crate::syn::{is_routable, Syn};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Limits {
    pub lifetime: Duration,
    pub entries: u32,
    /// The SYNs that are forwarded for one entry in a second.
    pub rate: u32,
}

/// The two ends of a host's exchange with the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub cache: SocketAddr,
    pub host: SocketAddr,
}

/// An entry expires together with the cookie that made it. A replayed Register therefore finds
/// either the entry still there, or its cookie expired.
struct Entry {
    key: Key,
    nonce: Nonce,
    path: Path,
    /// When its cookie was made.
    since: Duration,
    /// For the rate limit: a second since the cache started, and how many SYNs were forwarded in
    /// it.
    spent: (u64, u32),
}

pub struct Cache {
    /// The key for cookies. Each run of the cache has a new one.
    secret: Key,
    limits: Limits,
    entries: BTreeMap<IpAddr, Entry>,
}

/// The result of a Register message.
#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    pub body: Body,
    /// The address had no entry, or one that led elsewhere.
    pub new: bool,
}

impl Cache {
    pub fn new(secret: Key, limits: Limits) -> Self {
        Self {
            secret,
            limits,
            entries: BTreeMap::new(),
        }
    }

    /// Handles a message that `key` has verified. `permitted` says whether that key may register
    /// the address.
    pub fn register(
        &mut self,
        message: &Message,
        key: &Key,
        permitted: bool,
        path: Path,
        now: Duration,
    ) -> Option<Answer> {
        let Body::Register(cookie) = message.body else {
            return None;
        };
        let covered = |stamp: u64| {
            let (old, new) = (octets(message.address), octets(path.host.ip()));
            let port = path.host.port().to_be_bytes();
            [
                &stamp.to_be_bytes()[..],
                &key.id(),
                &message.nonce,
                &old,
                &new,
                &port,
            ]
            .concat()
        };
        let only = |body| Some(Answer { body, new: false });

        let since = Duration::from_micros(cookie.stamp);
        let left = (since + self.limits.lifetime).saturating_sub(now);
        if left.is_zero() || !self.secret.verifies(&covered(cookie.stamp), &cookie.tag) {
            let stamp = now.as_micros() as u64;
            let tag = self.secret.sign(&covered(stamp));
            return only(Body::Challenge(Cookie { stamp, tag }));
        }
        if !permitted || !is_routable(message.address) {
            return only(Body::Refused(Refusal::Forbidden));
        }
        let body = Body::Registered(left.as_millis() as u32);
        let (new, spent) = match self.entries.get(&message.address) {
            Some(old) if (old.since, old.path, old.nonce) == (since, path, message.nonce) => {
                return only(body)
            }
            Some(old) if old.since >= since => return None,
            Some(old) => (old.path != path, old.spent),
            None if self.entries.len() < self.limits.entries as usize => (true, (0, 0)),
            None => return only(Body::Refused(Refusal::Full)),
        };
        let entry = Entry {
            key: key.clone(),
            nonce: message.nonce,
            path,
            since,
            spent,
        };
        self.entries.insert(message.address, entry);
        Some(Answer { body, new })
    }

    /// Takes back a registration that cannot be served.
    pub fn forget(&mut self, address: IpAddr) {
        self.entries.remove(&address);
    }

    /// The datagram to send for an IP packet, if that is a Migrate SYN for an entry.
    pub fn forward(&mut self, packet: &[u8], now: Duration) -> Option<(Path, Vec<u8>)> {
        let (address, syn) = Syn::from_packet(packet)?;
        let entry = self.entries.get_mut(&address)?;
        if entry.spent.0 != now.as_secs() {
            entry.spent = (now.as_secs(), 0);
        }
        if now >= entry.since + self.limits.lifetime || entry.spent.1 >= self.limits.rate {
            return None;
        }
        entry.spent.1 += 1;
        let message = Message {
            nonce: entry.nonce,
            address,
            body: Body::Forward(syn),
        };
        Some((entry.path, message.seal(&entry.key)))
    }

    /// Removes the entries whose time is up, and returns their addresses.
    pub fn expire(&mut self, now: Duration) -> Vec<IpAddr> {
        let mut expired = Vec::new();
        self.entries.retain(|address, entry| {
            let lives = now < entry.since + self.limits.lifetime;
            expired.extend((!lives).then_some(*address));
            lives
        });
        expired
    }

    /// When the next entry expires.
    pub fn deadline(&self) -> Option<Duration> {
        let oldest = self.entries.values().map(|entry| entry.since).min()?;
        Some(oldest + self.limits.lifetime)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::syn::tests::header;

    fn cache() -> Cache {
        let lifetime = Duration::from_secs(10);
        Cache::new(
            Key::new([7; 32]),
            Limits {
                lifetime,
                entries: 2,
                rate: 3,
            },
        )
    }

    /// Registers 192.0.2.`old` from `port`.
    fn send(cache: &mut Cache, old: u8, port: u16, cookie: Cookie, second: u64) -> Option<Body> {
        let message = Message {
            nonce: [3; 8],
            address: [192, 0, 2, old].into(),
            body: Body::Register(cookie),
        };
        let path = Path {
            cache: ([192, 0, 2, 1], 1).into(),
            host: ([198, 51, 100, 2], port).into(),
        };
        let (key, now) = (Key::new([1; 32]), Duration::from_secs(second));
        Some(cache.register(&message, &key, old < 100, path, now)?.body)
    }

    fn challenge(cache: &mut Cache, old: u8, port: u16, second: u64) -> Cookie {
        match send(cache, old, port, Cookie::default(), second) {
            Some(Body::Challenge(cookie)) => cookie,
            other => panic!("{other:?}"),
        }
    }

    fn register(cache: &mut Cache, old: u8, port: u16, second: u64) -> Option<Body> {
        let cookie = challenge(cache, old, port, second);
        send(cache, old, port, cookie, second)
    }

    /// The port that a SYN for 192.0.2.2 is forwarded to.
    fn forwarded(cache: &mut Cache, second: u64) -> Option<u16> {
        let ip = [
            0x45, 0, 0, 60, 0, 0, 0, 0, 64, 6, 0, 0, 203, 0, 113, 3, 192, 0, 2, 2,
        ];
        let packet = [&ip[..], &header(40)].concat();
        Some(
            cache
                .forward(&packet, Duration::from_secs(second))?
                .0
                .host
                .port(),
        )
    }

    #[test]
    fn a_cookie_serves_one_address_from_one_endpoint() {
        let cache = &mut cache();
        let cookie = challenge(cache, 2, 1000, 1);
        let later = Cookie {
            stamp: cookie.stamp + 1,
            ..cookie
        };
        for (old, port, cookie) in [(3, 1000, cookie), (2, 1001, cookie), (2, 1000, later)] {
            assert!(matches!(
                send(cache, old, port, cookie, 2),
                Some(Body::Challenge(_))
            ));
        }
        assert_eq!(cache.deadline(), None);
        assert_eq!(
            send(cache, 2, 1000, cookie, 2),
            Some(Body::Registered(9000))
        );
    }

    #[test]
    fn a_replay_neither_lengthens_nor_reverts_nor_revives() {
        let cache = &mut cache();
        let cookie = challenge(cache, 2, 1000, 1);
        send(cache, 2, 1000, cookie, 1);
        assert_eq!(
            send(cache, 2, 1000, cookie, 4),
            Some(Body::Registered(7000))
        );
        register(cache, 2, 2000, 5);
        assert_eq!(send(cache, 2, 1000, cookie, 6), None);
        assert_eq!(
            (forwarded(cache, 14), forwarded(cache, 15)),
            (Some(2000), None)
        );
        assert_eq!(cache.expire(Duration::from_secs(15)).len(), 1);
        assert!(matches!(
            send(cache, 2, 1000, cookie, 15),
            Some(Body::Challenge(_))
        ));
    }

    #[test]
    fn entries_and_forwards_are_bounded() {
        let cache = &mut cache();
        assert_eq!(
            register(cache, 100, 1, 1),
            Some(Body::Refused(Refusal::Forbidden))
        );
        register(cache, 2, 1, 1);
        register(cache, 3, 1, 1);
        assert_eq!(register(cache, 4, 1, 1), Some(Body::Refused(Refusal::Full)));
        assert_eq!(register(cache, 2, 1, 2), Some(Body::Registered(10_000)));
        for second in [2, 3] {
            assert_eq!((0..9).filter_map(|_| forwarded(cache, second)).count(), 3);
        }
    }
}
