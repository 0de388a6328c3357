// SPDX-License-Identifier: GPL-2.0

//! The pace of the work that can wait: a round of the connections that are new or have moved,
//! or of all after the network has changed.

use migrate_host::sockets::{self, Socket};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{
    bind, socket, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};
use tcp_migrate::{Directory, Name};

/// A round gives way to events after this long.
pub const SLICE: Duration = Duration::from_millis(1);

/// After a change, moves have this long to themselves.
const DEFERENCE: Duration = Duration::from_millis(100);

/// New connections wait for a rest of nine times the last round's work, within these bounds.
const REST: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(10));

enum Source {
    Directory(Directory),
    /// There is no module, and a uevent may tell of its loading.
    Uevents {
        _socket: OwnedFd,
    },
}

pub struct Rounds {
    /// What tells of new connections, while they are of interest.
    source: Option<Source>,
    /// Has the source, for one event at a time.
    epoll: Epoll,
    /// The name that each connection had when it was dealt with, by its cookie.
    done: HashMap<u64, Name>,
    queue: Vec<Socket>,
    /// When the next round is to begin, and whether it takes in those that are done.
    next: Option<(Instant, bool)>,
    /// The work of the latest round, and when it last did some.
    work: (Duration, Instant),
}

fn once(flags: EpollFlags) -> EpollEvent {
    EpollEvent::new(flags | EpollFlags::EPOLLONESHOT, 0)
}

impl Rounds {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            source: None,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            done: HashMap::new(),
            queue: Vec::new(),
            next: None,
            work: (Duration::ZERO, Instant::now()),
        })
    }

    fn open(&self) -> io::Result<Source> {
        // Before the directory is tried, or the module could come in between.
        let flags = SockFlag::SOCK_CLOEXEC;
        let uevents = socket(
            AddressFamily::Netlink,
            SockType::Datagram,
            flags,
            SockProtocol::NetlinkKObjectUEvent,
        )?;
        bind(uevents.as_raw_fd(), &NetlinkAddr::new(0, 1))?;
        if let Ok(directory) = Directory::open() {
            self.epoll.add(&directory, once(EpollFlags::EPOLLPRI))?;
            return Ok(Source::Directory(directory));
        }
        self.epoll.add(&uevents, once(EpollFlags::EPOLLIN))?;
        Ok(Source::Uevents { _socket: uevents })
    }

    /// Whether new connections are to cause rounds.
    pub fn watch(&mut self, wanted: bool) -> io::Result<()> {
        match self.source {
            None if wanted => self.source = Some(self.open()?),
            Some(_) if !wanted => self.source = None,
            _ => {}
        }
        Ok(())
    }

    fn plan(&mut self, at: Instant, all: bool) {
        let (planned, planned_all) = self.next.unwrap_or((at, all));
        self.next = Some((at.min(planned), all || planned_all));
    }

    /// Has every connection dealt with again.
    pub fn invalidate(&mut self) {
        let (work, ended) = self.work;
        self.plan((ended + work).max(Instant::now() + DEFERENCE), true);
    }

    /// Takes in the source's event.
    pub fn collect(&mut self) -> io::Result<()> {
        let mut events = [EpollEvent::empty()];
        if self.epoll.wait(&mut events, EpollTimeout::ZERO)? == 0 {
            return Ok(());
        }
        if events[0].events() != EpollFlags::EPOLLPRI {
            // The module has gone, or may have come.
            self.source = None;
            return self.watch(true);
        }
        let (work, ended) = self.work;
        self.plan(ended + (9 * work).clamp(REST.0, REST.1), false);
        Ok(())
    }

    /// When there is something to do.
    pub fn deadline(&self) -> Option<Instant> {
        match self.queue[..] {
            [] => self.next.map(|(at, _)| at),
            _ => Some(self.work.1),
        }
    }

    /// Begins the next round, unless one is under way. Returns the cookies of all that are open.
    pub fn begin(&mut self) -> io::Result<Option<HashSet<u64>>> {
        let Some((_, all)) = self.next.take_if(|_| self.queue.is_empty()) else {
            return Ok(None);
        };
        self.work.0 = Duration::ZERO;
        if let Some(Source::Directory(directory)) = &self.source {
            // It fails once the module has gone, and then the event says so.
            let _ = directory.acknowledge();
            self.epoll
                .modify(directory, &mut once(EpollFlags::EPOLLPRI))?;
        }
        let mut sockets = sockets::list()?;
        let open: HashSet<_> = sockets.iter().map(|socket| socket.cookie).collect();
        self.done.retain(|cookie, _| !all && open.contains(cookie));
        sockets.retain(|socket| {
            socket.may_move() && self.done.get(&socket.cookie) != Some(&socket.name)
        });
        self.queue = sockets;
        Ok(Some(open))
    }

    /// The round's next socket, which may be plain TCP.
    pub fn take(&mut self) -> Option<Socket> {
        let socket = self.queue.pop();
        if self.queue.is_empty() {
            self.queue = Vec::new();
        }
        socket
    }

    pub fn mark_done(&mut self, socket: &Socket) {
        self.done.insert(socket.cookie, socket.name);
    }

    /// Counts the time since `started` as this round's work.
    pub fn charge(&mut self, started: Instant) {
        self.work = (self.work.0 + started.elapsed(), Instant::now());
    }
}

impl AsFd for Rounds {
    /// Readable when there is something to collect.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
