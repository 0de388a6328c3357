// SPDX-License-Identifier: GPL-2.0

//! Starts the moves that are decided on, all at once, and follows each to its end.

use crate::config::Config;
use crate::paths::{Health, Paths};
use crate::policy::{Past, Policy};
use crate::service_address::{self, Primaries};
use crate::track::{Decision, News, Track};
use migrate_host::network::Network;
use migrate_host::report::Report;
use migrate_host::routes::Routes;
use migrate_host::sockets::{self, Socket};
use migrate_host::{diagnosis, text::printable};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};
use tcp_migrate::{Connection, Name, State};

/// The wait after this many failures in a row: 1 second, doubling up to about a minute.
pub fn backoff(failures: u32) -> Duration {
    Duration::from_secs(1 << failures.saturating_sub(1).min(6))
}

/// A move that has started.
struct Flight {
    connection: Connection,
    name: Name,
    target: IpAddr,
    /// Where the peer is sought, if not where it was.
    peer: Option<IpAddr>,
}

struct Failure {
    target: IpAddr,
    count: u32,
    retry: Instant,
}

/// Connections are known by their cookies.
pub struct Tracker {
    tracks: HashMap<u64, Track>,
    flights: HashMap<u64, Flight>,
    failures: HashMap<u64, Failure>,
    /// Has the descriptor of each flight.
    epoll: Epoll,
    pub report: Report,
    /// When to look again even if nothing happens.
    pub deadline: Option<Instant>,
    /// The connections to [`reconsider`](Self::reconsider).
    doubts: Vec<u64>,
    /// `report.primary` as it was when the connections that are new to us began.
    earlier: Primaries,
}

impl Tracker {
    pub fn new(report: Report) -> io::Result<Self> {
        Ok(Self {
            tracks: HashMap::new(),
            flights: HashMap::new(),
            failures: HashMap::new(),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            report,
            deadline: None,
            doubts: Vec::new(),
            earlier: Primaries::new(),
        })
    }

    pub fn look_again(&mut self, at: Instant) {
        self.deadline = Some(self.deadline.map_or(at, |deadline| deadline.min(at)));
    }

    /// Decides about every connection.
    pub fn review(
        &mut self,
        config: &Config,
        paths: &mut Paths<'_>,
        news: &News,
    ) -> io::Result<()> {
        self.deadline = None;
        let general = Policy::general(config);
        for (address, link) in paths.network.assigned() {
            match general.is_tunnel(link) {
                true => self.report.tunnels.insert(address.ip, link.name.clone()),
                false => self.report.tunnels.remove(&address.ip),
            };
        }

        self.earlier.clone_from(&self.report.primary);
        self.report
            .primary
            .extend(service_address::primaries(paths));

        let sockets = sockets::visit(|socket| {
            let ours = socket.may_move()
                && (self.tracks.contains_key(&socket.cookie) || Connection::exists(&socket.name));
            if ours {
                self.review_one(socket, config, paths, news);
            }
            ours
        })?;

        self.retain(&sockets.iter().map(|socket| socket.cookie).collect());
        let in_use = |ip: &IpAddr| {
            paths.network.find(*ip).is_some()
                || sockets.iter().any(|socket| socket.name.local.ip() == *ip)
        };
        self.report.tunnels.retain(|ip, _| in_use(ip));
        self.report.primary.retain(|ip, _| in_use(ip));
        self.earlier.clear();
        Ok(())
    }

    /// Forgets the connections that have closed.
    pub fn retain(&mut self, open: &HashSet<u64>) {
        // A flight has its own way to learn of the end.
        let lives = |cookie: &u64| open.contains(cookie) || self.flights.contains_key(cookie);
        self.tracks.retain(|cookie, _| lives(cookie));
        self.failures.retain(|cookie, _| lives(cookie));
        self.report.peers.retain(|cookie, _| lives(cookie));
        self.report.troubles.retain(|cookie, _| lives(cookie));
        self.report.held.retain(lives);
        self.report.service.retain(|cookie, _| lives(cookie));
    }

    /// Decides about a connection that is new, or that somebody else has moved.
    pub fn admit(&mut self, socket: &Socket, config: &Config, paths: &mut Paths<'_>) {
        let ends = (socket.name.local.ip(), socket.name.remote.ip());
        let known = self.tracks.get(&socket.cookie);
        if known.is_none_or(|track| (track.local, track.peer) != ends) {
            self.review_one(socket, config, paths, &News::default());
        }
    }

    pub fn has_doubts(&self) -> bool {
        !self.doubts.is_empty()
    }

    pub fn reconsider(&mut self, news: &News) {
        for cookie in std::mem::take(&mut self.doubts) {
            if let Some(track) = self.tracks.get_mut(&cookie) {
                track.reconsider(news);
            }
        }
    }

