// SPDX-License-Identifier: GPL-2.0

//! Looks a peer's name up again when the peer does not answer, in case it has moved. Each lookup
//! runs in a thread of its own, so that no move waits for it.

use crate::backoff::backoff;
use crate::poll::{eventfd, PollSet};
use nix::sys::epoll::{EpollEvent, EpollFlags};
use nix::sys::eventfd::EventFd;
use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{channel, Receiver, Sender};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};
use tcp_migrate::{Connection, State, Status};

/// A move that has taken this long counts as unanswered.
const MOVE_OVERDUE: Duration = Duration::from_secs(1);

/// With gaps that double up to 16 s, this many lookups last longer than a connection waits by
/// default.
const MAX_LOOKUPS: u32 = 20;

/// The token of the eventfd. The other tokens are socket cookies, which are never 0.
const LOOKUP_DONE: u64 = 0;

type LookupResult = (String, io::Result<Vec<IpAddr>>);

#[derive(Clone, Copy, PartialEq)]
enum Lookup {
    Idle,
    Due(Instant),
    Running,
    Exhausted,
}

/// A connection whose peer has a name.
struct Watch {
    connection: Connection,
    name: String,
    status: Option<Status>,
    lookup: Lookup,
    attempts: u32,
}

impl Watch {
    fn update(&mut self, status: Status) {
        let old = self.status.replace(status).unwrap_or(status);
        // A connection is also established after a move that failed, though its peer is silent.
        let settled = status.state == State::Established
            && (status.last_error.is_none() || old.state == State::Waiting);
        if settled || status.moves != old.moves || status.state == State::Paused {
            (self.lookup, self.attempts) = (Lookup::Idle, 0);
        }
        self.lookup = match (self.lookup, status.state) {
            (Lookup::Idle, State::Moving) => Lookup::Due(Instant::now() + MOVE_OVERDUE),
            (Lookup::Idle, State::Waiting) => Lookup::Due(Instant::now()),
            (lookup, _) => lookup,
        };
    }

    fn plan_next(&mut self) {
        self.attempts += 1;
        self.lookup = match self.attempts {
            MAX_LOOKUPS.. => Lookup::Exhausted,
            attempts => Lookup::Due(Instant::now() + backoff(attempts.min(5))),
        };
    }
}

/// Where the name of a connection's peer points now.
pub struct Answer {
    pub name: String,
    addresses: Vec<IpAddr>,
    attempt: usize,
}

impl Answer {
    /// The address at which to try the peer, which is another one at each attempt. There is none
    /// while the name still has the `known` address, since its others are then probably other
    /// hosts.
    pub fn new_address(&self, known: IpAddr) -> Option<IpAddr> {
        let same = self
            .addresses
            .iter()
            .filter(|address| address.is_ipv4() == known.is_ipv4());
        same.cycle()
            .nth(self.attempt)
            .copied()
            .filter(|_| !self.addresses.contains(&known))
    }
}

/// Connections are identified by their socket cookies.
pub struct Resolver {
    watches: HashMap<u64, Watch>,
    /// Watches each connection's file, and `done`.
    files: PollSet,
    /// The names that are being looked up.
    running: HashSet<String>,
    results: (Sender<LookupResult>, Receiver<LookupResult>),
    /// A thread writes to this when it has sent its result.
    done: Arc<EventFd>,
    /// No lookup is due before this.
    pub deadline: Option<Instant>,
}

impl Resolver {
    pub fn new() -> io::Result<Self> {
        let (files, done) = (PollSet::new()?, eventfd()?);
        files.add(&done, EpollFlags::EPOLLIN, LOOKUP_DONE)?;
        Ok(Self {
            watches: HashMap::new(),
            files,
            running: HashSet::new(),
            results: channel(),
            done: Arc::new(done),
            deadline: None,
        })
    }

    pub fn is_idle(&self) -> bool {
        self.watches.is_empty()
    }

