// SPDX-License-Identifier: GPL-2.0

//! The event loop. With nothing to do it has no timer.

use crate::announce::{self, Announcer};
use crate::clock::Clock;
use crate::config::Config;
use crate::paths::{View, FLAP_MEMORY};
use crate::policy::Policy;
use crate::redirect::Registrar;
use crate::rounds::{Rounds, SLICE};
use crate::seek::Seeker;
use crate::track::News;
use crate::tracker::{backoff, Tracker};
use crate::{dns, lock};
use migrate_host::monitor::{Change, Monitor};
use migrate_host::report::Report;
use migrate_host::service;
use migrate_host::sockets::{self, Socket};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Instant;
use tcp_migrate::Connection;

const NETLINK: u64 = 0;
const SIGNALS: u64 = 1;
const CLOCK: u64 = 2;
const MOVES: u64 = 3;
const DNS: u64 = 4;
const ARRIVALS: u64 = 5;
const PEERS: u64 = 6;
const CACHES: u64 = 7;

struct Daemon {
    config: Config,
    monitor: Monitor,
    view: View,
    tracker: Tracker,
    publisher: dns::Publisher,
    rounds: Rounds,
    announcer: Announcer,
    seeker: Seeker,
    registrar: Registrar,
    /// What has happened since the last look that got to its end.
    news: News,
    failed_looks: u32,
    lock: Option<File>,
    saved: Report,
}

fn is_due(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= Instant::now())
}

