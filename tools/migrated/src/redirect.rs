// SPDX-License-Identifier: GPL-2.0

//! Registers with the redirection cache of a network that the host has left.
//!
//! A peer that has moved at the same time sends its Migrate SYNs to our old address. The cache
//! forwards them, for as long as a connection has not yet moved away from that address.

use crate::config::Redirect;
use crate::poll::PollSet;
use crate::snapshot::Snapshot;
use crate::source;
use migrate_host::report::Outcome;
use migrate_host::routes::Flow;
use migrate_redirect::key::Key;
use migrate_redirect::message::{Body, Cookie, Message, Nonce, Refusal, LONGEST};
use nix::sys::epoll::EpollFlags;
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// The daemon asks for an entry, and renews it, for at most this long.
const MAX_DURATION: Duration = Duration::from_secs(60);

/// How long the first message waits for its answer. The wait then doubles, up to four times.
const INITIAL_TIMEOUT: Duration = Duration::from_millis(250);

/// After this many unanswered messages, the log says so.
const WARN_AFTER: u32 = 4;

/// How many datagrams are read from one socket before other events have their turn.
const BATCH: usize = 64;

/// Stores an outcome in `last`, and logs it if it differs from the one before.
fn record(last: &mut Option<Outcome>, address: IpAddr, outcome: Outcome) {
    let name = |text| format!("{address}: {text}");
    let outcome = outcome.map(name).map_err(name);
    match &outcome {
        _ if last.as_ref() == Some(&outcome) => {}
        Ok(text) => log!(Info, "redirect: {text}"),
        Err(text) => log!(Warning, "redirect: {text}"),
    }
    *last = Some(outcome);
}

struct Registration {
    address: IpAddr,
    key: Key,
    cache: SocketAddr,
    source: IpAddr,
    socket: UdpSocket,
    nonce: Nonce,
    give_up: Instant,
    due: Option<Instant>,
    unanswered: u32,
    /// Only one challenge is answered for each request, so that the two ends cannot loop.
    expects_challenge: bool,
    outcome: Option<Outcome>,
}

impl Registration {
    fn new(address: IpAddr, key: &Key, cache: SocketAddr, source: IpAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind((source, 0))?;
        socket.connect(cache)?;
        socket.set_nonblocking(true)?;
        let nonce = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let now = Instant::now();
        Ok(Self {
            address,
            key: key.clone(),
            cache,
            source,
            socket,
            nonce: nonce.to_ne_bytes(),
            give_up: now + MAX_DURATION,
            due: Some(now),
            unanswered: 0,
            expects_challenge: false,
            outcome: None,
        })
    }

    fn send(&self, cookie: Cookie) {
        let message = Message {
            nonce: self.nonce,
            address: self.address,
            body: Body::Register(cookie),
        };
        // A message that cannot be sent is treated as lost, and is sent again later.
        let _ = self.socket.send(&message.seal(&self.key));
    }

    fn plan(&mut self, gap: Duration) {
        self.due = Some(Instant::now() + gap).filter(|due| *due < self.give_up);
    }

    fn request(&mut self) {
        if self.unanswered == WARN_AFTER {
            let cause = format!(
                "{} does not answer; is it running, and has it key {}?",
                self.cache, self.key
            );
            record(&mut self.outcome, self.address, Err(cause));
        }
        self.send(Cookie::default());
        self.plan(INITIAL_TIMEOUT * (1 << self.unanswered.min(4)));
        (self.unanswered, self.expects_challenge) = (self.unanswered + 1, true);
    }

