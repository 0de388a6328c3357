// SPDX-License-Identifier: GPL-2.0

//! Paces the background scans, which take the connections one by one.
//!
//! A scan covers the connections that are new or have moved. After a change of the network, it
//! covers all of them. Scans work in short slices and rest in between, so that they neither delay
//! a move nor take much of a busy server's CPU.

use crate::poll::PollSet;
use migrate_host::sockets::{self, Socket};
use nix::sys::epoll::EpollFlags;
use nix::sys::socket::{
    bind, socket, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use std::collections::{HashMap, HashSet};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};
use tcp_migrate::{Directory, Name};

/// A scan returns to the event loop after working for this long.
pub const TIME_SLICE: Duration = Duration::from_millis(1);

/// After a change of the network, a scan waits this long so that the moves go first.
const DELAY_AFTER_CHANGE: Duration = Duration::from_millis(100);

/// A scan for new connections waits nine times as long as the last scan worked, within these
/// bounds.
const MIN_REST: Duration = Duration::from_millis(250);
const MAX_REST: Duration = Duration::from_secs(10);

/// The directory reports new connections once, and not again until the next scan begins.
const DIRECTORY_EVENTS: EpollFlags = EpollFlags::EPOLLPRI.union(EpollFlags::EPOLLONESHOT);

/// What tells the daemon of new connections.
enum Trigger {
    Directory(Directory),
    /// The module is not loaded, so there is no directory. A uevent may mean that it has come.
    Uevents {
        _socket: OwnedFd,
    },
}

#[derive(Clone, Copy)]
struct Plan {
    start: Instant,
    /// The scan includes the connections that earlier scans have dealt with.
    all: bool,
}

pub struct Scanner {
    /// `None` while new connections are of no interest.
    trigger: Option<Trigger>,
    /// Watches the trigger.
    events: PollSet,
    /// The name that each connection had when it was last dealt with, by its cookie.
    done: HashMap<u64, Name>,
    /// The sockets that the current scan has yet to deal with.
    queue: Vec<Socket>,
    next: Option<Plan>,
    /// How long the latest scan has worked.
    worked: Duration,
    /// When its latest slice ended.
    paused: Instant,
}

impl Scanner {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            trigger: None,
            events: PollSet::new()?,
            done: HashMap::new(),
            queue: Vec::new(),
            next: None,
            worked: Duration::ZERO,
            paused: Instant::now(),
        })
    }

    fn open_trigger(&self) -> io::Result<Trigger> {
        // This socket is opened before the directory is tried, or the module could load unnoticed.
        let uevents = socket(
            AddressFamily::Netlink,
            SockType::Datagram,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkKObjectUEvent,
        )?;
        bind(uevents.as_raw_fd(), &NetlinkAddr::new(0, 1))?;
        if let Ok(directory) = Directory::open() {
            self.events.add(&directory, DIRECTORY_EVENTS, 0)?;
            return Ok(Trigger::Directory(directory));
        }
        let once = EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT;
        self.events.add(&uevents, once, 0)?;
        Ok(Trigger::Uevents { _socket: uevents })
    }

    /// Sets whether new connections cause a scan.
    pub fn watch_for_new(&mut self, wanted: bool) -> io::Result<()> {
        match self.trigger {
            None if wanted => self.trigger = Some(self.open_trigger()?),
            Some(_) if !wanted => self.trigger = None,
            _ => {}
        }
        Ok(())
    }

    fn plan(&mut self, start: Instant, all: bool) {
        let earlier = self.next.unwrap_or(Plan { start, all });
        self.next = Some(Plan {
            start: start.min(earlier.start),
            all: all || earlier.all,
        });
    }

    /// Plans a scan of every connection.
    pub fn rescan_all(&mut self) {
        let rested = self.paused + self.worked;
        self.plan(rested.max(Instant::now() + DELAY_AFTER_CHANGE), true);
    }

    /// Takes in the trigger's event.
    pub fn collect(&mut self) -> io::Result<()> {
        let Some(event) = self.events.ready()?.pop() else {
            return Ok(());
        };
        if event.events() != EpollFlags::EPOLLPRI {
            // The module has been unloaded, or may have been loaded.
            self.trigger = None;
            return self.watch_for_new(true);
        }
        let rest = (9 * self.worked).clamp(MIN_REST, MAX_REST);
        self.plan(self.paused + rest, false);
        Ok(())
    }

    /// When there is next something to do.
    pub fn deadline(&self) -> Option<Instant> {
        match self.queue[..] {
            [] => self.next.map(|plan| plan.start),
            _ => Some(self.paused),
        }
    }

    /// Begins the planned scan, unless one is under way, and returns the cookies of all sockets.
    pub fn begin(&mut self) -> io::Result<Option<HashSet<u64>>> {
        let Some(Plan { all, .. }) = self.next.take_if(|_| self.queue.is_empty()) else {
            return Ok(None);
        };
        self.worked = Duration::ZERO;
        if let Some(Trigger::Directory(directory)) = &self.trigger {
            // This fails if the module has been unloaded, which the next event then reports.
            let _ = directory.acknowledge();
            self.events.rearm(directory, DIRECTORY_EVENTS, 0)?;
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

    /// The scan's next socket, which may be plain TCP.
    pub fn next_socket(&mut self) -> Option<Socket> {
        let socket = self.queue.pop();
        if self.queue.is_empty() {
            self.queue.shrink_to_fit();
        }
        socket
    }

    pub fn mark_done(&mut self, socket: &Socket) {
        self.done.insert(socket.cookie, socket.name);
    }

    /// Ends a slice that began at `started`.
    pub fn count_work_since(&mut self, started: Instant) {
        self.paused = Instant::now();
        self.worked += self.paused - started;
    }
}

impl AsFd for Scanner {
    /// The descriptor is readable when there is an event to collect.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
