// SPDX-License-Identifier: GPL-2.0

//! A connection's beginning, up to the end of TCP's handshake.

use super::{Connection, Keys, Stage};
use crate::offer::{read_offer, OFFER_TRIES};
use crate::wire::{offered_bytes, Message, Segment, ACK, RST};
use crate::{Answer, Curve, Fallback, Incoming, KeyPair, Role, Sequences, SynOption};

impl Connection {
    /// For an active open that is about to send its SYN.
    #[inline(always)]
    pub fn connect(curve: Curve, own: KeyPair) -> Self {
        let stage = Stage::Offered { withdrawn: false };
        Self::new(
            Role::Active,
            curve,
            stage,
            Sequences::default(),
            own,
            [0; 32],
        )
    }

    /// For a passive open whose SYN/ACK was sent again `retransmits` times.
    #[inline(always)]
    pub fn accept(
        answer: Answer,
        sequences: Sequences,
        retransmits: u32,
    ) -> Result<Self, Fallback> {
        // With P-256 the exchange will show which SYN/ACK the peer got.
        if retransmits >= OFFER_TRIES && answer.curve != Curve::P256 {
            return Err(Fallback::Blocked);
        }
        Ok(Self::new(
            Role::Passive,
            answer.curve,
            Stage::Agreed,
            sequences,
            answer.own,
            answer.peer,
        ))
    }

    /// Whether `incoming` starts the exchange anew on a socket that a SYN cookie made.
    pub fn follows_cookie(incoming: &Incoming) -> bool {
        incoming.in_window
            && !incoming.segment.has(RST)
            && matches!(incoming.segment.message, Some(Message::Key { .. }))
    }

    /// For such a socket. It has forgotten both halves of the handshake's offers.
    #[inline(always)]
    pub fn accept_cookie(own: KeyPair, sequences: Sequences) -> Self {
        let mut connection = Self::new(
            Role::Passive,
            Curve::P256,
            Stage::Agreed,
            sequences,
            own,
            [0; 32],
        );
        connection.exchange.restart();
        connection
    }

    /// The option for a SYN of ours that has `room` bytes to spare.
    pub fn syn_option(&mut self, retransmits: u32, room: usize) -> Option<SynOption> {
        let Stage::Offered { withdrawn } = &mut self.stage else {
            return None;
        };
        let option = SynOption::new(self.curve, self.exchange.public(), room);
        *withdrawn = option.is_some() && retransmits >= OFFER_TRIES;
        self.exchange.no_room = option.is_none();
        option.filter(|_| !*withdrawn)
    }

    pub(super) fn on_syn_ack(&mut self, segment: &Segment) -> Result<(), Fallback> {
        if self.exchange.no_room {
            return Err(Fallback::NoRoom);
        }
        // A simultaneous open has no active and passive end.
        if !segment.has(ACK) {
            return Err(Fallback::PeerPlain);
        }
        let own = SynOption::new(self.curve, self.exchange.public(), usize::MAX);
        if offered_bytes(self.curve) > 0 && segment.message == own.map(|own| own.message) {
            return Err(Fallback::Mirrored);
        }
        let (curve, key) = read_offer(segment)?;
        if curve != self.curve {
            return Err(Fallback::BadOffer);
        }
        if let Keys::Pending { peer, .. } = &mut self.keys {
            *peer = key;
        }
        self.sequences = Sequences {
            active: segment.ack.wrapping_sub(1),
            passive: segment.seq,
        };
        self.stage = Stage::Agreed;
        Ok(())
    }
}
