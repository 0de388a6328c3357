// SPDX-License-Identifier: GPL-2.0

//! The event loop. While the cache is empty it sets no timer and captures no packets.

use crate::capture::{self, SNAPLEN};
use crate::config::Config;
use crate::neighbour_proxy::NeighbourProxy;
use migrate_host::service::notify;
use migrate_host::text::listed;
use migrate_redirect::cache::{Cache, Path};
use migrate_redirect::key::Key;
use migrate_redirect::message::{Body, Message, Refusal, Unverified, LONGEST};
use nix::poll::{poll, PollFd, PollFlags, PollTimeout};
use nix::sys::signalfd::SignalFd;
use socket2::{Domain, Socket, Type};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// Anyone on the network can cause a warning, so the log gets at most one in this time.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

/// How many packets are read from one socket before the others have their turn.
const BATCH: usize = 64;

struct Server<'a> {
    config: &'a Config,
    cache: Cache,
    started: Instant,
    /// Each address has its own socket, so that a reply comes from the address that was asked.
    listeners: Vec<(SocketAddr, UdpSocket)>,
    capture: Option<Socket>,
    proxy: Option<NeighbourProxy>,
    last_warning: Option<Instant>,
}

fn listen(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    // The address may not be configured yet when the cache starts.
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(true)?,
        SocketAddr::V6(_) => socket.set_freebind_v6(true)?,
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

impl Server<'_> {
    fn warn(&mut self, text: String) {
        if self
            .last_warning
            .is_none_or(|last| last.elapsed() >= WARNING_INTERVAL)
        {
            self.last_warning = Some(Instant::now());
            log!(Warning, "{text}");
        }
    }

    fn send(&mut self, path: Path, datagram: &[u8]) {
        let listener = self.listeners.iter().find(|(own, _)| *own == path.cache);
        if let Some(Err(error)) = listener.map(|(_, socket)| socket.send_to(datagram, path.host)) {
            self.warn(format!("cannot send to {}: {error}", path.host));
        }
    }

    /// Starts to capture the SYNs that are sent to `address`.
    fn intercept(&mut self, address: IpAddr) -> io::Result<()> {
        if self.capture.is_none() {
            self.capture = Some(capture::syns()?);
        }
        if self.proxy.is_none() {
            self.proxy = self
                .config
                .interface
                .as_deref()
                .map(NeighbourProxy::open)
                .transpose()?;
        }
        self.proxy
            .as_mut()
            .map_or(Ok(()), |proxy| proxy.claim(address))
    }

    fn register(&mut self, datagram: &[u8], path: Path) {
        let (from, now) = (path.host, self.started.elapsed());
        let Some(unverified) = Unverified::parse(datagram) else {
            return self.warn(format!("{from} sent a malformed message"));
        };
        let host = self
            .config
            .hosts
            .iter()
            .find(|host| host.key.id() == unverified.key);
        let Some((host, message)) =
            host.and_then(|host| Some((host, unverified.verify(&host.key)?)))
        else {
            return self.warn(format!("{from} sent a message without a valid key"));
        };
        let (key, address) = (&host.key, message.address);
        let own = self.config.listen.iter().any(|own| own.ip() == address);
        let permitted = !own && host.addresses.iter().any(|prefix| prefix.contains(address));
        let Some(answer) = self.cache.register(&message, key, permitted, path, now) else {
            return;
        };
        match answer.body {
            Body::Refused(Refusal::Forbidden) => {
                self.warn(format!("{address}: key {key} may not register it"))
            }
            Body::Refused(Refusal::Full) => self.warn(format!("{address}: max_entries is reached")),
            _ if answer.new => match self.intercept(address) {
                Ok(()) => log!(Info, "{address}: now at {from}, by key {key}"),
                // The host gets no answer, so it asks again or tries another cache.
                Err(error) => {
                    self.cache.forget(address);
                    return self.warn(format!("{address}: cannot take its packets: {error}"));
                }
            },
            _ => {}
        }
        let body = answer.body;
        self.send(path, &Message { body, ..message }.seal(key));
    }

    /// Handles the packets that have come. Errors are ignored, because their causes pass, as when
    /// a link is down.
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
            let mut packet = [0; SNAPLEN];
            let Some(Ok(length)) = self
                .capture
                .as_mut()
                .map(|capture| capture.read(&mut packet))
            else {
                break;
            };
            if let Some((path, datagram)) = self
                .cache
                .forward(&packet[..length], self.started.elapsed())
            {
                self.send(path, &datagram);
            }
        }
        if let Some(proxy) = &mut self.proxy {
            let _ = (0..BATCH).try_for_each(|_| proxy.receive());
        }
    }

    /// Removes the entries that have expired, and returns the time until the next one does.
    fn expire(&mut self) -> Option<Duration> {
        let now = self.started.elapsed();
        for address in self.cache.expire(now) {
            log!(Info, "{address}: expired");
            if let Some(proxy) = &mut self.proxy {
                proxy.release(address);
            }
        }
        let deadline = self.cache.deadline();
        if deadline.is_none() {
            (self.capture, self.proxy) = (None, None);
        }
        Some(deadline?.saturating_sub(now))
    }

    fn wait(&self, signals: &SignalFd, time: Option<Duration>) -> io::Result<()> {
        let listeners = self.listeners.iter().map(|(_, socket)| socket.as_fd());
        let mut watched: Vec<_> = listeners
            .chain([signals.as_fd()])
            .chain(self.capture.iter().map(AsFd::as_fd))
            .chain(self.proxy.iter().map(AsFd::as_fd))
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let milliseconds = time.map(|time| time.as_micros().div_ceil(1000) as u16);
        match poll(&mut watched, PollTimeout::from(milliseconds)) {
            Ok(_) | Err(nix::Error::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// Runs until a signal comes. `secret` is the key for the cookies.
pub fn run(config: &Config, secret: Key, signals: &SignalFd) -> io::Result<()> {
    // These sockets are needed only once there is an entry. Try them now, so that a missing
    // capability or interface is reported at the start.
    capture::syns()?;
    config
        .interface
        .as_deref()
        .map(NeighbourProxy::open)
        .transpose()?;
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
        capture: None,
        proxy: None,
        last_warning: None,
    };
    log!(Info, "listening on {}", listed(&config.listen));
    notify("READY=1");

    while signals.read_signal()?.is_none() {
        server.serve();
        let time = server.expire();
        server.wait(signals, time)?;
    }
    Ok(())
}