impl Daemon {
    fn read_notifications(&mut self) {
        for change in self.monitor.update(&mut self.view.network) {
            match change {
                Change::Carrier {
                    link,
                    running: false,
                } => _ = self.view.lost.insert(link, Instant::now()),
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

    /// Reads the news of every change that has begun.
    fn catch_up(&mut self) -> io::Result<()> {
        self.view.routes.settle()?;
        self.read_notifications();
        Ok(())
    }

    /// A route lookup can show a change whose notification has not been read. That must not make
    /// a connection look as if it had been put on the worse link on purpose.
    fn end_doubts(&mut self) {
        if let Err(error) = self.catch_up() {
            self.news.unknown = true;
            log!(Error, "{error}; reading everything again");
        }
        self.tracker.reconsider(&self.news);
        if self.news.is_fresh() {
            self.tracker.look_again(Instant::now());
        }
    }

    fn try_look(&mut self) -> io::Result<()> {
        self.catch_up()?;
        if self.news.unknown {
            self.view.network = self.monitor.reread()?;
        }

        let (config, View { network, lost, .. }) = (&self.config, &mut self.view);
        let memory = FLAP_MEMORY.max(config.carrier_grace);
        lost.retain(|link, lost| lost.elapsed() < memory && network.links.contains_key(link));
        let mut paths = self.view.paths();
        self.tracker.review(config, &mut paths, &self.news)?;
        let left = self.tracker.left(paths.network);
        self.registrar.review(config, &mut paths, &left);
        if let Some(at) = self.publisher.review(config, &mut paths, self.news.unknown) {
            self.tracker.look_again(at);
        }
        if self.news.may_connect() {
            self.seeker.renew();
        }

        let curious =
            config.is_selective() || (config.announce && announce::has_choice(paths.network));
        if curious || self.announcer.has_lists() || !self.seeker.is_idle() {
            self.rounds.invalidate();
        }
        self.rounds.watch(curious)
    }

    fn look(&mut self) {
        match self.try_look() {
            Ok(()) => (self.news, self.failed_looks) = (News::default(), 0),
            Err(error) => {
                self.news = News {
                    changes: Vec::new(),
                    unknown: true,
                    woke: self.news.woke,
                };
                self.tracker.deadline = None;
                self.retry(&error);
            }
        }
    }

    /// A look makes up for whatever else has failed.
    fn retry(&mut self, error: &io::Error) {
        log!(Error, "{error}; will try again");
        self.failed_looks = self.failed_looks.saturating_add(1);
        self.tracker
            .look_again(Instant::now() + backoff(self.failed_looks));
    }

    fn visit(&mut self, socket: &Socket) -> io::Result<()> {
        let (connection, mut paths) = (Connection::open(&socket.name)?, self.view.paths());
        self.rounds.mark_done(socket);
        self.tracker.admit(socket, &self.config, &mut paths);
        let past = self.tracker.past(socket, &mut paths);
        let policy = Policy::of(&self.config, socket, &past);
        let announced = self
            .announcer
            .update(socket, &connection, &policy, &mut paths);
        self.seeker
            .watch(socket.cookie, connection, policy.peer_name())
            .and(announced)
    }

    fn continue_round(&mut self) {
        let started = Instant::now();
        match self.rounds.begin() {
            Ok(Some(open)) => {
                self.tracker.retain(&open);
                self.announcer.begin_round(&open);
            }
            Ok(None) => {}
            Err(error) => self.retry(&error),
        }
        while let Some(socket) = self.rounds.take() {
            match self.visit(&socket).map_err(|error| (error.kind(), error)) {
                // It is plain TCP, or has closed or moved since the round began.
                Ok(()) | Err((ErrorKind::NotFound | ErrorKind::NotConnected, _)) => {}
                Err((_, error)) => log!(
                    Warning,
                    "{}: cannot announce or watch: {error}",
                    socket.name
                ),
            }
            if started.elapsed() >= SLICE {
                break;
            }
        }
        self.rounds.charge(started);
    }

    fn follow_peers(&mut self) -> io::Result<()> {
        let sightings = self.seeker.collect()?;
        if sightings.is_empty() {
            return Ok(());
        }
        for socket in sockets::list()? {
            let Some(sighting) = sightings.get(&socket.cookie) else {
                continue;
            };
            if let Some(peer) = sighting.besides(socket.name.remote.ip()) {
                self.tracker.point(
                    &socket,
                    peer,
                    &sighting.name,
                    &self.config,
                    &mut self.view.paths(),
                );
            }
        }
        Ok(())
    }

    /// Does what is due, the most urgent first.
    fn work(&mut self, peers: bool) {
        if self.news.is_fresh() || is_due(self.tracker.deadline) {
            self.look();
        }
        self.registrar.serve();
        if let Some(Err(error)) = peers.then(|| self.follow_peers()) {
            self.retry(&error);
        }
        if is_due(self.seeker.deadline) {
            self.seeker.ask(|cookie| self.tracker.is_stranded(cookie));
        }
        if is_due(self.rounds.deadline()) {
            self.continue_round();
        }
        if self.tracker.has_doubts() {
            self.end_doubts();
        }
        self.save_report();
    }

    fn save_report(&mut self) {
        self.tracker.report.dns = self.publisher.outcome();
        self.tracker
            .report
            .redirect
            .clone_from(&self.registrar.outcome);
        if self.tracker.report == self.saved {
            return;
        }
        let stuck = self.tracker.report.stuck();
        if stuck != self.saved.stuck() {
            service::notify(&format!("STATUS=connections that cannot move: {stuck}"));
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
                self.registrar.outcome = None;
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
        let deadlines = [
            self.tracker.deadline,
            self.rounds.deadline(),
            self.seeker.deadline,
            self.registrar.deadline(),
        ];
        deadlines
            .into_iter()
            .flatten()
            .min()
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
    // Each move in progress holds a descriptor, and so does each connection with a `peer_name`.
    service::raise_file_limit()?;
    if !tcp_migrate::is_available() {
        log!(
            Warning,
            "no connection can move until the module is loaded: modprobe tcp_migrate"
        );
    }

    let lock = lock::claim()?;
    let Report {
        tunnels,
        peers,
        primary,
        service,
        ..
    } = Report::load().unwrap_or_default();
    let mut clock = Clock::new()?;
    let mut daemon = Daemon {
        config,
        monitor: Monitor::open()?,
        view: View::new()?,
        tracker: Tracker::new(Report {
            pid: std::process::id(),
            tunnels,
            peers,
            primary,
            service,
            ..Report::default()
        })?,
        publisher: dns::Publisher::start()?,
        rounds: Rounds::new()?,
        announcer: Announcer::default(),
        seeker: Seeker::new()?,
        registrar: Registrar::new()?,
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
        (ARRIVALS, daemon.rounds.as_fd()),
        (PEERS, daemon.seeker.as_fd()),
        (CACHES, daemon.registrar.as_fd()),
    ] {
        epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
    }

    daemon.try_look()?;
    daemon.news = News::default();
    daemon.save_report();
    log!(Info, "watching the network");
    service::notify("READY=1");

    let mut events = [EpollEvent::empty(); 8];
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
                    .collect(&daemon.view.network, &mut daemon.view.routes)?,
                DNS => daemon.publisher.acknowledge(),
                ARRIVALS => daemon.rounds.collect()?,
                PEERS | CACHES => {}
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
        daemon.work(events[..count].iter().any(|event| event.data() == PEERS));
    }
}
