// SPDX-License-Identifier: GPL-2.0

//! The socket options of `linux/tcp_migrate.h`.

use crate::{checked, Status};
use socket2::{Domain, Socket, Type};
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

pub(crate) const ENABLE: i32 = 200;
pub(crate) const WAIT: i32 = 201;
pub(crate) const INFO: i32 = 202;
pub(crate) const TO: i32 = 203;
pub(crate) const PAUSE: i32 = 204;
pub(crate) const FORWARDED: i32 = 205;
pub(crate) const F_NONBLOCK: u16 = 1;
pub(crate) const WAIT_MAX: i32 = 2_592_000;

fn set(fd: BorrowedFd<'_>, name: i32, value: &[u8]) -> io::Result<()> {
    let (start, length) = (value.as_ptr().cast(), value.len() as libc::socklen_t);
    // SAFETY: the kernel reads at most `length` bytes, which `value` has.
    checked(unsafe { libc::setsockopt(fd.as_raw_fd(), libc::IPPROTO_TCP, name, start, length) })
        .map(drop)
}

fn get<const WORDS: usize>(fd: BorrowedFd<'_>, name: i32) -> io::Result<[[u8; 4]; WORDS]> {
    let mut value = [[0; 4]; WORDS];
    let (start, mut length) = (value.as_mut_ptr().cast(), (4 * WORDS) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes, which `value` has, and any bytes are valid.
    checked(unsafe {
        libc::getsockopt(fd.as_raw_fd(), libc::IPPROTO_TCP, name, start, &mut length)
    })?;
    Ok(value)
}

/// Makes a `struct tcp_migrate_to`.
fn target(address: IpAddr, flags: u16) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let mut value = [
        &(family as u16).to_ne_bytes()[..],
        &flags.to_ne_bytes(),
        &octets,
    ]
    .concat();
    value.resize(32, 0);
    value
}

/// Hands the kernel a Migrate SYN that a peer sent to an address which this host has left, and that
/// a redirection cache passed on. `source` is the SYN's source address, and `header` its TCP header
/// with the options. The connection whose token is in the SYN then sends a request of its own to
/// the peer at `source`. Fails with `ENOTCONN` if no connection has that token.
pub fn forward_request(source: IpAddr, header: &[u8]) -> io::Result<()> {
    let source = match source {
        IpAddr::V4(source) => source.to_ipv6_mapped(),
        IpAddr::V6(source) => source,
    };
    // A `struct tcp_migrate_forwarded`.
    let mut value = [&source.octets(), header].concat();
    value.resize(16 + 60, 0);
    set(
        Socket::new(Domain::IPV4, Type::STREAM, None)?.as_fd(),
        FORWARDED,
        &value,
    )
}

/// Migration for a TCP socket. Without the module, every method fails with `ENOPROTOOPT`.
pub trait Migrate: AsFd {
    /// Turns migration on or off for this socket. With `None`, `net.migrate.enabled` decides.
    /// Turn it on before connecting or listening. Accepted sockets inherit their listener's choice.
    fn set_migration(&self, enabled: Option<bool>) -> io::Result<()> {
        set(
            self.as_fd(),
            ENABLE,
            &enabled.map_or(-1, i32::from).to_ne_bytes(),
        )
    }

    /// Whether the socket offers and accepts migration.
    fn migration(&self) -> io::Result<bool> {
        Ok(get(self.as_fd(), ENABLE)? != [[0; 4]])
    }

    /// Sets how long to wait for an unreachable peer, rounded up to seconds and at most 30 days.
    /// With `None`, the socket uses `net.migrate.wait_timeout`.
    fn set_migration_wait(&self, wait: Option<Duration>) -> io::Result<()> {
        let seconds = match wait {
            None => -1,
            Some(wait) => i32::try_from(wait.as_nanos().div_ceil(1_000_000_000))
                .ok()
                .filter(|seconds| *seconds <= WAIT_MAX)
                .ok_or_else(|| {
                    io::Error::new(io::ErrorKind::InvalidInput, "the longest wait is 30 days")
                })?,
        };
        set(self.as_fd(), WAIT, &seconds.to_ne_bytes())
    }

    /// How long the socket waits for an unreachable peer, by its own setting or by the sysctl.
    fn migration_wait(&self) -> io::Result<Duration> {
        let [seconds] = get(self.as_fd(), WAIT)?;
        Ok(Duration::from_secs(u32::from_ne_bytes(seconds).into()))
    }

    /// Moves to a local address. On a blocking socket, returns once the peer has confirmed.
    fn migrate_to(&self, address: IpAddr) -> io::Result<()> {
        set(self.as_fd(), TO, &target(address, 0))
    }

    /// Starts a move to a local address, and returns without waiting for it. Read the outcome
    /// later with [`migration_status`](Self::migration_status).
    fn start_migration(&self, address: IpAddr) -> io::Result<()> {
        set(self.as_fd(), TO, &target(address, F_NONBLOCK))
    }

    /// Pauses the connection: both ends stop sending until the next move.
    fn pause_for_migration(&self) -> io::Result<()> {
        set(self.as_fd(), PAUSE, &0i32.to_ne_bytes())
    }

    /// The connection's status. If it is plain TCP, the state says why.
    fn migration_status(&self) -> io::Result<Status> {
        Status::from_info(get(self.as_fd(), INFO)?)
    }
}

impl<T: AsFd> Migrate for T {}
