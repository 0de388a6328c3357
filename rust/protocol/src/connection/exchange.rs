// SPDX-License-Identifier: GPL-2.0

//! The part of a P-256 key that does not fit in a SYN. Each end reports how much it has of the
//! other's, and sends what the other lacks until that is nothing.

use super::{Connection, Keys, Stage};
use crate::wire::{offered_bytes, Fragment, Message, MAX_FRAGMENT};
use crate::{Action, Context, Counter, Curve, Duration, Fallback, Instant, Key, Output, Role};

const KEY_SIZE: u8 = 32;
const IN_SYN: u8 = offered_bytes(Curve::P256) as u8;

/// How long a message waits for a segment of TCP's to ride on.
const PIGGYBACK_DELAY: Duration = Duration::millis(1);

/// About 15 seconds' worth.
const MAX_SENDS: u8 = 10;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Exchange {
    public: [u8; 32],
    /// How much we have of the peer's key.
    have: u8,
    /// How much the peer has of ours.
    acked: u8,
    /// The peer has reported `acked`. Until then we assume that it kept our SYN's bytes.
    reported: bool,
    /// The listener sent a SYN cookie, so its key is not the one that its SYN/ACK began.
    restarted: bool,
    /// We have news for the peer.
    owed: bool,
    sent: u8,
    due: Option<Instant>,
    /// Our SYN had no room for the offer.
    pub(super) no_room: bool,
}

impl Exchange {
    pub(super) fn new(curve: Curve, public: [u8; 32]) -> Self {
        let known = if curve == Curve::P256 {
            IN_SYN
        } else {
            KEY_SIZE
        };
        Self {
            public,
            have: known,
            acked: known,
            reported: curve != Curve::P256,
            restarted: false,
            owed: false,
            sent: 0,
            due: None,
            no_room: false,
        }
    }

    /// Nothing more will be sent, but for answers to the peer's retransmissions.
    pub(super) fn is_finished(&self) -> bool {
        self.is_complete() && self.due.is_none()
    }

    pub(super) fn finished() -> Self {
        Self::new(Curve::Insecure, [0; 32])
    }

    pub(super) fn restart(&mut self) {
        (self.have, self.acked, self.restarted) = (0, 0, true);
    }

    pub(super) fn public(&self) -> &[u8; 32] {
        &self.public
    }

    pub(super) fn has_peer_key(&self) -> bool {
        self.have == KEY_SIZE
    }

    pub(super) fn is_complete(&self) -> bool {
        self.has_peer_key() && self.acked == KEY_SIZE
    }

