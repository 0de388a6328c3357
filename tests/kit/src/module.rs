// SPDX-License-Identifier: GPL-2.0

//! The hooks through which the mock TCP calls a migration module. They follow
//! `struct tcp_migrate_ops`, whose header says when each is called.

use crate::{Locked, Namespace, Packet, Sockets};
use migrate_protocol::wire::{Encoded, Segment};
use migrate_protocol::{Address, Answer, Command, Error, Fallback, FourTuple, Status, Verdict};

/// What a module adds to a segment.
#[derive(Default)]
pub struct Options {
    pub bytes: Encoded,
    /// What to send in place of the timestamps.
    pub timestamps: Option<(u32, u32)>,
}

impl Options {
    /// Makes a packet of `segment` and the options for which it has `room` bytes.
    pub(crate) fn add(
        options: Option<Self>,
        room: usize,
        tuple: FourTuple,
        mut segment: Segment,
    ) -> Packet {
        let Self { bytes, timestamps } = options.unwrap_or_default();
        assert!(
            bytes.len() <= room,
            "{bytes:?} does not fit in {room} bytes"
        );
        segment.timestamps = timestamps;
        Packet::with_option(tuple, &segment, &bytes)
    }
}

/// What a module keeps with a listener's half-open connection.
pub type Stored = [u8; Answer::SIZE];

/// Where a module sends a packet.
pub enum Steered {
    /// Wherever TCP would send it.
    Pass,
    To(usize),
    Drop,
    Reset,
}

/// By default each hook does nothing, which leaves plain TCP.
#[allow(unused_variables)]
pub trait Module {
    /// A copy, with all the state that the module keeps for itself.
    fn duplicate(&self) -> Box<dyn Module>;

    fn connect(&self, socket: &mut Locked<'_>) {}
    fn request(&self, namespace: &Namespace, syn: &Packet) -> Option<Stored> {
        None
    }
    fn syn_ack(&self, stored: &Stored, retransmits: u32, room: usize) -> Option<Options> {
        None
    }
    fn accept(
        &self,
        socket: &mut Locked<'_>,
        stored: Option<&Stored>,
        retransmits: u32,
        cookie: bool,
    ) {
    }
    fn established(&self, socket: &mut Locked<'_>) {}

    fn options(
        &self,
        socket: &mut Locked<'_>,
        flags: u8,
        retransmits: u32,
        room: usize,
    ) -> Option<Options> {
        None
    }
    /// `owner` is the socket that has the packet's 4-tuple. `replay` says that the packet has
    /// waited for the worker.
    fn steer(
        &self,
        namespace: &Namespace,
        packet: &Packet,
        owner: Option<usize>,
        replay: bool,
    ) -> Steered {
        Steered::Pass
    }
    fn input(&self, socket: &mut Locked<'_>, packet: &Packet, in_window: bool) -> Verdict {
        Verdict::Pass
    }
    /// Returns true if TCP is to ignore the reset.
    fn reset(&self, socket: &mut Locked<'_>, packet: &Packet) -> bool {
        false
    }
    fn reply(&self, namespace: &Namespace, packet: &Packet) -> Option<Options> {
        None
    }
    /// Returns true if TCP is to stop its timer.
    fn stalled(&self, socket: &mut Locked<'_>, count: u32, expired: bool) -> bool {
        false
    }
    fn shutdown(&self, socket: &mut Locked<'_>) {}
    fn timer(&self, socket: &mut Locked<'_>) {}
    fn close(&self, socket: &mut Locked<'_>) {}

    /// The namespace's work item.
    fn work(&self, sockets: &mut Sockets<'_>) {}

    /// Starts what a user asks for. A move or pause that starts ends with [`Locked::finish`].
    fn command(&self, socket: &mut Locked<'_>, command: &Command) -> Result<(), Error> {
        Err(Error::NotMigratable)
    }
    /// The application turns migration off.
    fn abandon(&self, socket: &mut Locked<'_>, cause: Fallback) {}
    /// A redirection cache passes a Request on.
    fn forwarded(&self, sockets: &mut Sockets<'_>, request: &Packet) {}
    /// What the socket's file in `/proc` shows: its status, the addresses that it has announced,
    /// and those that the peer has.
    fn view(&self, socket: &crate::Socket, index: usize) -> Option<(Status, [Vec<Address>; 2])> {
        None
    }
}

impl Clone for Box<dyn Module> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}

/// No module is loaded.
pub struct Plain;

impl Module for Plain {
    fn duplicate(&self) -> Box<dyn Module> {
        Box::new(Self)
    }
}
