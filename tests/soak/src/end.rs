// SPDX-License-Identifier: GPL-2.0

//! One end of a connection, and what an application or an administrator can ask of it.

use crate::host::{Host, FILES};
use crate::{sys, tally};
use anyhow::{bail, Result};
use fastrand::Rng;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

const TCP_MIGRATE_WAIT: i32 = 201;
const TCP_MIGRATE_INFO: i32 = 202;
const TCP_MIGRATE_TO: i32 = 203;

/// How a request can fail here: addresses and the module come and go, connections close, packets
/// are lost, and other requests cross or replace it.
const EXCUSES: [i32; 13] = [
    libc::EADDRINUSE,
    libc::EADDRNOTAVAIL,
    libc::ECANCELED,
    libc::ECOMM,
    libc::ECONNREFUSED,
    libc::EIO,
    libc::ENETUNREACH,
    libc::ENOENT,
    libc::ENOKEY,
    libc::ENOPROTOOPT,
    libc::ENOTCONN,
    libc::EOPNOTSUPP,
    libc::ETIMEDOUT,
];

/// Whether a request succeeded. One that failed with no excuse is an error.
pub fn judge(what: &str, result: io::Result<()>) -> Result<bool> {
    match result {
        Ok(()) => Ok(true),
        Err(error) if EXCUSES.contains(&error.raw_os_error().unwrap_or(0)) => {
            tally::count(&format!("{what}: {error}"));
            Ok(false)
        }
        Err(error) => bail!("{what}: {error}"),
    }
}

/// Writes to a file of the calling thread's host.
pub fn write_file(name: &str, text: &str, wait: bool) -> io::Result<()> {
    let flags = if wait { 0 } else { libc::O_NONBLOCK };
    let mut options = OpenOptions::new();
    let mut file = options
        .write(true)
        .custom_flags(flags)
        .open(format!("{FILES}/{name}"))?;
    file.write_all(text.as_bytes())
}

pub struct End<'a> {
    pub host: &'a Host,
    /// It never blocks.
    pub socket: TcpStream,
    pub v6: bool,
}

impl<'a> End<'a> {
    pub fn new(host: &'a Host, socket: TcpStream, v6: bool) -> Result<Self> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        Ok(Self { host, socket, v6 })
    }

    fn name(&self) -> io::Result<String> {
        let [local, remote] = [self.socket.local_addr()?, self.socket.peer_addr()?]
            .map(|end| SocketAddr::new(end.ip().to_canonical(), end.port()));
        Ok(format!("{local}->{remote}"))
    }

    pub fn describe(&self) -> String {
        let name = self.name().unwrap_or_else(|error| error.to_string());
        let _ = self.host.enter();
        let status = fs::read_to_string(format!("{FILES}/{name}")).unwrap_or_default();
        format!("{name} {status:?}")
    }

    pub fn is_migratable(&self) -> bool {
        // The first byte is the state, and 0 is plain TCP.
        let mut state = [0];
        sys::get_tcp_option(&self.socket, TCP_MIGRATE_INFO, &mut state).is_ok() && state != [0]
    }

    /// Writes to its file. A move may rename that first.
    pub fn ask(&self, what: &str, text: &str, wait: bool) -> Result<bool> {
        self.host.enter()?;
        judge(
            what,
            self.name().and_then(|name| write_file(&name, text, wait)),
        )
    }

    fn move_by_option(&self, address: IpAddr, wait: bool) -> io::Result<()> {
        let (family, octets) = match address {
            IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
            IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
        };
        let mut target = [0; 32];
        target[..2].copy_from_slice(&(family as u16).to_ne_bytes());
        target[4..][..octets.len()].copy_from_slice(&octets);
        if !wait {
            return sys::set_tcp_option(&self.socket, TCP_MIGRATE_TO, &target);
        }
        self.socket.set_nonblocking(false)?;
        let result = sys::set_tcp_option(&self.socket, TCP_MIGRATE_TO, &target);
        self.socket.set_nonblocking(true)?;
        result
    }

    /// Moves to another of its host's addresses, or with one chance in 16 to the one it has.
    pub fn move_somewhere(&self, rng: &mut Rng, wait: bool) -> Result<bool> {
        let present = self.socket.local_addr()?.ip().to_canonical();
        let mut address = self.host.any_address(rng, self.v6);
        if address == present {
            address = self.host.any_address(rng, self.v6);
        }
        match rng.u8(..4) {
            0 => self.ask("move", &address.to_string(), wait),
            _ => judge("move", self.move_by_option(address, wait)),
        }
    }

    /// Up to three addresses, which may be gone or named twice.
    pub fn announce(&self, rng: &mut Rng) -> Result<()> {
        let mut text = String::from("announce");
        for _ in 0..rng.u8(..4) {
            text += &format!(" {}", self.host.any_address(rng, self.v6));
        }
        self.ask("announce", &text, true).map(drop)
    }

    /// Moves to an address of the peer's, which it may or may not have announced.
    pub fn point(&self, rng: &mut Rng, peer: &Host) -> Result<()> {
        let mut text = format!("peer {}", peer.any_address(rng, self.v6));
        if rng.bool() {
            text += &format!(" from {}", self.host.any_address(rng, self.v6));
        }
        self.ask("peer", &text, true).map(drop)
    }

    /// For an end whose peer may vanish unheard.
    pub fn wait_briefly(&self) -> Result<()> {
        let result = sys::set_tcp_option(&self.socket, TCP_MIGRATE_WAIT, &1i32.to_ne_bytes());
        judge("wait time", result).map(drop)
    }

    /// Makes closing the socket reset the connection.
    pub fn abort_on_close(&self) -> Result<()> {
        Ok(socket2::SockRef::from(&self.socket).set_linger(Some(Duration::ZERO))?)
    }
}
