// SPDX-License-Identifier: GPL-2.0

//! The records that the probe, which is the tracer's BPF part, sends to its user-space part.

#![no_std]

/// Where [`Fields`] starts in a tracepoint's record, after the header that all tracepoints have.
pub const FIELDS_OFFSET: usize = 8;

/// The record of each `tcp_migrate` tracepoint. Ports are in host order, and IPv4 addresses are
/// mapped to IPv6.
#[repr(C, packed(4))]
#[derive(Clone, Copy)]
pub struct Fields {
    pub id: u64,
    pub netns: u32,
    pub sport: u16,
    pub dport: u16,
    pub saddr: [u8; 16],
    pub daddr: [u8; 16],
    pub via_sport: u16,
    pub via_dport: u16,
    pub via_saddr: [u8; 16],
    pub via_daddr: [u8; 16],
    pub step: [u8; 24],
}

/// An entry of the ring buffer. It has no padding, and any bytes are a valid one.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Record {
    /// `CLOCK_BOOTTIME`, in nanoseconds.
    pub time: u64,
    /// If this differs from the previous record's value, events were lost between the two.
    pub gaps: u64,
    /// A [`Tracepoint`].
    pub tracepoint: u32,
    pub fields: Fields,
}

const _: () = assert!(size_of::<Record>() == 8 + 8 + 4 + size_of::<Fields>());

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tracepoint {
    Negotiate,
    Move,
    Wait,
    Refuse,
}

impl Tracepoint {
    pub const ALL: [Self; 4] = [Self::Negotiate, Self::Move, Self::Wait, Self::Refuse];

    /// What follows `tcp_migrate_` in the names of the tracepoint and of its program.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Negotiate => "negotiate",
            Self::Move => "move",
            Self::Wait => "wait",
            Self::Refuse => "refuse",
        }
    }
}
