// SPDX-License-Identifier: GPL-2.0

//! Address lists: where else each end can be reached. A list travels one entry at a time, and
//! replaces the one before when its last entry has arrived.

use super::Connection;
use crate::key::{proves, Label, Proof};
use crate::wire::{Entry, Message};
use crate::{Action, Address, Addresses, Context, Counter, Duration, Instant, Key, Output};

const LONGEST_GAP: Duration = Duration::secs(64);

/// The wire has a version's last byte, so it can be only this far ahead of the receiver's.
const LEAD: u32 = 255;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Shelf {
    pub(super) own: Addresses,
    pub(super) peer: Addresses,
    /// Rises when either of those changes.
    pub(super) changes: u8,
    /// Of `own`.
    version: u32,
    /// The newest version that the peer has sent an entry of.
    peer_version: u32,
    /// How many of its entries have come.
    have: u8,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Lists {
    pub(super) shelf: Shelf,
    arriving: Addresses,
    delivery: Option<Delivery>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Delivery {
    /// The newest version that the peer has acknowledged an entry of.
    heard: u32,
    index: u8,
    sent: u8,
    due: Instant,
}

impl Lists {
    pub(super) fn wake(shelf: Shelf) -> Self {
        Self {
            shelf,
            ..Self::default()
        }
    }

    pub(super) fn rest(&self) -> Option<Shelf> {
        (self.arriving.is_empty() && self.delivery.is_none()).then(|| self.shelf.clone())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.delivery.as_ref().map(|delivery| delivery.due)
    }

    /// The path is new, so do not wait out the old one's backoff.
    pub(super) fn retry(&mut self, due: Instant) {
        if let Some(delivery) = &mut self.delivery {
            (delivery.sent, delivery.due) = (0, due);
        }
    }

    /// No later version could be told from an old one. This one stands for the empty list until
    /// the peer has it, however `own` changes.
    fn is_out_of_versions(&self) -> bool {
        self.delivery
            .as_ref()
            .is_some_and(|delivery| self.shelf.version.wrapping_sub(delivery.heard) == LEAD)
    }

    fn begin_delivery(&mut self, now: Instant) {
        let heard = self
            .delivery
            .as_ref()
            .map_or(self.shelf.version, |d| d.heard);
        if !self.is_out_of_versions() {
            self.shelf.version = self.shelf.version.wrapping_add(1);
        }
        self.delivery = Some(Delivery {
            heard,
            index: 0,
            sent: 0,
            due: now,
        });
    }

    fn entry(&self) -> Option<Entry> {
        let index = self.delivery.as_ref()?.index;
        let list: &[Address] = if self.is_out_of_versions() {
            &[]
        } else {
            &self.shelf.own
        };
        Some(Entry {
            count: list.len() as u8,
            index,
            address: *list.get(usize::from(index)).unwrap_or(&Address([0; 16])),
        })
    }
}

impl Connection {
    /// Where else we have said that we can be reached.
    pub fn announced(&self) -> &[Address] {
        &self.lists.shelf.own
    }

    /// Where else the peer has.
    pub fn peer_addresses(&self) -> &[Address] {
        &self.lists.shelf.peer
    }

    pub(super) fn announce(&mut self, cx: &Context<'_>, list: &Addresses, out: &mut Output) {
        if *list != self.lists.shelf.own {
            self.lists.shelf.own.clone_from(list);
            self.lists.shelf.changes = self.lists.shelf.changes.wrapping_add(1);
            self.lists.begin_delivery(cx.now);
            self.send_list(cx, out);
        }
    }

    /// A list waits for the key, and for the end of MIGRATE_WAIT.
    pub(super) fn list_deadline(&self) -> Option<Instant> {
        self.lists
            .deadline()
            .filter(|_| self.keys.is_derived() && !self.waiting.is_waiting())
    }

    /// Sends the next entry, if that is due.
    pub(super) fn send_list(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.list_deadline().is_none_or(|due| cx.now < due) {
            return;
        }
        let (Some(entry), Some(delivery), Some(keys)) = (
            self.lists.entry(),
            &mut self.lists.delivery,
            self.keys.get(),
        ) else {
            return;
        };
        let first = cx.retransmit_at(1).since(cx.now);
        delivery.due = cx.now.after(first.backed_off(delivery.sent, LONGEST_GAP));
        delivery.sent = delivery.sent.saturating_add(1);

        let version = self.lists.shelf.version;
        let fields: [&[u8]; 3] = [&version.to_be_bytes(), &[entry.code()], &entry.address.0];
        out.count(Counter::ListSent);
        out.act(Action::Send(
            cx.ack(Message::List {
                version: version as u8,
                entry,
                proof: keys
                    .own
                    .proof(self.sequences, Label::List, self.role, &fields),
            }),
        ));
    }

    pub(super) fn on_list(
        &mut self,
        cx: &Context<'_>,
        low: u8,
        entry: Entry,
        proof: &Proof,
        out: &mut Output,
    ) {
        // Without the key this copy is lost, and the next one finds it.
        if !self.keys.is_derived() {
            return self.hurry_derivation(cx, out);
        }
        let ahead = low.wrapping_sub(self.lists.shelf.peer_version as u8);
        let version = self.lists.shelf.peer_version.wrapping_add(ahead.into());
        let (sequences, peer) = (self.sequences, self.role.peer());
        let fields: [&[u8]; 3] = [&version.to_be_bytes(), &[entry.code()], &entry.address.0];
        let check = |key: &Key| proves(proof, &key.proof(sequences, Label::List, peer, &fields));
        if !self.authenticate(None, check, out) {
            return out.count(Counter::RefusedList);
        }

        let lists = &mut self.lists;
        if ahead > 0 {
            (lists.shelf.peer_version, lists.shelf.have) = (version, 0);
            lists.arriving.clear();
        }
        if entry.index == lists.shelf.have {
            lists.shelf.have = lists.shelf.have.saturating_add(1);
            if entry.address.may_stand_for(cx.tcp.path.remote.address) {
                // Of a longer list than we keep, the first entries are the best.
                let _ = lists.arriving.try_push(entry.address);
            }
            if lists.shelf.have >= entry.count {
                lists.shelf.peer = lists.arriving.take();
                lists.shelf.changes = lists.shelf.changes.wrapping_add(1);
                out.count(Counter::ListReceived);
            }
        }

        let have = lists.shelf.have;
        if let Some(keys) = self.keys.get() {
            let fields: [&[u8]; 2] = [&version.to_be_bytes(), &[have]];
            out.act(Action::Send(
                cx.ack(Message::Listed {
                    version: low,
                    have,
                    proof: keys
                        .peer
                        .proof(sequences, Label::Listed, self.role, &fields),
                }),
            ));
        }
    }

    pub(super) fn on_listed(
        &mut self,
        cx: &Context<'_>,
        low: u8,
        have: u8,
        proof: &Proof,
        out: &mut Output,
    ) {
        let lists = &mut self.lists;
        let (version, again) = (lists.shelf.version, lists.is_out_of_versions());
        let (Some(entry), Some(delivery), Some(keys)) =
            (lists.entry(), &mut lists.delivery, self.keys.get())
        else {
            return;
        };
        if low != version as u8 || have <= entry.index {
            return;
        }
        let fields: [&[u8]; 2] = [&version.to_be_bytes(), &[have]];
        let expected = keys
            .own
            .proof(self.sequences, Label::Listed, self.role.peer(), &fields);
        if !proves(proof, &expected) {
            return out.count(Counter::RefusedList);
        }

        *delivery = Delivery {
            heard: version,
            index: have,
            sent: 0,
            due: cx.now,
        };
        if again {
            lists.begin_delivery(cx.now);
        } else if have >= entry.count {
            lists.delivery = None;
            out.count(Counter::ListDelivered);
        }
        self.send_list(cx, out);
    }
}
