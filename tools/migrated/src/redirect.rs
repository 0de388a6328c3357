// SPDX-License-Identifier: GPL-2.0

//! Has the cache of a network that was left forward the Migrate SYNs for our old address, while a
//! connection has yet to get away from it.

use crate::config::Config;
use crate::paths::Paths;
use crate::policy::Policy;
use migrate_host::routes::Flow;
use migrate_host::selector::Prefix;
use migrate_redirect::key::Key;
use migrate_redirect::message::{Body, Cookie, Message, Nonce, Refusal, LONGEST};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// For this long an entry is asked for, and renewed.
const PERSISTENCE: Duration = Duration::from_secs(60);

/// The wait for an answer doubles from this, four times.
const FIRST_GAP: Duration = Duration::from_millis(250);

/// After this many unanswered messages, the log says so.
const SILENCE: u32 = 4;

/// How many datagrams one socket may give before other events have their turn.
const BATCH: usize = 64;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub prefixes: Vec<Prefix>,
    /// The first that has a route is used.
    pub caches: Vec<SocketAddr>,
    pub key: Key,
}

type Outcome = Option<Result<String, String>>;

/// Logs an outcome that is new.
fn record(last: &mut Outcome, address: IpAddr, outcome: Result<String, String>) {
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
    /// One challenge is answered for each beginning, so that no exchange runs away.
    expects_challenge: bool,
    outcome: Outcome,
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
            give_up: now + PERSISTENCE,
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
        // It counts as lost.
        let _ = self.socket.send(&message.seal(&self.key));
    }

    fn plan(&mut self, gap: Duration) {
        self.due = Some(Instant::now() + gap).filter(|due| *due < self.give_up);
    }

    fn begin(&mut self) {
        if self.unanswered == SILENCE {
            let cause = format!(
                "{} does not answer; is it running, and has it key {}?",
                self.cache, self.key
            );
            record(&mut self.outcome, self.address, Err(cause));
        }
        self.send(Cookie::default());
        self.plan(FIRST_GAP * (1 << self.unanswered.min(4)));
        (self.unanswered, self.expects_challenge) = (self.unanswered + 1, true);
    }

    fn take(&mut self, body: Body) {
        let cache = self.cache;
        let outcome = match body {
            Body::Challenge(cookie) if std::mem::take(&mut self.expects_challenge) => {
                return self.send(cookie)
            }
            Body::Forward(syn) => match tcp_migrate::forward_request(syn.source(), syn.header()) {
                // Anyone can send the cache a SYN with a token of their own.
                Err(error) if error.kind() != ErrorKind::NotConnected => {
                    Err(format!("the kernel refuses a forwarded request: {error}"))
                }
                _ => return,
            },
            _ if self.unanswered == 0 => return,
            Body::Registered(left) => {
                self.unanswered = 0;
                self.plan(Duration::from_millis((left / 2).into()).max(FIRST_GAP));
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
                self.unanswered = self.unanswered.max(SILENCE + 1);
                Err(format!("{cache} is full"))
            }
            Body::Register(_) | Body::Challenge(_) => return,
        };
        record(&mut self.outcome, self.address, outcome);
    }

    fn receive(&mut self) {
        let mut datagram = [0; LONGEST + 1];
        for _ in 0..BATCH {
            // An ICMP error is no more than silence, since anyone could have sent it.
            let Ok(length) = self.socket.recv(&mut datagram) else {
                return;
            };
            let message = Message::open(&datagram[..length], &self.key);
            if let Some(message) = message
                .filter(|message| (message.nonce, message.address) == (self.nonce, self.address))
            {
                self.take(message.body);
            }
        }
    }
}

pub struct Registrar {
    /// By the address that was left.
    registrations: HashMap<IpAddr, Registration>,
    /// Has the socket of each.
    epoll: Epoll,
    /// How the latest went.
    pub outcome: Outcome,
}

impl Registrar {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            registrations: HashMap::new(),
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            outcome: None,
        })
    }

    fn register(
        &mut self,
        address: IpAddr,
        settings: &Settings,
        policy: &Policy<'_>,
        paths: &mut Paths<'_>,
    ) -> Result<(), String> {
        let mut way = Err(String::new());
        for cache in &settings.caches {
            way = way.or_else(|_| {
                Ok((
                    *cache,
                    paths
                        .best(&Flow::datagrams(*cache), None, policy)?
                        .address
                        .ip,
                ))
            });
        }
        let old = self.registrations.remove(&address);
        let (cache, source) = way?;
        let registration = match old {
            Some(old) if (old.cache, old.source, &old.key) == (cache, source, &settings.key) => old,
            _ => Registration::new(address, &settings.key, cache, source)
                .and_then(|new| {
                    self.epoll
                        .add(&new.socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
                    Ok(new)
                })
                .map_err(|error| error.to_string())?,
        };
        self.registrations.insert(address, registration);
        Ok(())
    }

    /// `left` has the addresses that are gone, and that connections are being moved from.
    pub fn review(&mut self, config: &Config, paths: &mut Paths<'_>, left: &HashSet<IpAddr>) {
        let serving = |address: IpAddr| {
            let serves = |settings: &&Settings| {
                settings
                    .prefixes
                    .iter()
                    .any(|prefix| prefix.contains(address))
            };
            config.redirects.iter().find(serves)
        };
        self.registrations
            .retain(|address, _| left.contains(address) && serving(*address).is_some());
        for (address, settings) in left
            .iter()
            .filter_map(|address| Some((*address, serving(*address)?)))
        {
            if let Err(cause) = self.register(address, settings, &Policy::general(config), paths) {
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

    /// Takes in what has come, and sends what is due.
    pub fn serve(&mut self) {
        for registration in self.registrations.values_mut() {
            registration.receive();
            if registration.due.is_some_and(|due| due <= Instant::now()) {
                registration.begin();
            }
            if registration.outcome.is_some() {
                self.outcome.clone_from(&registration.outcome);
            }
        }
    }
}

impl AsFd for Registrar {
    /// Readable when there is something to serve.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
