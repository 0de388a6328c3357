// SPDX-License-Identifier: GPL-2.0

//! One firing of a tracepoint.

use migrate_trace_event::{Record, Tracepoint};
use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

/// A 4-tuple, as one of its ends sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl Path {
    pub fn reversed(self) -> Self {
        Self {
            local: self.remote,
            remote: self.local,
        }
    }
}

/// Writes the path as `/proc/net/migrate` names a connection's file.
impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}->{}", self.local, self.remote)
    }
}

#[derive(Clone, Debug)]
pub struct Event {
    /// The time since boot.
    pub time: Duration,
    pub tracepoint: Tracepoint,
    pub netns: u32,
    /// The connection's number in its namespace. It gets one when TCP's handshake ends.
    pub id: Option<u64>,
    pub path: Path,
    /// The path of the message that was sent or received.
    pub via: Path,
    /// What happened, as the name of the counter that rose.
    pub step: String,
}

fn endpoint(address: [u8; 16], port: u16) -> SocketAddr {
    SocketAddr::new(Ipv6Addr::from(address).to_canonical(), port)
}

impl Event {
    pub fn decode(record: &Record) -> Option<Self> {
        let fields = record.fields;
        let step = fields.step.split(|byte| *byte == 0).next()?;
        Some(Self {
            time: Duration::from_nanos(record.time),
            tracepoint: *Tracepoint::ALL.get(record.tracepoint as usize)?,
            netns: fields.netns,
            id: Some(fields.id).filter(|id| *id != 0),
            path: Path {
                local: endpoint(fields.saddr, fields.sport),
                remote: endpoint(fields.daddr, fields.dport),
            },
            via: Path {
                local: endpoint(fields.via_saddr, fields.via_sport),
                remote: endpoint(fields.via_daddr, fields.via_dport),
            },
            step: step.escape_ascii().to_string(),
        })
    }
}