    pub fn past(&self, socket: &Socket, paths: &mut Paths<'_>) -> Past {
        let known = self.tracks.get(&socket.cookie).map(|track| &track.past);
        let tunnel = self.report.tunnels.get(&socket.name.local.ip());
        let first = self.report.peers.get(&socket.cookie);
        let peer = first.or(known.map(|past| &past.peer));
        let service = (known.map(|past| past.service))
            .or(self.report.service.get(&socket.cookie).copied())
            .unwrap_or_else(|| {
                service_address::is_service(socket, &self.earlier, &self.report.primary, paths)
            });
        Past {
            service,
            home: tunnel
                .or(known.and_then(|past| past.home.as_ref()))
                .cloned(),
            peer: peer.copied().unwrap_or(socket.name.remote.ip()),
        }
    }

    pub fn is_stranded(&self, cookie: u64) -> bool {
        self.tracks.get(&cookie).is_some_and(|track| track.stranded)
    }

    /// The addresses that no longer work, and that a connection is being moved from.
    pub fn left(&self, network: &Network) -> HashSet<IpAddr> {
        let moving = self
            .tracks
            .values()
            .filter(|track| track.interrupted && !track.stranded);
        let mut left: HashSet<_> = moving.map(|track| track.local).collect();
        left.retain(|ip| network.usable().all(|(address, _)| address.ip != *ip));
        left
    }

    /// Starts a move to the peer at another address, which `name` now has.
    pub fn point(
        &mut self,
        socket: &Socket,
        peer: IpAddr,
        name: &str,
        config: &Config,
        paths: &mut Paths<'_>,
    ) {
        let flight = self.flights.get(&socket.cookie);
        if flight.is_some_and(|flight| flight.peer == Some(peer)) {
            return;
        }
        let (past, mut flow) = (self.past(socket, paths), socket.flow);
        let policy = Policy::of(config, socket, &past);
        flow.peer.set_ip(peer);
        let local = flight.map_or(socket.name.local.ip(), |flight| flight.target);
        let source = match paths.health(&flow, local, &policy) {
            Health::Works(source) if policy.objection(source.link).is_none() => Ok(source),
            _ => paths.best(&flow, None, &policy),
        };
        let why = format!("{name} is now {peer}");
        match source {
            Ok(source) => self.start(socket, source.address.ip, Some(peer), &why, paths),
            Err(obstacle) => self.note(
                socket.cookie,
                Some(&socket.name),
                format!("{why}, but {obstacle}"),
            ),
        }
    }

    fn review_one(&mut self, socket: &Socket, config: &Config, paths: &mut Paths<'_>, news: &News) {
        let (cookie, local) = (socket.cookie, socket.name.local.ip());
        let flight = self.flights.get(&cookie);
        let heading = flight.map(|flight| flight.target);
        let sound = |ip| paths.network.usable().any(|(address, _)| address.ip == ip);
        // The route to where the peer was says nothing of where it is sought.
        if flight.is_some_and(|flight| flight.peer.is_some() && sound(flight.target)) {
            return;
        }
        if let Some(track) = self.tracks.get_mut(&cookie) {
            if heading.is_none() && track.local != local {
                track.moved_by_hand(local);
            }
        }
        let past = self.past(socket, paths);
        let track = self
            .tracks
            .entry(cookie)
            .or_insert_with(|| Track::new(local, past.clone()));
        (track.past, track.peer) = (past.clone(), socket.name.remote.ip());
        if track.peer != past.peer {
            self.report.peers.insert(cookie, past.peer);
        }
        let policy = Policy::of(config, socket, &past);
        match past.service == (self.report.primary.get(&local) == Some(&false)) {
            true => self.report.service.remove(&cookie),
            false => self.report.service.insert(cookie, past.service),
        };
        if !policy.moves() {
            self.report.held.insert(cookie);
            if policy.is_held_by_rule() {
                self.note(cookie, None, "a rule has move = false".into());
            } else if paths.network.find(local).is_none() && !paths.routes.is_local(local) {
                let why =
                    format!("it stays: {local} was a service address, and no rule has move = true");
                self.note(cookie, Some(&socket.name), why);
            } else {
                self.report.held.remove(&cookie);
                self.report.troubles.remove(&cookie);
            }
            return;
        }
        self.report.held.remove(&cookie);

        let decision = track.decide(socket, &policy, paths, news);
        track.stranded = matches!(decision, Decision::Stranded(_));
        self.doubts.extend(track.is_in_doubt().then_some(cookie));
        match decision {
            Decision::Wait(until) => self.look_again(until),
            Decision::Stranded(why) => {
                self.failures.remove(&cookie);
                self.note(cookie, Some(&socket.name), format!("waiting: {why}"));
            }
            Decision::Move(source, _) if heading == Some(source.address.ip) => {}
            Decision::Move(source, why) => {
                let (target, link) = (source.address.ip, source.link.index);
                let fresh = news.unknown || news.could_turn(socket.flow.peer.ip(), link, link);
                match self.failures.get(&cookie) {
                    Some(failure)
                        if failure.target == target && paths.now < failure.retry && !fresh =>
                    {
                        self.look_again(failure.retry)
                    }
                    _ => self.start(socket, target, None, &why, paths),
                }
            }
            Decision::Restart(_) | Decision::Stay if heading == Some(local) => {}
            Decision::Restart(why) => {
                // If this fails, the kernel's own probes carry on.
                track.interrupted = false;
                self.start(socket, local, None, why, paths);
            }
            Decision::Stay if heading.is_some() => {
                self.start(socket, local, None, "the move is no longer needed", paths)
            }
            Decision::Stay => {
                self.failures.remove(&cookie);
                self.report.troubles.remove(&cookie);
            }
        }
    }

