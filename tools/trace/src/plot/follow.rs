// SPDX-License-Identifier: GPL-2.0

//! Sorts segments into connections, across their moves.
//!
//! A capture does not reveal which connection a token names. But both streams carry on through a
//! move, so the SYN on a new path belongs to the connection whose sequence numbers it continues.

use super::capture::{Message, Segment};
use crate::event::Path;
use std::collections::HashMap;

/// How far a stream may have advanced beyond what the capture shows, through segments that were
/// lost before they reached the capturing host.
const MAX_IN_FLIGHT: u64 = 1 << 25;

/// A segment within its connection. Ends are numbered 0 and 1.
pub struct Placed {
    /// Seconds since the connection's first segment.
    pub time: f64,
    /// An index into [`Connection::paths`].
    pub path: usize,
    pub sender: usize,
    /// Where its data lies in the sender's stream, which starts at 0 and does not wrap.
    pub start: i64,
    pub end: i64,
    pub is_retransmission: bool,
    /// What it acknowledges, as a position in the other end's stream.
    pub ack: Option<i64>,
    pub message: Option<Message>,
}

#[derive(Clone, Copy)]
struct Stream {
    origin: u32,
    highest: i64,
}

impl Stream {
    /// Converts `seq` to a position in the stream. Sequence numbers wrap, so it picks the position
    /// nearest to the highest one seen.
    fn position(&self, seq: u32) -> i64 {
        let highest = self.origin.wrapping_add(self.highest as u32);
        self.highest + i64::from(seq.wrapping_sub(highest) as i32)
    }

    fn distance(&self, seq: u32) -> u64 {
        self.position(seq).abs_diff(self.highest)
    }
}

pub struct Connection {
    /// The connection's paths as end 0 sees them, in the order of their first use.
    pub paths: Vec<Path>,
    pub segments: Vec<Placed>,
    began: f64,
    streams: [Option<Stream>; 2],
}

impl Connection {
    pub fn bytes(&self, sender: usize) -> i64 {
        self.streams[sender].map_or(0, |stream| stream.highest)
    }

    fn stream(&mut self, sender: usize, origin: u32) -> &mut Stream {
        self.streams[sender].get_or_insert(Stream { origin, highest: 0 })
    }

    fn add(&mut self, sender: usize, segment: &Segment) {
        let path = [segment.path, segment.path.reversed()][sender];
        let known = self.paths.iter().position(|known| *known == path);
        let path = known.unwrap_or_else(|| {
            self.paths.push(path);
            self.paths.len() - 1
        });

        let seq = segment.seq.wrapping_add(segment.syn.into());
        let stream = self.stream(sender, seq);
        let start = stream.position(seq);
        let end = start + i64::from(segment.length);
        let is_retransmission = start < stream.highest;
        if end > start {
            stream.highest = stream.highest.max(end);
        }
        // A move's SYN/ACK acknowledges the SYN's number to satisfy middleboxes. The data before
        // that number may not have arrived, so it does not count as an acknowledgment.
        let ack = segment.ack.filter(|_| !segment.syn);
        let ack = ack.map(|ack| self.stream(1 - sender, ack).position(ack));
        self.segments.push(Placed {
            time: segment.time - self.began,
            path,
            sender,
            start,
            end,
            is_retransmission,
            ack,
            message: segment.message,
        });
    }
}

#[derive(Default)]
pub struct Follower {
    pub connections: Vec<Connection>,
    /// For each path, the connection that last used it, and which of its ends is the local one.
    owners: HashMap<Path, (usize, usize)>,
}

impl Follower {
    /// Finds the connection, and the end of it, that is sending `segment` on a new path.
    fn mover(&self, segment: &Segment) -> Option<(usize, usize)> {
        let ends = (0..self.connections.len()).flat_map(|index| [(index, 0), (index, 1)]);
        ends.filter_map(|(index, sender)| {
            let connection = &self.connections[index];
            let distance = connection.streams[sender]?.distance(segment.seq);
            let last = *connection.paths.last()?;
            let last = [last, last.reversed()][sender];
            // The end that answers a move keeps its port. If the port differs, accept only a
            // close match of the sequence number.
            let same_port = match segment.message? {
                Message::Request | Message::Response | Message::Invite => {
                    last.remote.port() == segment.path.remote.port()
                }
                Message::Challenge | Message::Confirm => {
                    last.local.port() == segment.path.local.port()
                }
            };
            let limit = if same_port { MAX_IN_FLIGHT } else { 1 << 16 };
            (distance < limit).then_some((distance, index, sender))
        })
        .min()
        .map(|(_, index, sender)| (index, sender))
    }

    fn owner(&self, segment: &Segment) -> Option<(usize, usize)> {
        let known = self.owners.get(&segment.path).copied();
        let stream = known.and_then(|(index, sender)| self.connections[index].streams[sender]);
        match segment.message {
            Some(_) if stream.is_none_or(|s| s.distance(segment.seq) >= MAX_IN_FLIGHT) => {
                self.mover(segment).or(known)
            }
            // A plain SYN opens a new connection on the 4-tuple, unless it is a retransmission.
            None if segment.syn && segment.ack.is_none() => {
                known.filter(|_| stream.is_none_or(|s| s.origin == segment.seq.wrapping_add(1)))
            }
            _ => known,
        }
    }

    pub fn add(&mut self, segment: &Segment) {
        // Skip resets, whose sequence numbers need not lie in either stream.
        if segment.rst {
            return;
        }
        let (index, sender) = self.owner(segment).unwrap_or_else(|| {
            self.connections.push(Connection {
                paths: Vec::new(),
                segments: Vec::new(),
                began: segment.time,
                streams: [None; 2],
            });
            (self.connections.len() - 1, 0)
        });
        self.owners.insert(segment.path, (index, sender));
        self.owners
            .insert(segment.path.reversed(), (index, 1 - sender));
        self.connections[index].add(sender, segment);
    }
}
