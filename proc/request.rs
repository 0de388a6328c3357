// SPDX-License-Identifier: GPL-2.0

//! A user's request to move or pause, by whichever interface it came.

use super::errno;
use crate::sys::{c, Locked, Sock, Waiter};
use crate::{driver, handshake, report};
use kernel::prelude::*;
use kernel::sync::Arc;
use migrate_protocol::{Address, Connection, Counter, Endpoint, Error, Event, Path};

const TCP_SYN_SENT: u8 = 2;
const TCP_CLOSE: u8 = 7;
const TCP_LISTEN: u8 = 10;

#[derive(Clone, Copy)]
pub(super) enum Request {
    Move(Address),
    Pause,
}

/// Counts a request that never started.
pub(super) fn refuse(sock: &Sock, error: Error) -> kernel::error::Error {
    sock.lock(|sock| report::socket(sock, error.counter(), None));
    errno::to_error(errno::number(error) as u32)
}

pub(super) fn is_connected(sock: &Locked<'_>) -> bool {
    !matches!(sock.state().state, TCP_SYN_SENT | TCP_CLOSE | TCP_LISTEN)
}

/// Keeps the port, unless another connection has the 4-tuple or is moving to it.
fn choose_endpoint(sock: &mut Locked<'_>, address: Address) -> Result<Endpoint, Error> {
    let current = sock.state().tcp().path;
    let path = Path {
        local: Connection::check_target(&current, address)?,
        ..current
    };
    let id = sock.conn().and_then(|conn| conn.id).ok_or(Error::Closed)?;
    match sock.check_path(&path) {
        Ok(())
            if path == current || !sock.net().with_table(|table| table.is_claimed(&path, id)) =>
        {
            Ok(path.local)
        }
        Err(errno) if errno != c::EADDRINUSE as i32 => Err(Error::Host(errno)),
        _ => {
            let port = sock
                .pick_port(&path)
                .ok_or(Error::Host(c::EADDRINUSE as i32))?;
            report::socket(sock, Counter::MoveNewPort, None);
            Ok(Endpoint { port, ..path.local })
        }
    }
}

fn start(sock: &mut Locked<'_>, request: Request, waiter: Arc<Waiter>) -> Result<(), Error> {
    if !is_connected(sock) {
        return Err(Error::Closed);
    }
    // These two can be set after the handshake.
    let obstacles = handshake::obstacles(sock.traits());
    if sock.conn().is_none() || obstacles.signed || obstacles.repair {
        return Err(Error::NotMigratable);
    }
    let event = match request {
        Request::Move(address) => Event::Move(choose_endpoint(sock, address)?),
        Request::Pause => Event::Pause,
    };
    sock.conn().ok_or(Error::NotMigratable)?.wait_with(waiter);
    driver::handle(sock, event, None);
    Ok(())
}

/// Returns when the peer has confirmed, or with `nonblock` once the request has started. A
/// signal ends the waiting, not the request.
pub(super) fn run(sock: &Sock, request: Request, nonblock: bool) -> Result {
    let waiter = Arc::new(Waiter::new(), GFP_KERNEL)?;
    sock.lock(|sock| start(sock, request, waiter.clone()))
        .map_err(|error| refuse(sock, error))?;
    let result = if nonblock {
        waiter.result().unwrap_or(0)
    } else {
        waiter.wait().ok_or(EINTR)?
    };
    kernel::error::to_result(result)
}
