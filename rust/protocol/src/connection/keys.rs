// SPDX-License-Identifier: GPL-2.0

//! The key of each direction, and how it advances.
//!
//! A mover takes the next key once the peer has answered, with a challenge or by pausing. That
//! proves that the peer holds the key, and the peer accepts the next as well, so the two cannot drift apart
//! whatever is lost. No key serves two moves.

use crate::curve::Secret;
use crate::{Agreement, Curve, Key, Role, Sequences, Token};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Keys {
    Pending {
        secret: Secret,
        peer: [u8; 32],
    },
    Derived(Directions),
    /// Only the tokens are left.
    Wiped([Option<Token>; 2]),
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Directions {
    /// For our moves.
    pub(super) own: Key,
    /// For the peer's.
    pub(super) peer: Key,
    /// Of `peer`.
    pub(super) token: Token,
    /// Of its successor, once the peer may have reached that.
    pub(super) next_token: Option<Token>,
    /// `peer` is still K, which our own first requests use too.
    pub(super) peer_is_first: bool,
}

impl Keys {
    pub(super) fn derived(key: Key, sequences: Sequences) -> Self {
        Self::Derived(Directions {
            token: key.token(sequences),
            next_token: None,
            own: key.clone(),
            peer: key,
            peer_is_first: true,
        })
    }

    pub(super) fn is_derived(&self) -> bool {
        matches!(self, Self::Derived(_))
    }

    pub(super) fn get(&mut self) -> Option<&mut Directions> {
        match self {
            Self::Derived(directions) => Some(directions),
            _ => None,
        }
    }

    pub(super) fn agreement(&self, curve: Curve) -> Option<Agreement> {
        match self {
            Self::Pending { secret, peer } => Some(Agreement {
                curve,
                secret: secret.clone(),
                peer: *peer,
            }),
            _ => None,
        }
    }

    pub(super) fn tokens(&self) -> [Option<Token>; 2] {
        match self {
            Self::Derived(directions) => [Some(directions.token), directions.next_token],
            Self::Wiped(tokens) => *tokens,
            Self::Pending { .. } => [None, None],
        }
    }

    pub(super) fn wipe(&mut self) {
        *self = Self::Wiped(self.tokens());
    }
}

impl Directions {
    /// The peer's next key, if it may have reached it.
    pub(super) fn next(&self, sequences: Sequences, peer: Role) -> Option<Key> {
        self.next_token.map(|_| self.peer.ratchet(sequences, peer))
    }

    /// We are sending a challenge, which lets the peer advance.
    pub(super) fn expect_next(&mut self, sequences: Sequences, peer: Role) {
        self.next_token
            .get_or_insert_with(|| self.peer.ratchet(sequences, peer).token(sequences));
    }

    /// The peer has used its next key, so the present one dies.
    pub(super) fn promote(&mut self, next: Key) {
        if let Some(token) = self.next_token.take() {
            (self.peer, self.token, self.peer_is_first) = (next, token, false);
        }
    }
}
