// SPDX-License-Identifier: GPL-2.0

//! The event loop. With nothing to do it has no timer.

use crate::clock::Clock;
use crate::config::Config;
use crate::paths::{Paths, FLAP_MEMORY};
use crate::track::News;
use crate::tracker::{backoff, Tracker};
use crate::{dns, lock};
use migrate_host::monitor::{Change, Monitor};
use migrate_host::network::Network;
use migrate_host::report::Report;
use migrate_host::routes::Routes;
use migrate_host::service;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Instant;

const NETLINK: u64 = 0;
const SIGNALS: u64 = 1;
const CLOCK: u64 = 2;
const MOVES: u64 = 3;
const DNS: u64 = 4;

struct Daemon {
    config: Config,
    monitor: Monitor,
    network: Network,
    routes: Routes,
    /// When each link last stopped working.
    lost: HashMap<u32, Instant>,
    tracker: Tracker,
    publisher: dns::Publisher,
    /// What has happened since the last look that got to its end.
    news: News,
    failed_looks: u32,
    lock: Option<File>,
    saved: Report,
}

impl Daemon {
    fn read_notifications(&mut self) {
        for change in self.monitor.update(&mut self.network) {
            match change {
                Change::Carrier {
                    link,
                    running: false,
                } => _ = self.lost.insert(link, Instant::now()),
                Change::Overflow => {
                    log!(
                        Warning,
                        "netlink notifications were lost; reading everything again"
                    );
                    self.news.unknown = true;
                }
                _ => {}
            }
            self.news.changes.push(change);
        }
    }

    fn try_look(&mut self) -> io::Result<()> {
        self.routes.settle()?;
        // Whatever else belongs to the same change has been announced by now.
        self.read_notifications();
        if self.news.unknown {
            self.network = self.monitor.reread()?;
        }

        let now = Instant::now();
        let memory = FLAP_MEMORY.max(self.config.carrier_grace);
        self.lost
            .retain(|link, lost| now < *lost + memory && self.network.links.contains_key(link));
        let mut paths = Paths {
            network: &self.network,
            routes: &mut self.routes,
            lost: &self.lost,
            now,
            skipped: HashSet::new(),
        };
        self.tracker.review(&self.config, &mut paths, &self.news)?;
        if let Some(at) = self
            .publisher
            .review(&self.config, &mut paths, self.news.unknown)
        {
            self.tracker.look_again(at);
        }
        Ok(())
    }

    fn look(&mut self) {
        match self.try_look() {
            Ok(()) => (self.news, self.failed_looks) = (News::default(), 0),
            Err(error) => {
                log!(Error, "{error}; will try again");
                self.failed_looks = self.failed_looks.saturating_add(1);
                self.news = News {
                    changes: Vec::new(),
                    unknown: true,
                    woke: self.news.woke,
                };
                self.tracker.deadline = Some(Instant::now() + backoff(self.failed_looks));
            }
        }
    }

    fn save_report(&mut self) {
        self.tracker.report.dns = self.publisher.outcome();
        if self.tracker.report == self.saved {
            return;
        }
        if self.tracker.report.troubles.len() != self.saved.troubles.len() {
            service::notify(&format!(
                "STATUS=connections that cannot move: {}",
                self.tracker.report.troubles.len()
            ));
        }
        self.saved = self.tracker.report.clone();
        if let Some(Err(error)) = self.lock.as_ref().map(|_| self.saved.save()) {
            log!(Warning, "cannot write the state file: {error}");
        }
    }

    fn reload(&mut self, path: Option<&Path>) {
        service::notify("RELOADING=1");
        match Config::load(path) {
            Ok(config) => {
                (self.config, self.news.unknown) = (config, true);
                log!(Info, "reloaded the configuration");
            }
            Err(cause) => log!(Error, "{cause}; keeping the old settings"),
        }
        service::notify("READY=1");
    }

    fn wake(&mut self) {
        log!(Info, "resumed; reading everything again");
        (self.news.unknown, self.news.woke) = (true, true);
    }

    fn timeout(&self) -> EpollTimeout {
        self.tracker
            .deadline
            .map_or(EpollTimeout::NONE, |deadline| {
                let left = deadline.saturating_duration_since(Instant::now());
                EpollTimeout::try_from(left.as_micros().div_ceil(1000)).unwrap_or(EpollTimeout::MAX)
            })
    }
}

pub fn run(config: Config, path: Option<&Path>) -> io::Result<()> {
    // Before there are threads, which inherit the mask.
    let mask = SigSet::from_iter([
        Signal::SIGHUP,
        Signal::SIGCONT,
        Signal::SIGINT,
        Signal::SIGTERM,
    ]);
    mask.thread_block()?;
    let signals = SignalFd::with_flags(&mask, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    // Each move in progress holds a descriptor.
    service::raise_file_limit()?;
    if !tcp_migrate::is_available() {
        log!(
            Warning,
            "no connection can move until the module is loaded: modprobe tcp_migrate"
        );
    }

    let lock = lock::claim()?;
    let tunnels = Report::load().unwrap_or_default().tunnels;
    let mut clock = Clock::new()?;
    let mut daemon = Daemon {
        config,
        monitor: Monitor::open()?,
        network: Network::default(),
        routes: Routes::open()?,
        lost: HashMap::new(),
        tracker: Tracker::new(Report {
            pid: std::process::id(),
            tunnels,
            ..Report::default()
        })?,
        publisher: dns::Publisher::start()?,
        news: News {
            unknown: true,
            ..News::default()
        },
        failed_looks: 0,
        lock,
        saved: Report::default(),
    };
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    for (token, fd) in [
        (NETLINK, daemon.monitor.as_fd()),
        (SIGNALS, signals.as_fd()),
        (CLOCK, clock.as_fd()),
        (MOVES, daemon.tracker.as_fd()),
        (DNS, daemon.publisher.as_fd()),
    ] {
        epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
    }

    daemon.try_look()?;
    daemon.news = News::default();
    daemon.save_report();
    log!(Info, "watching the network");
    service::notify("READY=1");

    let mut events = [EpollEvent::empty(); 5];
    loop {
        let count = match epoll.wait(&mut events, daemon.timeout()) {
            Err(nix::Error::EINTR) => continue,
            count => count?,
        };
        for event in &events[..count] {
            match event.data() {
                NETLINK => daemon.read_notifications(),
                MOVES => daemon
                    .tracker
                    .collect(&daemon.network, &mut daemon.routes)?,
                DNS => daemon.publisher.acknowledge(),
                CLOCK if clock.acknowledge()? => daemon.wake(),
                CLOCK => {
                    log!(Info, "the clock was set; reading everything again");
                    daemon.news.unknown = true;
                }
                _ => {
                    while let Some(signal) = signals.read_signal()? {
                        match Signal::try_from(signal.ssi_signo as i32)? {
                            Signal::SIGHUP => daemon.reload(path),
                            Signal::SIGCONT => daemon.wake(),
                            _ => {
                                service::notify("STOPPING=1");
                                return Ok(());
                            }
                        }
                    }
                }
            }
        }
        let due = daemon
            .tracker
            .deadline
            .is_some_and(|deadline| deadline <= Instant::now());
        if due || daemon.news.unknown || !daemon.news.changes.is_empty() {
            daemon.look();
        }
        daemon.save_report();
    }
}
