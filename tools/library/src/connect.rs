// SPDX-License-Identifier: GPL-2.0

//! Connecting to a host that may move between the lookup and the SYN.

use crate::Migrate;
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::thread;
use std::time::Duration;

/// Connects by name, and looks the name up again after each failure (TCP Migrate, section 3.2).
#[derive(Clone, Debug)]
pub struct Connector {
    lookups: u32,
    timeout: Duration,
    interval: Duration,
    migration: Option<bool>,
}

impl Default for Connector {
    fn default() -> Self {
        Self {
            lookups: 4,
            timeout: Duration::from_secs(5),
            interval: Duration::from_millis(500),
            migration: None,
        }
    }
}

impl Connector {
    /// A connector that makes up to four lookups, half a second apart, and gives each address five
    /// seconds to answer.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many times to look the name up before giving up.
    pub fn lookups(self, lookups: u32) -> Self {
        Self { lookups, ..self }
    }

    /// How long one address may take to answer.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long to give the host to update its record before the next lookup.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// Turns migration on or off for the new socket. On a kernel without the module, the
    /// connection is plain TCP either way.
    pub fn migration(self, enabled: bool) -> Self {
        Self {
            migration: Some(enabled),
            ..self
        }
    }

    /// Tries each address of each lookup in turn. If all fail, returns the last error.
    pub fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let mut last = io::Error::new(ErrorKind::InvalidInput, "no address was looked up");
        for round in 0..self.lookups {
            if round > 0 {
                thread::sleep(self.interval);
            }
            match (host, port).to_socket_addrs() {
                Err(error) => last = error,
                Ok(addresses) => {
                    for address in addresses {
                        match self.attempt(address) {
                            Ok(stream) => return Ok(stream),
                            Err(error) => last = error,
                        }
                    }
                }
            }
        }
        Err(last)
    }

    fn attempt(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        match socket.set_migration(self.migration) {
            Err(error) if error.raw_os_error() != Some(libc::ENOPROTOOPT) => return Err(error),
            _ => socket.connect_timeout(&address.into(), self.timeout)?,
        }
        Ok(socket.into())
    }
}

/// Connects with a default [`Connector`].
pub fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    Connector::new().connect(host, port)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Instant;

    #[test]
    fn tries_until_its_lookups_run_out() {
        let server = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        server.bind(&any_port.into()).unwrap();
        let address = server.local_addr().unwrap().as_socket().unwrap();
        let interval = Duration::from_millis(20);
        let connector = Connector::new().lookups(3).interval(interval);

        let started = Instant::now();
        let refused = connector.connect("127.0.0.1", address.port()).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
        assert!(started.elapsed() >= 2 * interval);

        server.listen(0).unwrap();
        let stream = connect("127.0.0.1", address.port()).unwrap();
        assert_eq!(stream.peer_addr().unwrap(), address);

        // Once the listener's queue is full it drops SYNs, so a connect times out.
        let hasty = connector.timeout(interval);
        let error = (0..9).find_map(|_| hasty.connect("127.0.0.1", address.port()).err());
        assert_eq!(error.unwrap().kind(), ErrorKind::TimedOut);
    }
}