    fn handle(&mut self, body: Body) {
        let cache = self.cache;
        let outcome = match body {
            Body::Challenge(cookie) if std::mem::take(&mut self.expects_challenge) => {
                return self.send(cookie)
            }
            Body::Forward(syn) => match tcp_migrate::forward_request(syn.source(), syn.header()) {
                // An unknown token gives ENOTCONN. That is not logged, since anyone can cause it.
                Err(error) if error.kind() != ErrorKind::NotConnected => {
                    Err(format!("the kernel refuses a forwarded request: {error}"))
                }
                _ => return,
            },
            _ if self.unanswered == 0 => return,
            Body::Registered(left) => {
                self.unanswered = 0;
                self.plan(Duration::from_millis((left / 2).into()).max(INITIAL_TIMEOUT));
                Ok(format!(
                    "{cache} forwards its Migrate SYNs to {}",
                    self.source
                ))
            }
            Body::Refused(Refusal::Forbidden) => {
                self.due = None;
                Err(format!("{cache} does not let key {} register it", self.key))
            }
            Body::Refused(Refusal::Full) => {
                self.unanswered = self.unanswered.max(WARN_AFTER + 1);
                Err(format!("{cache} is full"))
            }
            Body::Register(_) | Body::Challenge(_) => return,
        };
        record(&mut self.outcome, self.address, outcome);
    }

    fn receive(&mut self) {
        let mut datagram = [0; LONGEST + 1];
        for _ in 0..BATCH {
            // An ICMP error is ignored, since anyone could have sent it.
            let Ok(length) = self.socket.recv(&mut datagram) else {
                return;
            };
            let message = Message::open(&datagram[..length], &self.key);
            if let Some(message) = message
                .filter(|message| (message.nonce, message.address) == (self.nonce, self.address))
            {
                self.handle(message.body);
            }
        }
    }
}

pub struct Registrar {
    /// The key is the address that the host has left.
    registrations: HashMap<IpAddr, Registration>,
    /// Watches the socket of each registration.
    sockets: PollSet,
    /// How the latest registration went.
    pub outcome: Option<Outcome>,
}

impl Registrar {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            registrations: HashMap::new(),
            sockets: PollSet::new()?,
            outcome: None,
        })
    }

    fn register(
        &mut self,
        address: IpAddr,
        settings: &Redirect,
        snapshot: &Snapshot<'_>,
    ) -> Result<(), String> {
        let mut way = Err(String::new());
        for cache in &settings.caches {
            way = way.or_else(|_| {
                let flow = Flow::datagrams(*cache);
                snapshot
                    .evaluate(|host| source::for_own_traffic(host, snapshot.config, &flow))
                    .map(|source| (*cache, source.address.ip))
                    .map_err(|obstacle| obstacle.to_string())
            });
        }
        let old = self.registrations.remove(&address);
        let (cache, source) = way?;
        let registration = match old {
            Some(old) if (old.cache, old.source, &old.key) == (cache, source, &settings.key) => old,
            _ => Registration::new(address, &settings.key, cache, source)
                .and_then(|new| {
                    self.sockets.add(&new.socket, EpollFlags::EPOLLIN, 0)?;
                    Ok(new)
                })
                .map_err(|error| error.to_string())?,
        };
        self.registrations.insert(address, registration);
        Ok(())
    }

    /// Keeps one registration for each address in `left` that a `[[redirect]]` covers.
    pub fn review(&mut self, snapshot: &Snapshot<'_>, left: &HashSet<IpAddr>) {
        let serving = |address: IpAddr| {
            let serves = |settings: &&Redirect| {
                settings
                    .prefixes
                    .iter()
                    .any(|prefix| prefix.contains(address))
            };
            snapshot.config.redirects.iter().find(serves)
        };
        self.registrations
            .retain(|address, _| left.contains(address) && serving(*address).is_some());
        for (address, settings) in left
            .iter()
            .filter_map(|address| Some((*address, serving(*address)?)))
        {
            if let Err(cause) = self.register(address, settings, snapshot) {
                record(
                    &mut self.outcome,
                    address,
                    Err(format!("cannot reach the cache: {cause}")),
                );
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.registrations
            .values()
            .filter_map(|registration| registration.due)
            .min()
    }

    /// Handles the datagrams that have come, and sends the requests that are due.
    pub fn serve(&mut self) {
        for registration in self.registrations.values_mut() {
            registration.receive();
            if registration.due.is_some_and(|due| due <= Instant::now()) {
                registration.request();
            }
            if registration.outcome.is_some() {
                self.outcome.clone_from(&registration.outcome);
            }
        }
    }
}

impl AsFd for Registrar {
    /// The descriptor is readable when a cache has sent something.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.sockets.as_fd()
    }
}
