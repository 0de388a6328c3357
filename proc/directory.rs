// SPDX-License-Identifier: GPL-2.0

//! `/proc/net/migrate`.

use super::{errno, request};
use crate::sys::{c, Net, Sock, SockRef};
use crate::table::{Id, DIRECTORY};
use core::fmt::{self, Write};
use core::num::NonZeroU32;
use kernel::prelude::*;
use migrate_protocol::{Address, Command, Error, Path, State, Status};

/// Writes a NUL-terminated name.
struct Name<'a>(&'a mut [u8]);

impl Write for Name<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let (now, later) = core::mem::take(&mut self.0)
            .split_at_mut_checked(text.len())
            .ok_or(fmt::Error)?;
        now.copy_from_slice(text.as_bytes());
        *later.first_mut().ok_or(fmt::Error)? = 0;
        self.0 = later;
        Ok(())
    }
}

/// Fails if the socket is not, or no longer, a listed connection.
fn describe(sock: &Sock, entry: &mut c::proc_net_dirent) -> Option<()> {
    let (id, state) = sock.lock(|sock| Some((sock.conn()?.id()?, sock.state())))?;
    (entry.id, entry.uid) = (id, state.uid);
    write!(Name(&mut entry.name), "{}", state.tcp().path).ok()
}

pub(crate) fn next(net: Net<'_>, mut from: Id, entry: &mut c::proc_net_dirent) -> Option<()> {
    loop {
        let (id, sock) = net.with_table(|table| table.next(from))?;
        if describe(&sock, entry).is_some() && entry.id == id {
            return Some(());
        }
        from = id.checked_add(1)?;
    }
}

pub(crate) fn find(net: Net<'_>, name: &[u8], entry: &mut c::proc_net_dirent) -> Option<()> {
    describe(&*net.lookup(&Path::parse(name)?)?, entry)?;
    // A file has one name, however else its addresses could be spelled.
    entry
        .name
        .split(|byte| *byte == 0)
        .next()
        .filter(|own| *own == name)
        .map(drop)
}

fn get(net: Net<'_>, id: Id) -> Result<SockRef, Error> {
    net.with_table(|table| table.get(id)).ok_or(Error::Closed)
}

fn write_status(status: &Status, out: &mut impl Write) -> fmt::Result {
    let state = match status.state {
        State::Negotiating => "negotiating",
        State::Ready => "established",
        State::Moving => "moving",
        State::Waiting => "migrate_wait",
        State::Paused => "paused",
    };
    writeln!(out, "state: {state}")?;
    writeln!(out, "curve: {}", status.curve as u8)?;
    writeln!(out, "moves: {}", status.moves)?;
    writeln!(out, "last_handoff_us: {}", status.handoff.0)?;
    match status
        .error
        .map(errno::number)
        .map(|number| errno::name(number).ok_or(number))
    {
        None => writeln!(out, "last_error: none"),
        Some(Ok(name)) => writeln!(out, "last_error: {name}"),
        Some(Err(number)) => writeln!(out, "last_error: {number}"),
    }
}

fn write_list(name: &str, list: &[Address], out: &mut impl Write) -> fmt::Result {
    write!(out, "{name}:")?;
    for address in list {
        write!(out, " {address}")?;
    }
    writeln!(out, "{}", if list.is_empty() { " none" } else { "" })
}

pub(crate) fn show(net: Net<'_>, id: Id, out: &mut impl Write) -> Result {
    let shown = get(net, id).ok().and_then(|sock| {
        sock.lock(|sock| {
            sock.conn()?.engine.view(|engine| {
                write_status(&engine.status(), out)
                    .and_then(|()| write_list("announced", engine.announced(), out))
                    .and_then(|()| write_list("peer_addresses", engine.peer_addresses(), out))
            })
        })
    });
    Ok(shown.ok_or(errno::to_error(c::ENOTCONN))??)
}

pub(crate) fn version(net: Net<'_>, id: Id) -> Option<NonZeroU32> {
    if id == DIRECTORY {
        return Some(net.with_table(|table| table.version));
    }
    get(net, id).ok()?.lock(|sock| Some(sock.conn()?.version))
}

/// procfs has checked that the writer may move the socket.
pub(crate) fn write(net: Net<'_>, id: Id, text: &[u8], nonblock: bool) -> Result {
    let sock = get(net, id).map_err(|error| {
        net.count(error.counter().into());
        errno::to_error(errno::number(error) as u32)
    })?;
    let command = Command::parse(text).map_err(|error| request::refuse(&sock, error))?;
    request::run(&sock, command, nonblock)
}
