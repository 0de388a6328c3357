// SPDX-License-Identifier: GPL-2.0

//! The moves that the daemon has asked the kernel for, and the backoff of those that failed.
//!
//! No move waits for another. Each has its connection's file open until the kernel reports its end.

use crate::backoff::backoff;
use crate::poll::PollSet;
use nix::sys::epoll::EpollFlags;
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};
use tcp_migrate::{Connection, Name, State};

#[derive(Clone, Copy)]
pub struct Move {
    /// The connection's name before the move.
    pub name: Name,
    /// The local address that it moves to.
    pub target: IpAddr,
    /// The peer's new address, if the peer has moved.
    pub peer: Option<IpAddr>,
}

struct Failures {
    target: IpAddr,
    count: u32,
    retry: Instant,
}

/// Connections are identified by their socket cookies.
pub struct Moves {
    pending: HashMap<u64, (Move, Connection)>,
    failures: HashMap<u64, Failures>,
    /// Watches the file of each pending move.
    files: PollSet,
}

impl Moves {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            pending: HashMap::new(),
            failures: HashMap::new(),
            files: PollSet::new()?,
        })
    }

    pub fn pending(&self, cookie: u64) -> Option<Move> {
        self.pending.get(&cookie).map(|(request, _)| *request)
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    /// Starts a move, which replaces any that the connection has pending.
    pub fn start(&mut self, cookie: u64, request: Move) -> io::Result<()> {
        self.pending.remove(&cookie);
        let connection = Connection::open(&request.name)?;
        match request.peer {
            Some(peer) => connection.start_pointing(peer, Some(request.target))?,
            None => connection.start_move(request.target)?,
        }
        self.files.add(&connection, EpollFlags::EPOLLPRI, cookie)?;
        self.pending.insert(cookie, (request, connection));
        Ok(())
    }

    /// The connections whose state has changed, so that their moves may have ended.
    pub fn changed(&self) -> io::Result<Vec<u64>> {
        Ok(self.files.ready()?.iter().map(|it| it.data()).collect())
    }

    /// If the connection's move has ended, returns it with the time that it took or its error.
    pub fn take_result(&mut self, cookie: u64) -> Option<(Move, io::Result<Duration>)> {
        let result = match self.pending.get(&cookie)?.1.status() {
            Ok(status) if status.state == State::Moving => return None,
            Ok(status) => status.result().map(|()| status.last_handoff),
            Err(error) => Err(error),
        };
        let (request, _) = self.pending.remove(&cookie)?;
        Some((request, result))
    }

    fn failures(&self, cookie: u64, target: IpAddr) -> Option<&Failures> {
        self.failures.get(&cookie).filter(|it| it.target == target)
    }

    /// Counts a failed move to `target`, and returns when to try again.
    pub fn back_off(&mut self, cookie: u64, target: IpAddr) -> Instant {
        let earlier = self.failures(cookie, target).map_or(0, |it| it.count);
        let count = earlier.saturating_add(1);
        let retry = Instant::now() + backoff(count);
        let failures = Failures {
            target,
            count,
            retry,
        };
        self.failures.insert(cookie, failures);
        retry
    }

    /// When to try again, if the connection's last move was to `target` and failed.
    pub fn retry_time(&self, cookie: u64, target: IpAddr) -> Option<Instant> {
        self.failures(cookie, target).map(|it| it.retry)
    }

    pub fn reset_backoff(&mut self, cookie: u64) {
        self.failures.remove(&cookie);
    }

    /// Forgets the failures of connections that have closed.
    pub fn retain(&mut self, is_open: impl Fn(&u64) -> bool) {
        self.failures
            .retain(|cookie, _| is_open(cookie) || self.pending.contains_key(cookie));
    }
}

impl AsFd for Moves {
    /// The descriptor is readable when a pending move may have ended.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.files.as_fd()
    }
}
