// SPDX-License-Identifier: GPL-2.0

//! The socket options and ioctls of `uapi/linux/tcp_migrate.h`.

use super::{errno, forwarded, request, settings};
use crate::driver;
use crate::sys::{c, Locked, Sock};
use core::mem::size_of;
use core::net::IpAddr;
use kernel::prelude::*;
use kernel::uaccess::UserSlice;
use migrate_protocol::{Address, Command, Connection, Error, Event, Fallback};

const AF_INET: u16 = 2;
const AF_INET6: u16 = 10;

type Target = [u8; size_of::<c::tcp_migrate_to>()];

fn int(value: &[u8]) -> Result<i32> {
    value
        .first_chunk()
        .copied()
        .map(i32::from_ne_bytes)
        .ok_or(EINVAL)
}

/// Reads a `struct tcp_migrate_to`.
fn read_target(value: &[u8]) -> Result<(Command, u32), Error> {
    let [f0, f1, g0, g1, rest @ ..] = Target::try_from(value).map_err(|_| Error::Syntax)?;
    let (addr, reserved) = rest.split_first_chunk::<16>().ok_or(Error::Syntax)?;
    let address = match (u16::from_ne_bytes([f0, f1]), *addr) {
        _ if reserved.iter().any(|byte| *byte != 0) => return Err(Error::Syntax),
        (AF_INET, [a, b, c, d, ..]) => IpAddr::from([a, b, c, d]).into(),
        (AF_INET6, bytes) => Address(bytes),
        _ => return Err(Error::Family),
    };
    Ok((Command::Move(address), u16::from_ne_bytes([g0, g1]).into()))
}

fn run(sock: &Sock, request: Result<(Command, u32), Error>) -> Result {
    let checked = request.and_then(|(request, flags)| match flags {
        _ if !sock.is_callers() => Err(Error::Denied),
        0 | c::TCP_MIGRATE_F_NONBLOCK => Ok((request, flags != 0)),
        _ => Err(Error::Syntax),
    });
    let (request, nonblock) = checked.map_err(|error| request::refuse(sock, error))?;
    request::run(
        sock,
        request,
        nonblock || sock.lock(|sock| sock.is_nonblocking()),
    )
}

/// Opting out also ends migration on a connected socket. Opting in cannot begin it there.
fn enable(sock: &mut Locked<'_>, value: i32) -> Result {
    let mode = match value {
        -1 => settings::MODE_DEFAULT,
        0 => settings::MODE_OFF,
        1 => settings::MODE_ON,
        _ => return Err(EINVAL),
    };
    if mode == settings::MODE_ON && sock.conn().is_none() && request::is_connected(sock) {
        return Err(errno::to_error(c::EISCONN));
    }
    sock.change_settings(|settings| settings.mode = mode);
    if mode == settings::MODE_OFF {
        driver::handle(sock, &Event::Abandon(Fallback::Disabled), None);
    }
    Ok(())
}

pub(crate) fn set(sock: &Sock, name: u32, value: &[u8]) -> Result {
    match name {
        c::TCP_MIGRATE_ENABLE => sock.lock(|sock| enable(sock, int(value)?)),
        c::TCP_MIGRATE_WAIT => {
            let seconds = Some(int(value)?)
                .filter(|seconds| (-1..=c::TCP_MIGRATE_WAIT_MAX as i32).contains(seconds));
            let wait = seconds.ok_or(EINVAL)?.saturating_add(1) as u32;
            sock.lock(|sock| sock.change_settings(|settings| settings.wait = wait));
            Ok(())
        }
        c::TCP_MIGRATE_TO => run(sock, read_target(value)),
        c::TCP_MIGRATE_PAUSE => run(sock, Ok((Command::Pause, int(value)? as u32))),
        c::TCP_MIGRATE_FORWARDED => forwarded::deliver(sock.net(), value),
        _ => Err(errno::to_error(c::ENOPROTOOPT)),
    }
}

/// Returns how many bytes were written.
fn fill(value: &mut [u8], fields: &[&[u8]]) -> usize {
    value
        .iter_mut()
        .zip(fields.iter().copied().flatten())
        .map(|(to, from)| *to = *from)
        .count()
}

/// Writes a `struct tcp_migrate_info`.
fn info(sock: &mut Locked<'_>, value: &mut [u8]) -> usize {
    let cause = sock.settings().cause;
    let Some(status) = sock
        .conn()
        .and_then(|conn| conn.engine.view(Connection::status))
    else {
        fill(value, &[&[c::TCP_MIGRATE_STATE_PLAIN as u8, 0, cause]]);
        return size_of::<c::tcp_migrate_info>();
    };
    let fields: [&[u8]; 4] = [
        &[status.state as u8, status.curve as u8, 0, 0],
        &status.moves.to_ne_bytes(),
        &u32::try_from(status.handoff.0)
            .unwrap_or(u32::MAX)
            .to_ne_bytes(),
        &status.error.map_or(0, errno::number).to_ne_bytes(),
    ];
    fill(value, &fields)
}

/// `value` comes zeroed. Returns the length of what it then holds.
pub(crate) fn get(sock: &Sock, name: u32, value: &mut [u8]) -> Result<usize> {
    sock.lock(|sock| {
        let (net, own) = (sock.net(), sock.settings());
        let number = match name {
            c::TCP_MIGRATE_ENABLE => settings::policy(net, own.mode).enabled.into(),
            c::TCP_MIGRATE_WAIT => settings::wait_seconds(net, own),
            c::TCP_MIGRATE_INFO => return Ok(info(sock, value)),
            _ => return Err(errno::to_error(c::ENOPROTOOPT)),
        };
        Ok(fill(value, &[&number.to_ne_bytes()]))
    })
}

/// Each ioctl is a socket option whose argument is still in user memory.
pub(crate) fn ioctl(sock: &Sock, command: u32, argument: usize) -> Result {
    let (name, length) = match command {
        c::SIOCTCPMIGRATE => (c::TCP_MIGRATE_TO, size_of::<Target>()),
        c::SIOCTCPMIGRATEPAUSE => (c::TCP_MIGRATE_PAUSE, size_of::<i32>()),
        _ => return Err(ENOIOCTLCMD),
    };
    let mut buffer = Target::default();
    let value = buffer.get_mut(..length).ok_or(EINVAL)?;
    UserSlice::new(argument, length)
        .reader()
        .read_slice(value)?;
    set(sock, name, value)
}
