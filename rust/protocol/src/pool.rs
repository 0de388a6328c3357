// SPDX-License-Identifier: GPL-2.0

//! Key pairs made ahead of time, so that no SYN waits for curve arithmetic.

use crate::{Curve, Duration, Instant, KeyPair, Role};
use arrayvec::ArrayVec;

const CAPACITY: usize = 32;

/// When the pool runs dry, connections share its last key pair for at most this long.
const SHARE_LIMIT: Duration = Duration::secs(10);

/// The pause between new keys, which bounds what a flood of SYNs can cost.
const INTERVAL: Duration = Duration::millis(50);

/// When one key has gone to this many connections, no affordable rate would give each its own, so
/// the worker takes the longer pause.
const CROWD: u8 = 16;
const CROWDED_INTERVAL: Duration = Duration::millis(200);

/// Each role has its own keys. An answer that holds the key of our offer can then only come from
/// a middlebox that copies options, never from a listener on this host.
const KINDS: [(Curve, Role); 4] = [
    (Curve::P256, Role::Active),
    (Curve::P256, Role::Passive),
    (Curve::P192, Role::Active),
    (Curve::P192, Role::Passive),
];

/// The unused key pairs of one curve and role.
struct Stock {
    keys: ArrayVec<KeyPair, CAPACITY>,
    /// When the one key that is left was first handed out.
    shared_since: Option<Instant>,
    /// How many connections have taken that key.
    shares: u8,
}

/// The host's unused key pairs.
pub struct Pool {
    stocks: [Stock; KINDS.len()],
    /// The last key to be replaced had gone to at least [`CROWD`] connections.
    crowded: bool,
}

impl Pool {
    /// A pool without keys.
    pub const EMPTY: Self = Self {
        stocks: [const {
            Stock {
                keys: ArrayVec::new_const(),
                shared_since: None,
                shares: 0,
            }
        }; KINDS.len()],
        crowded: false,
    };

    fn stock(&mut self, curve: Curve, role: Role) -> Option<&mut Stock> {
        let index = KINDS.iter().position(|kind| *kind == (curve, role))?;
        self.stocks.get_mut(index)
    }

    /// A key pair, and whether another connection has it too.
    pub fn take(&mut self, curve: Curve, role: Role, now: Instant) -> Option<(KeyPair, bool)> {
        let Some(stock) = self.stock(curve, role) else {
            return Some((KeyPair::default(), false));
        };
        if stock.keys.len() > 1 {
            // Taking it in place wipes the slot.
            let key = core::mem::take(stock.keys.last_mut()?);
            stock.keys.pop();
            return Some((key, false));
        }
        let key = stock.keys.last()?.clone();
        let shared = stock.shared_since.is_some();
        stock.shares = stock.shares.saturating_add(1);
        let since = *stock.shared_since.get_or_insert(now);
        (now.since(since) < SHARE_LIMIT).then_some((key, shared))
    }

    /// The curve and role of the next key to make, unless every stock has `level` keys. The
    /// emptiest stock comes first, and among empty ones the one that ran dry first.
    pub fn wanted(&self, level: usize) -> Option<(Curve, Role)> {
        let unused = |stock: &Stock| match stock.shared_since {
            Some(since) => (0, since),
            None => (stock.keys.len(), Instant::default()),
        };
        let levels = self.stocks.iter().map(unused).zip(KINDS);
        let ((count, _), kind) = levels.min_by_key(|(level, _)| *level)?;
        (count < level.min(CAPACITY)).then_some(kind)
    }

    /// How long the worker waits before it makes the next key.
    pub fn interval(&self) -> Duration {
        if self.crowded {
            CROWDED_INTERVAL
        } else {
            INTERVAL
        }
    }

    /// Wipes every key.
    pub fn clear(&mut self) {
        self.stocks.iter_mut().for_each(|stock| stock.keys.clear());
    }

    /// Adds a key. If the last one was being shared, that one is thrown away.
    pub fn put(&mut self, curve: Curve, role: Role, key: KeyPair) {
        if let Some(stock) = self.stock(curve, role) {
            if stock.shared_since.take().is_some() {
                stock.keys.clear();
            }
            // A full stock has no use for it.
            let _ = stock.keys.try_push(key);
            self.crowded = core::mem::take(&mut stock.shares) >= CROWD;
        }
    }
}
