// SPDX-License-Identifier: GPL-2.0

//! Short ways to use a host's first socket, which in most tests is its only one. An address is
//! named by its last byte, its place.

use crate::{Host, Socket};
use migrate_protocol::{Address, Command, Counter, State, Status};
use std::ops::{Deref, DerefMut};

impl Deref for Host {
    type Target = Socket;

    #[track_caller]
    fn deref(&self) -> &Socket {
        &self.sockets[0]
    }
}

impl DerefMut for Host {
    #[track_caller]
    fn deref_mut(&mut self) -> &mut Socket {
        &mut self.sockets[0]
    }
}

impl Host {
    #[track_caller]
    pub fn status(&self) -> Status {
        self.status_of(0).expect("plain TCP")
    }

    #[track_caller]
    pub fn state(&self) -> State {
        self.status().state
    }

    pub fn count(&self, counter: Counter) -> u32 {
        self.namespace.count(counter)
    }

    pub fn address(&self, place: u8) -> Address {
        self.namespace.address(place)
    }

    /// Which of its addresses the socket has.
    pub fn place(&self) -> u8 {
        self.tuple.local.address.0[15]
    }

    /// What the peer has announced.
    pub fn peer_places(&self) -> Vec<u8> {
        let [_, list] = self.lists_of(0);
        list.iter().map(|address| address.0[15]).collect()
    }

    /// Asks the `n`th socket for a move or a pause. The result goes to its record.
    pub fn ask(&mut self, n: usize, command: Command) {
        let _ = self.on(n, |socket| socket.command(&command));
    }

    pub fn move_to(&mut self, place: u8) {
        self.ask(0, Command::Move(self.address(place)));
    }

    /// Asks for a move from one of its own addresses to one of the peer's.
    pub fn point(&mut self, own: u8, peers: u8) {
        let (local, mut remote) = (Some(self.address(own)), self.tuple.remote.address);
        remote.0[15] = peers;
        self.ask(0, Command::Point { remote, local });
    }

    pub fn pause(&mut self) {
        self.ask(0, Command::Pause);
    }

    #[track_caller]
    pub fn announce(&mut self, places: &[u8]) {
        let list: Vec<_> = places.iter().map(|place| self.address(*place)).collect();
        self.announce_addresses(&list);
    }

    #[track_caller]
    pub fn announce_addresses(&mut self, list: &[Address]) {
        let command = Command::Announce(list.iter().copied().collect());
        let result = self.on(0, |socket| socket.command(&command));
        assert!(result.is_ok() || self.end.is_some(), "{result:?}");
    }

    pub fn write(&mut self, len: u32) {
        self.on(0, |socket| socket.write(len));
    }

    pub fn close(&mut self) {
        self.on(0, |socket| socket.close());
    }

    pub fn abort(&mut self) {
        self.on(0, |socket| socket.abort());
    }
}