    /// Sets the name of a connection's peer, or that it has none.
    pub fn set_name(
        &mut self,
        cookie: u64,
        connection: Connection,
        name: Option<&str>,
    ) -> io::Result<()> {
        if self.watches.get(&cookie).map(|watch| watch.name.as_str()) == name {
            return Ok(());
        }
        self.watches.remove(&cookie);
        if let Some(name) = name {
            self.files.add(&connection, EpollFlags::EPOLLPRI, cookie)?;
            let watch = Watch {
                connection,
                name: name.into(),
                status: None,
                lookup: Lookup::Idle,
                attempts: 0,
            };
            self.watches.insert(cookie, watch);
            self.read(cookie);
            self.schedule();
        }
        Ok(())
    }

    fn read(&mut self, cookie: u64) {
        if let Some(watch) = self.watches.get_mut(&cookie) {
            match watch.connection.status() {
                Ok(status) => watch.update(status),
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                Err(_) => _ = self.watches.remove(&cookie),
            }
        }
    }

    fn schedule(&mut self) {
        let due = self
            .watches
            .values()
            .filter_map(|watch| match watch.lookup {
                Lookup::Due(at) => Some(at),
                _ => None,
            });
        self.deadline = due.min();
    }

    /// Begins the attempts again. This is for when the host has joined another network.
    pub fn start_over(&mut self) {
        let soon = Instant::now() + MOVE_OVERDUE;
        for watch in self.watches.values_mut() {
            watch.attempts = 0;
            watch.lookup = match watch.lookup {
                Lookup::Due(at) => Lookup::Due(at.min(soon)),
                Lookup::Exhausted => Lookup::Due(soon),
                lookup => lookup,
            };
        }
        self.schedule();
    }

    /// Starts the lookups that are due. None is made for a `stranded` connection: it could not use
    /// the answer, and if it is waiting for its tunnel, the query would leak outside the tunnel.
    pub fn start_lookups(&mut self, stranded: impl Fn(u64) -> bool) {
        let now = Instant::now();
        for (cookie, watch) in &mut self.watches {
            if !matches!(watch.lookup, Lookup::Due(at) if at <= now) {
                continue;
            }
            if stranded(*cookie) {
                (watch.lookup, watch.attempts) = (Lookup::Idle, 0);
                continue;
            }
            watch.lookup = Lookup::Running;
            if !self.running.insert(watch.name.clone()) {
                continue;
            }
            let (name, results, done) = (
                watch.name.clone(),
                self.results.0.clone(),
                self.done.clone(),
            );
            let spawned = thread::Builder::new().name("lookup".into()).spawn(move || {
                let found = (name.as_str(), 0).to_socket_addrs();
                let found = found.map(|all| all.map(|end| end.ip().to_canonical()).collect());
                // Neither of these fails while the daemon runs.
                let _ = results.send((name, found));
                let _ = done.write(1);
            });
            if let Err(error) = spawned {
                log!(Warning, "cannot look up {}: {error}", watch.name);
                self.running.remove(&watch.name);
                watch.plan_next();
            }
        }
        self.schedule();
    }

    /// Takes in the connections' changes of state, and returns the new answers by cookie.
    pub fn collect(&mut self) -> io::Result<HashMap<u64, Answer>> {
        for cookie in self.files.ready()?.iter().map(EpollEvent::data) {
            match cookie {
                LOOKUP_DONE => _ = self.done.read(),
                _ => self.read(cookie),
            }
        }
        let mut answers = HashMap::new();
        for (name, found) in self.results.1.try_iter() {
            self.running.remove(&name);
            let mut first = false;
            for (cookie, watch) in &mut self.watches {
                if watch.lookup != Lookup::Running || watch.name != name {
                    continue;
                }
                first |= watch.attempts == 0;
                if let Ok(addresses) = &found {
                    let (name, mut addresses, attempt) =
                        (name.clone(), addresses.clone(), watch.attempts as usize);
                    addresses.sort();
                    answers.insert(
                        *cookie,
                        Answer {
                            name,
                            addresses,
                            attempt,
                        },
                    );
                }
                watch.plan_next();
            }
            if let (Err(error), true) = (found, first) {
                log!(Warning, "{name}: {error}; will try again");
            }
        }
        self.schedule();
        Ok(answers)
    }
}

impl AsFd for Resolver {
    /// The descriptor is readable when there is something to collect.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.files.as_fd()
    }
}
