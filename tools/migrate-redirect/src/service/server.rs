// SPDX-License-Identifier: GPL-2.0

//! The event loop. While there is no entry it has no timer, and looks at no packet but its own.

use crate::config::Config;
use crate::stand_in::StandIn;
use crate::tap::{self, SNAP};
use migrate_host::service::{notify, raise_file_limit};
use migrate_host::text::listed;
use migrate_redirect::cache::{Cache, Path};
use migrate_redirect::key::Key;
use migrate_redirect::message::{Body, Message, Refusal, Unverified, LONGEST};
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use socket2::{Domain, Socket, Type};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// Anyone can cause a complaint, so the log gets no more than one in this time.
const QUIET: Duration = Duration::from_secs(1);

/// How many packets one socket may give before the others have their turn.
const BATCH: usize = 64;

struct Server<'a> {
    config: &'a Config,
    cache: Cache,
    started: Instant,
    /// One for each address, so that a reply comes from where its request went.
    listeners: Vec<(SocketAddr, UdpSocket)>,
    tap: Option<Socket>,
    stand_in: Option<StandIn>,
    complained: Option<Instant>,
}

fn listen(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    // The address may come later than the service.
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(true)?,
        SocketAddr::V6(_) => socket.set_freebind_v6(true)?,
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

impl Server<'_> {
    fn complain(&mut self, text: String) {
        if self.complained.is_none_or(|last| last.elapsed() >= QUIET) {
            self.complained = Some(Instant::now());
            log!(Warning, "{text}");
        }
    }

    fn send(&mut self, path: Path, datagram: &[u8]) {
        let listener = self.listeners.iter().find(|(own, _)| *own == path.cache);
        if let Some(Err(error)) = listener.map(|(_, socket)| socket.send_to(datagram, path.host)) {
            self.complain(format!("cannot send to {}: {error}", path.host));
        }
    }

    fn attract(&mut self, address: IpAddr) -> io::Result<()> {
        if self.tap.is_none() {
            self.tap = Some(tap::syns()?);
        }
        if self.stand_in.is_none() {
            self.stand_in = self
                .config
                .interface
                .as_deref()
                .map(StandIn::open)
                .transpose()?;
        }
        self.stand_in
            .as_mut()
            .map_or(Ok(()), |stand_in| stand_in.claim(address))
    }

    fn register(&mut self, datagram: &[u8], path: Path) {
        let (from, now) = (path.host, self.started.elapsed());
        let Some(unverified) = Unverified::parse(datagram) else {
            return self.complain(format!("{from} sent a malformed message"));
        };
        let host = self
            .config
            .hosts
            .iter()
            .find(|host| host.key.id() == unverified.key);
        let Some((host, message)) =
            host.and_then(|host| Some((host, unverified.verify(&host.key)?)))
        else {
            return self.complain(format!("{from} sent a message without a valid key"));
        };
        let (key, address) = (&host.key, message.address);
        let own = self.config.listen.iter().any(|own| own.ip() == address);
        let permitted = !own && host.addresses.iter().any(|prefix| prefix.contains(address));
        let Some(answer) = self.cache.register(&message, key, permitted, path, now) else {
            return;
        };
        match answer.body {
            Body::Refused(Refusal::Forbidden) => {
                self.complain(format!("{address}: key {key} may not register it"))
            }
            Body::Refused(Refusal::Full) => {
                self.complain(format!("{address}: max_entries is reached"))
            }
            _ if answer.new => match self.attract(address) {
                Ok(()) => log!(Info, "{address}: now at {from}, by key {key}"),
                // The host asks again, or tries another cache.
                Err(error) => {
                    self.cache.forget(address);
                    return self.complain(format!("{address}: cannot take its packets: {error}"));
                }
            },
            _ => {}
        }
        let body = answer.body;
        self.send(path, &Message { body, ..message }.seal(key));
    }

    /// A socket's errors are of the moment, such as a link that is down.
    fn serve(&mut self) {
        for index in 0..self.listeners.len() {
            for _ in 0..BATCH {
                let (mut datagram, (cache, socket)) = ([0; LONGEST + 1], &self.listeners[index]);
                let Ok((length, host)) = socket.recv_from(&mut datagram) else {
                    break;
                };
                self.register(
                    &datagram[..length],
                    Path {
                        cache: *cache,
                        host,
                    },
                );
            }
        }
        for _ in 0..BATCH {
            let mut packet = [0; SNAP];
            let Some(Ok(length)) = self.tap.as_mut().map(|tap| tap.read(&mut packet)) else {
                break;
            };
            if let Some((path, datagram)) = self
                .cache
                .forward(&packet[..length], self.started.elapsed())
            {
                self.send(path, &datagram);
            }
        }
        if let Some(stand_in) = &mut self.stand_in {
            let _ = (0..BATCH).try_for_each(|_| stand_in.hear());
        }
    }

    /// Returns the time until the next entry expires.
    fn expire(&mut self) -> Option<Duration> {
        let now = self.started.elapsed();
        for address in self.cache.expire(now) {
            log!(Info, "{address}: expired");
            if let Some(stand_in) = &mut self.stand_in {
                stand_in.release(address);
            }
        }
        let deadline = self.cache.deadline();
        if deadline.is_none() {
            (self.tap, self.stand_in) = (None, None);
        }
        Some(deadline?.saturating_sub(now))
    }

    fn wait(&self, signals: &SignalFd, time: Option<Duration>) -> io::Result<()> {
        let listeners = self.listeners.iter().map(|(_, socket)| socket.as_fd());
        let mut watched: Vec<_> = listeners
            .chain([signals.as_fd()])
            .chain(self.tap.iter().map(AsFd::as_fd))
            .chain(self.stand_in.iter().map(AsFd::as_fd))
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let milliseconds = time.map(|time| time.as_micros().div_ceil(1000) as u16);
        match poll(&mut watched, PollTimeout::from(milliseconds)) {
            Ok(_) | Err(nix::Error::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

pub fn run(config: &Config, secret: Key) -> io::Result<()> {
    let mask = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    mask.thread_block()?;
    let signals = SignalFd::with_flags(&mask, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    // An IPv6 entry may hold a descriptor.
    raise_file_limit()?;

    // What the first entry will need must fail now, if at all.
    tap::syns()?;
    config.interface.as_deref().map(StandIn::open).transpose()?;
    let listeners = config.listen.iter().map(|address| match listen(*address) {
        Ok(socket) => Ok((*address, socket)),
        Err(error) => Err(io::Error::other(format!(
            "cannot listen on {address}: {error}"
        ))),
    });
    let mut server = Server {
        config,
        cache: Cache::new(secret, config.limits),
        started: Instant::now(),
        listeners: listeners.collect::<io::Result<_>>()?,
        tap: None,
        stand_in: None,
        complained: None,
    };
    log!(Info, "listening on {}", listed(&config.listen));
    notify("READY=1");

    while signals.read_signal()?.is_none() {
        server.serve();
        let time = server.expire();
        server.wait(&signals, time)?;
    }
    notify("STOPPING=1");
    Ok(())
}
