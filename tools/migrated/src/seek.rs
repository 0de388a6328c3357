// SPDX-License-Identifier: GPL-2.0

//! Looks a peer's name up again when the peer does not answer. Each lookup has a thread, which no
//! move waits for.

use crate::tracker::backoff;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{channel, Receiver, Sender};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};
use tcp_migrate::{Connection, State, Status};

/// A move that has taken this long counts as unanswered.
const PATIENCE: Duration = Duration::from_secs(1);

/// With gaps that double up to 16 s, they outlast the default wait time.
const MOST_LOOKUPS: u32 = 20;

/// No socket has this cookie.
const BELL: u64 = 0;

type Answer = (String, io::Result<Vec<IpAddr>>);

#[derive(Clone, Copy, PartialEq)]
enum Search {
    Idle,
    Due(Instant),
    Asking,
    Exhausted,
}

struct Watch {
    connection: Connection,
    name: String,
    status: Option<Status>,
    search: Search,
    lookups: u32,
}

impl Watch {
    fn update(&mut self, status: Status) {
        let old = self.status.replace(status).unwrap_or(status);
        // After a move that failed, it is established without having heard anything.
        let settled = status.state == State::Established
            && (status.last_error.is_none() || old.state == State::Waiting);
        if settled || status.moves != old.moves || status.state == State::Paused {
            (self.search, self.lookups) = (Search::Idle, 0);
        }
        self.search = match (self.search, status.state) {
            (Search::Idle, State::Moving) => Search::Due(Instant::now() + PATIENCE),
            (Search::Idle, State::Waiting) => Search::Due(Instant::now()),
            (search, _) => search,
        };
    }

    fn plan_next(&mut self) {
        self.lookups += 1;
        self.search = match self.lookups {
            MOST_LOOKUPS.. => Search::Exhausted,
            lookups => Search::Due(Instant::now() + backoff(lookups.min(5))),
        };
    }
}

/// Where the name of a connection's peer points now.
pub struct Sighting {
    pub name: String,
    addresses: Vec<IpAddr>,
    turn: usize,
}

impl Sighting {
    /// Another address to try. While the name still has the one that we know, its other addresses
    /// are likely to be other hosts.
    pub fn besides(&self, known: IpAddr) -> Option<IpAddr> {
        let same = self
            .addresses
            .iter()
            .filter(|address| address.is_ipv4() == known.is_ipv4());
        same.cycle()
            .nth(self.turn)
            .copied()
            .filter(|_| !self.addresses.contains(&known))
    }
}

/// Connections are known by their cookies.
pub struct Seeker {
    watches: HashMap<u64, Watch>,
    /// Has the descriptor of each watch, and the bell.
    epoll: Epoll,
    /// The names that a thread is busy with.
    asking: HashSet<String>,
    answers: (Sender<Answer>, Receiver<Answer>),
    bell: Arc<EventFd>,
    /// No search is due before this.
    pub deadline: Option<Instant>,
}

impl Seeker {
    pub fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&bell, EpollEvent::new(EpollFlags::EPOLLIN, BELL))?;
        Ok(Self {
            watches: HashMap::new(),
            epoll,
            asking: HashSet::new(),
            answers: channel(),
            bell: Arc::new(bell),
            deadline: None,
        })
    }

    pub fn is_idle(&self) -> bool {
        self.watches.is_empty()
    }

    /// Sets the name of a connection's peer, or that it has none.
    pub fn watch(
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
            self.epoll
                .add(&connection, EpollEvent::new(EpollFlags::EPOLLPRI, cookie))?;
            let watch = Watch {
                connection,
                name: name.into(),
                status: None,
                search: Search::Idle,
                lookups: 0,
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
            .filter_map(|watch| match watch.search {
                Search::Due(at) => Some(at),
                _ => None,
            });
        self.deadline = due.min();
    }

    /// The host has another way out, so each search begins again.
    pub fn renew(&mut self) {
        let soon = Instant::now() + PATIENCE;
        for watch in self.watches.values_mut() {
            watch.lookups = 0;
            watch.search = match watch.search {
                Search::Due(at) => Search::Due(at.min(soon)),
                Search::Exhausted => Search::Due(soon),
                search => search,
            };
        }
        self.schedule();
    }

    /// Starts the lookups that are due. A `stranded` connection could not use the answer, and if
    /// it waits for its tunnel the question would leave outside it.
    pub fn ask(&mut self, stranded: impl Fn(u64) -> bool) {
        let now = Instant::now();
        for (cookie, watch) in &mut self.watches {
            if !matches!(watch.search, Search::Due(at) if at <= now) {
                continue;
            }
            if stranded(*cookie) {
                (watch.search, watch.lookups) = (Search::Idle, 0);
                continue;
            }
            watch.search = Search::Asking;
            if !self.asking.insert(watch.name.clone()) {
                continue;
            }
            let (name, answers, bell) = (
                watch.name.clone(),
                self.answers.0.clone(),
                self.bell.clone(),
            );
            let spawned = thread::Builder::new().name("lookup".into()).spawn(move || {
                let found = (name.as_str(), 0).to_socket_addrs();
                let found = found.map(|all| all.map(|end| end.ip().to_canonical()).collect());
                // Neither fails while the daemon runs.
                let _ = answers.send((name, found));
                let _ = bell.write(1);
            });
            if let Err(error) = spawned {
                log!(Warning, "cannot look up {}: {error}", watch.name);
                self.asking.remove(&watch.name);
                watch.plan_next();
            }
        }
        self.schedule();
    }

    /// Takes in changes of state, and returns the answers that have come.
    pub fn collect(&mut self) -> io::Result<HashMap<u64, Sighting>> {
        let mut events = [EpollEvent::empty(); 256];
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO)?;
        for cookie in events[..count].iter().map(EpollEvent::data) {
            match cookie {
                BELL => _ = self.bell.read(),
                _ => self.read(cookie),
            }
        }
        let mut sightings = HashMap::new();
        for (name, found) in self.answers.1.try_iter() {
            self.asking.remove(&name);
            let mut first = false;
            for (cookie, watch) in &mut self.watches {
                if watch.search != Search::Asking || watch.name != name {
                    continue;
                }
                first |= watch.lookups == 0;
                if let Ok(addresses) = &found {
                    let (name, mut addresses, turn) =
                        (name.clone(), addresses.clone(), watch.lookups as usize);
                    addresses.sort();
                    sightings.insert(
                        *cookie,
                        Sighting {
                            name,
                            addresses,
                            turn,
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
        Ok(sightings)
    }
}

impl AsFd for Seeker {
    /// Readable when there is something to collect.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