    pub(super) fn owed(&self) -> bool {
        self.owed
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn is_due(&self, now: Instant) -> bool {
        self.due.is_some_and(|due| due <= now)
    }

    pub(super) fn is_exhausted(&self, now: Instant) -> bool {
        self.is_due(now) && !self.is_complete() && self.sent >= MAX_SENDS
    }

    fn owe(&mut self, now: Instant) {
        if !self.owed {
            self.owed = true;
            self.due = Some(now.after(PIGGYBACK_DELAY));
        }
    }

    fn message(&self) -> Message {
        let missing = self.public.get(self.acked.into()..).unwrap_or_default();
        let bytes = missing.get(..MAX_FRAGMENT).unwrap_or(missing);
        Message::Key {
            have: self.have,
            offset: self.acked,
            bytes: bytes.try_into().unwrap_or_default(),
        }
    }

    fn mark_sent(&mut self, cx: &Context<'_>) {
        self.owed = false;
        self.sent = self.sent.saturating_add(1);
        self.due = (!self.is_complete()).then(|| cx.retransmit_at(self.sent));
    }

    pub(super) fn piggyback(&mut self, cx: &Context<'_>, room: usize) -> Option<Message> {
        let message = self
            .owed
            .then(|| self.message())
            .filter(|message| message.size() <= room)?;
        self.mark_sent(cx);
        Some(message)
    }

    pub(super) fn on_timer(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.is_due(cx.now) {
            if !self.owed {
                out.count(Counter::KeyResent);
            }
            out.act(Action::Send(cx.ack(self.message())));
            self.mark_sent(cx);
        }
    }

    /// The peer has proved that it holds the shared key, so it has all of ours.
    pub(super) fn proven(&mut self, out: &mut Output) {
        if !self.is_complete() {
            (self.acked, self.reported, self.owed, self.due) = (KEY_SIZE, true, false, None);
            out.count(Counter::Negotiated);
        }
    }

    /// Returns whether the peer now wants other bytes than before.
    fn take_report(&mut self, have: u8, role: Role) -> bool {
        let before = self.acked;
        // That little is what the SYN/ACK held, of a key that we no longer use.
        let stale = role == Role::Passive && self.restarted && have <= IN_SYN;
        if !stale && (!self.reported || have > self.acked) {
            (self.acked, self.reported) = (have, true);
        }
        self.acked != before
    }

    fn take_fragment(&mut self, offset: u8, bytes: &Fragment, role: Role, peer: &mut [u8; 32]) {
        if self.has_peer_key() || bytes.is_empty() {
            return;
        }
        if offset == 0 && role == Role::Active && !self.restarted {
            (self.have, self.restarted) = (0, true);
        }
        let Some(known) = self.have.checked_sub(offset) else {
            return;
        };
        let missing = peer.iter_mut().skip(self.have.into());
        for (to, from) in missing.zip(bytes.iter().skip(known.into())) {
            *to = *from;
            self.have = self.have.saturating_add(1);
        }
    }
}

impl Connection {
    pub(super) fn start_exchange(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.exchange.is_complete() {
            out.count(Counter::Negotiated);
        } else {
            self.exchange.owe(cx.now);
        }
        if self.curve == Curve::Insecure {
            self.on_derived(cx, Some(Key::default()), out);
        } else if self.exchange.has_peer_key() {
            self.schedule_derivation(cx, out);
        }
    }

    fn schedule_derivation(&mut self, cx: &Context<'_>, out: &mut Output) {
        let delay = if self.mover.is_idle() {
            Self::DERIVE_DELAY
        } else {
            Duration::ZERO
        };
        out.act(Action::Derive(cx.now.after(delay)));
    }

    /// Something needs the key now.
    pub(super) fn hurry_derivation(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.exchange.has_peer_key() && matches!(self.keys, Keys::Pending { .. }) {
            out.act(Action::Derive(cx.now));
        }
    }

    pub(super) fn on_key(
        &mut self,
        cx: &Context<'_>,
        have: u8,
        offset: u8,
        bytes: &Fragment,
        out: &mut Output,
    ) {
        let end = usize::from(offset).saturating_add(bytes.len());
        if self.curve != Curve::P256 || have > KEY_SIZE || end > KEY_SIZE.into() {
            return out.count(Counter::RefusedUnreadable);
        }
        let exchange = &mut self.exchange;
        let (had_key, was_complete) = (exchange.has_peer_key(), exchange.is_complete());

        let wants_more = exchange.take_report(have, self.role) && exchange.acked < KEY_SIZE;
        if let Keys::Pending { peer, .. } = &mut self.keys {
            exchange.take_fragment(offset, bytes, self.role, peer);
        }
        if wants_more || !bytes.is_empty() {
            exchange.owe(cx.now);
        } else if exchange.is_complete() && !exchange.owed {
            exchange.due = None;
        }

        // Before that, `start_exchange` is still to come and does the same.
        if self.stage == Stage::Open {
            if exchange.is_complete() && !was_complete {
                out.count(Counter::Negotiated);
            }
            if exchange.has_peer_key() && !had_key {
                self.schedule_derivation(cx, out);
            }
        }
    }

    pub(super) fn on_derived(&mut self, cx: &Context<'_>, key: Option<Key>, out: &mut Output) {
        if !matches!(self.keys, Keys::Pending { .. }) {
            return;
        }
        let Some(key) = key else {
            return self.fall_back(cx, Fallback::BadKey, out);
        };
        if self.curve != Curve::Insecure {
            out.count(Counter::KeyDerived);
        }
        self.keys = Keys::derived(key, self.sequences);
        self.transmit_attempt(cx, out);
        self.send_list(cx, out);
    }
}
