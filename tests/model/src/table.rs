// SPDX-License-Identifier: GPL-2.0

//! Hosts and packets by number. Each host meets each input once, however many states they share.

use crate::host::{Host, Input, Link, Reaction};
use crate::monitor::Violation;
use crate::mutant::Mutant;
use indexmap::IndexSet;
use migrate_kit::Packet;
use migrate_protocol::Duration;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

pub type HostId = u32;
pub type PacketId = u32;

/// How many hosts get a twin, which costs memory.
const TWINS: usize = 100_000;

/// A [`Reaction`], and the host that it leaves.
pub struct Effect {
    pub host: HostId,
    pub sent: Box<[PacketId]>,
    pub confirmed: Option<(Link, u16)>,
    pub violation: Option<Violation>,
}

#[derive(Default)]
pub struct Table {
    mutant: Option<Mutant>,
    /// The first host that had each fingerprint, which stands for all.
    hosts: Vec<Host>,
    dues: Vec<Option<Duration>>,
    ids: FxHashMap<u128, HostId>,
    /// A different host with the same fingerprint. It must react as the first does.
    twins: FxHashMap<HostId, Host>,
    packets: IndexSet<Packet, FxBuildHasher>,
    effects: FxHashMap<(HostId, Input<PacketId>), Effect>,
    /// The name of each counter that has risen anywhere.
    pub counted: FxHashSet<&'static str>,
}

impl Table {
    pub fn new(mutant: Option<Mutant>) -> Self {
        Self {
            mutant,
            ..Self::default()
        }
    }

    pub fn host(&self, id: HostId) -> &Host {
        &self.hosts[id as usize]
    }

    /// [`Host::due`].
    pub fn due(&self, id: HostId) -> Option<Duration> {
        self.dues[id as usize]
    }

    pub fn packet(&self, id: PacketId) -> &Packet {
        &self.packets[id as usize]
    }

    pub fn add_packet(&mut self, packet: Packet) -> PacketId {
        self.packets.insert_full(packet).0 as PacketId
    }

    pub fn add_host(&mut self, host: Host) -> HostId {
        let next = self.hosts.len() as HostId;
        let id = *self.ids.entry(host.fingerprint()).or_insert(next);
        if id == next {
            self.dues.push(host.due());
            self.hosts.push(host);
        } else if self.twins.len() < TWINS && host != *self.host(id) {
            self.twins.insert(id, host);
        }
        id
    }

    pub fn apply(&mut self, id: HostId, input: Input<PacketId>) -> &Effect {
        if !self.effects.contains_key(&(id, input)) {
            let effect = self.compute(id, input);
            self.effects.insert((id, input), effect);
        }
        &self.effects[&(id, input)]
    }

    fn run(&self, host: &Host, input: Input<PacketId>) -> (Host, Reaction) {
        let input = match input {
            Input::Receive(packet) => Input::Receive(self.packet(packet)),
            Input::Forward(packet) => Input::Forward(self.packet(packet)),
            Input::Command(link, command) => Input::Command(link, command),
            Input::Wait(time) => Input::Wait(time),
            Input::Timer => Input::Timer,
        };
        let mut host = host.clone();
        let reaction = host.react(input, self.mutant);
        (host, reaction)
    }

    fn compute(&mut self, id: HostId, input: Input<PacketId>) -> Effect {
        let (host, reaction) = self.run(self.host(id), input);
        if let Some(twin) = self.twins.get(&id) {
            let (twin, twins_reaction) = self.run(twin, input);
            assert!(
                twins_reaction == reaction && twin.fingerprint() == host.fingerprint(),
                "fingerprint.rs merges hosts that behave differently:\n{reaction:?}\n{twins_reaction:?}"
            );
        }
        self.counted.extend(reaction.counted);
        let sent = reaction.sent.into_iter();
        Effect {
            host: self.add_host(host),
            sent: sent.map(|packet| self.add_packet(packet)).collect(),
            confirmed: reaction.confirmed,
            violation: reaction.violation,
        }
    }
}