    /// Records a trouble, and with a name logs it if it is new.
    fn note(&mut self, cookie: u64, name: Option<&Name>, trouble: String) {
        let trouble = printable(&trouble);
        if let Some(name) = name.filter(|_| self.report.troubles.get(&cookie) != Some(&trouble)) {
            log!(Warning, "{name}: {trouble}");
        }
        self.report.troubles.insert(cookie, trouble);
    }

    fn start(
        &mut self,
        socket: &Socket,
        target: IpAddr,
        peer: Option<IpAddr>,
        why: &str,
        paths: &mut Paths<'_>,
    ) {
        let (cookie, name) = (socket.cookie, socket.name);
        self.flights.remove(&cookie);
        let started = Connection::open(&name).and_then(|connection| {
            match peer {
                Some(peer) => connection.start_pointing(peer, Some(target))?,
                None => connection.start_move(target)?,
            }
            self.epoll
                .add(&connection, EpollEvent::new(EpollFlags::EPOLLPRI, cookie))?;
            Ok(connection)
        });
        match started {
            Ok(connection) => {
                log!(Info, "{name}: moving to {target}: {why}");
                self.flights.insert(
                    cookie,
                    Flight {
                        connection,
                        name,
                        target,
                        peer,
                    },
                );
            }
            Err(error) => self.fail(cookie, &name, target, &error, paths.network, paths.routes),
        }
    }

    fn fail(
        &mut self,
        cookie: u64,
        name: &Name,
        target: IpAddr,
        error: &io::Error,
        network: &Network,
        routes: &mut Routes,
    ) {
        let gone = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotConnected);
        if gone && !Connection::exists(name) {
            // It has closed, or gone back to plain TCP, or its peer has just renamed it.
            if let Some(track) = self.tracks.remove(&cookie) {
                self.report.peers.insert(cookie, track.past.peer);
            }
            self.report.troubles.remove(&cookie);
            return self.look_again(Instant::now() + Duration::from_millis(100));
        }
        let earlier = self
            .failures
            .get(&cookie)
            .filter(|failure| failure.target == target);
        let count = earlier.map_or(1, |failure| failure.count.saturating_add(1));
        let retry = Instant::now() + backoff(count);
        self.failures.insert(
            cookie,
            Failure {
                target,
                count,
                retry,
            },
        );
        self.look_again(retry);
        let cause = diagnosis::failed_move(network, routes, target, name.remote.ip(), error);
        self.note(
            cookie,
            Some(name),
            format!("the move to {target} failed: {cause}"),
        );
    }

    /// Takes in the moves that have ended.
    pub fn collect(&mut self, network: &Network, routes: &mut Routes) -> io::Result<()> {
        let mut events = [EpollEvent::empty(); 256];
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO)?;
        for cookie in events[..count].iter().map(EpollEvent::data) {
            let Some(flight) = self.flights.get(&cookie) else {
                continue;
            };
            let (name, target, status) = (flight.name, flight.target, flight.connection.status());
            if status
                .as_ref()
                .is_ok_and(|status| status.state == State::Moving)
            {
                continue;
            }
            self.flights.remove(&cookie);
            match status.and_then(|status| status.result().map(|()| status.last_handoff)) {
                Ok(handoff) => {
                    log!(Info, "{name}: moved to {target} in {handoff:.1?}");
                    self.failures.remove(&cookie);
                    self.report.troubles.remove(&cookie);
                    if let Some(track) = self
                        .tracks
                        .get_mut(&cookie)
                        .filter(|track| track.local != target || track.interrupted)
                    {
                        track.arrive(target);
                    }
                }
                Err(error) => self.fail(cookie, &name, target, &error, network, routes),
            }
            if self.flights.is_empty() {
                self.look_again(Instant::now());
            }
        }
        Ok(())
    }
}

impl AsFd for Tracker {
    /// Readable when there is something to collect.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
