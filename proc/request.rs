// SPDX-License-Identifier: GPL-2.0

//! A user's request, by whichever interface it came.

use super::errno;
use crate::report::Subject;
use crate::sys::{c, Locked, Sock, Waiter};
use crate::{driver, handshake, report};
use kernel::prelude::*;
use kernel::sync::Arc;
use migrate_protocol::{
    Address, Command, Connection, Counter, Duration, Error, Event, Path, Verdict,
};

const TCP_SYN_SENT: u8 = 2;
const TCP_CLOSE: u8 = 7;
const TCP_LISTEN: u8 = 10;

/// How long to wait for a socket that its owner has locked.
const PATIENCE: Duration = Duration::secs(10);

/// Counts a request that never started.
pub(super) fn refuse(sock: &Sock, error: Error) -> kernel::error::Error {
    let patience = if error == errno::BUSY {
        Duration::ZERO
    } else {
        PATIENCE
    };
    report::steps(sock.net(), error.counter(), || Subject {
        id: sock.try_lock(patience, |sock| sock.conn()?.id()).flatten(),
        path: sock.peek().0,
        via: None,
    });
    errno::to_error(errno::number(error) as u32)
}

pub(super) fn is_connected(sock: &Locked<'_>) -> bool {
    !matches!(sock.state().state, TCP_SYN_SENT | TCP_CLOSE | TCP_LISTEN)
}

/// Keeps the port, unless another connection has the 4-tuple or is moving to it.
fn choose_path(
    sock: &mut Locked<'_>,
    local: Option<Address>,
    remote: Option<Address>,
) -> Result<Path, Error> {
    let current = sock.state().tcp().path;
    let end = |path: Path, address: Option<Address>| {
        address.map_or(Ok(path.local), |address| {
            Connection::check_target(&path, address)
        })
    };
    if remote.is_some_and(|remote| remote != current.remote.address && remote.is_link_local()) {
        return Err(Error::Address);
    }
    let mut path = Path {
        local: end(current, local)?,
        remote: end(current.reversed(), remote)?,
    };
    let id = sock
        .conn()
        .and_then(|conn| conn.id())
        .ok_or(Error::Closed)?;
    match sock.check_path(&path) {
        Ok(())
            if path == current || !sock.net().with_table(|table| table.is_claimed(&path, id)) =>
        {
            Ok(path)
        }
        Err(errno) if errno != c::EADDRINUSE as i32 => Err(Error::Host(errno)),
        _ => {
            path.local.port = sock
                .pick_port(&path)
                .ok_or(Error::Host(c::EADDRINUSE as i32))?;
            report::socket(sock, Counter::MoveNewPort, None);
            Ok(path)
        }
    }
}

/// An address need not be ours yet, or at all: a NAT in front of us may have it.
fn check_announced(sock: &mut Locked<'_>, address: Address) -> Result<(), Error> {
    let current = sock.state().tcp().path;
    let local = Connection::check_target(&current, address)?;
    if !address.may_stand_for(current.local.address) {
        return Err(Error::Address);
    }
    match sock.check_path(&Path { local, ..current }) {
        Err(errno) if errno == c::EADDRINUSE as i32 => Err(Error::Host(errno)),
        _ => Ok(()),
    }
}

fn start(sock: &mut Locked<'_>, command: Command, waiter: Arc<Waiter>) -> Result<(), Error> {
    if !is_connected(sock) {
        return Err(Error::Closed);
    }
    // These two can be set after the handshake.
    let obstacles = handshake::obstacles(sock.traits());
    if sock.conn().is_none() || obstacles.signed || obstacles.repair {
        return Err(Error::NotMigratable);
    }
    let event = match command {
        Command::Move(address) => Event::Move(choose_path(sock, Some(address), None)?.local),
        Command::Point { remote, local } => Event::Point(choose_path(sock, local, Some(remote))?),
        Command::Pause => Event::Pause,
        Command::Announce(list) => {
            list.iter()
                .try_for_each(|address| check_announced(sock, *address))?;
            if driver::handle(sock, &Event::Announce(list), None) == Verdict::Drop {
                return Err(errno::NO_MEMORY);
            }
            waiter.complete(0);
            return Ok(());
        }
    };
    sock.conn().ok_or(Error::NotMigratable)?.wait_with(waiter);
    driver::handle(sock, &event, None);
    Ok(())
}

/// Returns when the peer has confirmed, or with `nonblock` once the request has started. A
/// signal ends the waiting, not the request.
pub(super) fn run(sock: &Sock, command: Command, nonblock: bool) -> Result {
    let waiter = Arc::new(Waiter::new(), GFP_KERNEL)?;
    sock.try_lock(PATIENCE, |sock| start(sock, command, waiter.clone()))
        .unwrap_or(Err(errno::BUSY))
        .map_err(|error| refuse(sock, error))?;
    let result = if nonblock {
        waiter.result().unwrap_or(0)
    } else {
        waiter.wait().ok_or(EINTR)?
    };
    kernel::error::to_result(result)
}
