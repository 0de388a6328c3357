// SPDX-License-Identifier: GPL-2.0

//! What a host has done, for a test to look at. The host itself never reads it.

use crate::Packet;
use migrate_protocol::{Error, FourTuple};
use std::collections::BTreeMap;

/// One thing that a host did. A number is the place of the socket that did it.
#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    /// The host began to handle this packet, which is the cause of the entries that follow.
    Received(Packet),
    /// The host sent this packet, from a socket or as a refusal.
    Sent(Option<usize>, Packet),
    /// It could not send this packet, because it lacks the source address.
    Unsent(usize, Packet),
    Rebound(usize, FourTuple),
    /// A user's move or pause ended.
    Finished(usize, Result<(), Error>),
}

#[derive(Clone, Default)]
pub struct Journal {
    /// What has happened since somebody last emptied this, in order.
    pub entries: Vec<Entry>,
    /// The counters that are not zero, by name.
    pub counts: BTreeMap<&'static str, u32>,
}
