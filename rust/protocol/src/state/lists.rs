// SPDX-License-Identifier: GPL-2.0

//! Address lists: the other addresses at which each end can be reached. A list travels one entry
//! at a time, and replaces the one before it when its last entry has arrived.
//!
//! Timer: repeating an entry that the peer has not acknowledged.

use super::keys::{Keys, Signer};
use crate::event::{Context, Output};
use crate::wire::{Entry, Message};
use crate::{Address, Addresses, Claim, Counter, Duration, Instant, Proof};

/// The longest time between two copies of an entry.
const LONGEST_GAP: Duration = Duration::secs(64);

/// A message holds only the last byte of a list's version, so the sender can be at most this many
/// versions ahead of the receiver.
const MAX_LEAD: u32 = 255;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Lists {
    own: Addresses,
    own_version: u32,
    /// How far `own` has got on its way to the peer, until all of it has arrived.
    delivery: Option<Delivery>,

    peer: Addresses,
    /// The newest version of which the peer has sent an entry.
    peer_version: u32,
    /// How many entries of that version have come, including those that we did not keep.
    have: u8,
    /// The usable entries of that version, until it is whole.
    arriving: Addresses,

    /// Rises whenever `own` or `peer` changes.
    changes: u8,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Delivery {
    /// The newest version of which the peer has acknowledged an entry.
    acked_version: u32,
    /// The entry that is being sent, and how often it has been.
    index: u8,
    sent: u8,
    due: Instant,
}

impl Lists {
    pub(crate) fn own(&self) -> &[Address] {
        &self.own
    }

    pub(crate) fn peer(&self) -> &[Address] {
        &self.peer
    }

    pub(crate) fn changes(&self) -> u8 {
        self.changes
    }

    /// Whether neither end has ever sent a list.
    pub(crate) fn is_unused(&self) -> bool {
        *self == Self::default()
    }
}

/// Sending our list.
impl Lists {
    /// Makes `list` our list. Returns whether it differs from the one before.
    pub(crate) fn announce(&mut self, list: &Addresses, now: Instant) -> bool {
        let changed = *list != self.own;
        if changed {
            self.own.clone_from(list);
            self.changes = self.changes.wrapping_add(1);
            self.begin_delivery(now);
        }
        changed
    }

    pub(crate) fn deadline(&self) -> Instant {
        self.delivery.as_ref().map_or(Instant::NEVER, |d| d.due)
    }

    /// Forgets the backoff, which belonged to a path that the connection has left.
    pub(crate) fn reset_backoff(&mut self, cx: &Context<'_>) {
        if let Some(delivery) = &mut self.delivery {
            (delivery.sent, delivery.due) = (0, cx.retransmit_at(1));
        }
    }

    /// Whether the peer could not tell the next version from an old one. The present version then
    /// stands for the empty list, however `own` changes, until the peer has acknowledged it.
    fn is_out_of_versions(&self) -> bool {
        self.delivery
            .as_ref()
            .is_some_and(|d| self.own_version.wrapping_sub(d.acked_version) == MAX_LEAD)
    }

    fn begin_delivery(&mut self, now: Instant) {
        let acked_version = self
            .delivery
            .as_ref()
            .map_or(self.own_version, |d| d.acked_version);
        if !self.is_out_of_versions() {
            self.own_version = self.own_version.wrapping_add(1);
        }
        self.delivery = Some(Delivery {
            acked_version,
            index: 0,
            sent: 0,
            due: now,
        });
    }

    /// The entry that is being sent.
    fn entry(&self) -> Option<Entry> {
        let index = self.delivery.as_ref()?.index;
        let list: &[Address] = if self.is_out_of_versions() {
            &[]
        } else {
            &self.own
        };
        Some(Entry {
            count: list.len() as u8,
            index,
            address: *list.get(usize::from(index)).unwrap_or(&Address([0; 16])),
        })
    }

    /// Sends the present entry, and sets the time for its next copy.
    pub(crate) fn send(&mut self, cx: &Context<'_>, key: Signer<'_>, out: &mut Output) {
        let (Some(entry), Some(delivery)) = (self.entry(), &mut self.delivery) else {
            return;
        };
        let gap = cx.first_timeout().backed_off(delivery.sent, LONGEST_GAP);
        delivery.due = cx.now.after(gap);
        delivery.sent = delivery.sent.saturating_add(1);

        let version = self.own_version;
        out.count(Counter::ListSent);
        out.send(cx.tcp.ack(Message::List {
            version: version as u8,
            entry,
            proof: key.sign(&Claim::List { version, entry }),
        }));
    }

    /// Takes the peer's word that it has `have` entries of the version that ends in `low`. Returns
    /// whether that was news, in which case the next entry is due.
    pub(crate) fn on_listed(
        &mut self,
        now: Instant,
        key: Signer<'_>,
        (low, have): (u8, u8),
        proof: &Proof,
        out: &mut Output,
    ) -> bool {
        let (version, stood_for_empty) = (self.own_version, self.is_out_of_versions());
        let Some(entry) = self.entry() else {
            return false;
        };
        if low != version as u8 || have <= entry.index {
            return false;
        }
        if !key.verifies(proof, &Claim::Listed { version, have }) {
            out.count(Counter::RefusedList);
            return false;
        }

        self.delivery = Some(Delivery {
            acked_version: version,
            index: have,
            sent: 0,
            due: now,
        });
        if stood_for_empty {
            self.begin_delivery(now);
        } else if have >= entry.count {
            self.delivery = None;
            out.count(Counter::ListDelivered);
        }
        true
    }
}

/// Receiving the peer's list.
impl Lists {
    /// Takes an entry of the version that ends in `low`, and acknowledges it. Returns whether it
    /// was authentic.
    pub(crate) fn on_list(
        &mut self,
        cx: &Context<'_>,
        keys: &mut Keys,
        (low, entry): (u8, Entry),
        proof: &Proof,
        out: &mut Output,
    ) -> bool {
        // A replayed entry is taken for one of a later version, and so fails its proof.
        let lead = low.wrapping_sub(self.peer_version as u8);
        let version = self.peer_version.wrapping_add(lead.into());
        if !keys.authenticate(proof, &Claim::List { version, entry }) {
            out.count(Counter::RefusedList);
            return false;
        }

        if lead > 0 {
            (self.peer_version, self.have) = (version, 0);
            self.arriving.clear();
        }
        if entry.index == self.have {
            self.have = self.have.saturating_add(1);
            if entry.address.may_stand_for(cx.tcp.tuple.remote.address) {
                // If the list is longer than we keep, its first entries are its best.
                let _ = self.arriving.try_push(entry.address);
            }
            if self.have >= entry.count {
                self.peer = self.arriving.take();
                self.changes = self.changes.wrapping_add(1);
                out.count(Counter::ListReceived);
            }
        }

        if let Some(key) = keys.peer() {
            let have = self.have;
            out.send(cx.tcp.ack(Message::Listed {
                version: low,
                have,
                proof: key.sign(&Claim::Listed { version, have }),
            }));
        }
        true
    }
}
