// SPDX-License-Identifier: GPL-2.0

//! `/proc/net/migrate`.

use super::{errno, request, stall};
use crate::sys::{self, c, Net, Sock, SockRef};
use crate::table::{Id, Table, DIRECTORY};
use core::fmt::{self, Write};
use core::num::NonZeroU32;
use kernel::prelude::*;
use migrate_protocol::{Address, Command, Duration, Error, Path, State, Status};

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

fn describe(id: Id, (path, uid): (Path, u32), entry: &mut c::proc_net_dirent) -> Option<()> {
    (entry.id, entry.uid) = (id, uid);
    write!(Name(&mut entry.name), "{path}").ok()
}

pub(crate) fn next(net: Net<'_>, from: Id, entry: &mut c::proc_net_dirent) -> Option<()> {
    // A socket leaves the table before it gives up its 4-tuple.
    let (id, name) =
        net.with_table(|table| table.next(from).map(|(id, sock)| (id, sock.peek())))?;
    describe(id, name, entry)
}

/// The slow way to an id, which needs no lock of the socket's.
fn search(net: Net<'_>, wanted: &Sock) -> Option<Id> {
    let mut from = DIRECTORY;
    loop {
        let (id, sock) = net.with_table(|table| table.next(from))?;
        if *sock == *wanted {
            return Some(id);
        }
        from = id.checked_add(1)?;
        sys::yield_now();
    }
}

pub(crate) fn find(net: Net<'_>, name: &[u8], entry: &mut c::proc_net_dirent) -> Option<()> {
    let sock = net.lookup(&Path::parse(name)?)?;
    let (id, found) = sock
        .try_lock(Duration::ZERO, |locked| {
            Some((locked.conn()?.id()?, sock.peek()))
        })
        .unwrap_or_else(|| Some((search(net, &sock)?, sock.peek())))?;
    describe(id, found, entry)?;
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
    let gone = || errno::to_error(c::ENOTCONN);
    let sock = get(net, id).map_err(|_| gone())?;
    let shown = stall::try_lock(&sock, id, |sock| {
        sock.conn()?.engine.view(|engine| {
            write_status(&engine.status(), out)
                .and_then(|()| write_list("announced", engine.announced(), out))
                .and_then(|()| write_list("peer_addresses", engine.peer_addresses(), out))
        })
    });
    Ok(shown.ok_or(EBUSY)?.ok_or_else(gone)??)
}

pub(crate) fn version(net: Net<'_>, id: Id) -> Option<NonZeroU32> {
    if id == DIRECTORY {
        return Some(net.with_table(Table::version));
    }
    let sock = get(net, id).ok()?;
    let version = stall::try_lock(&sock, id, |sock| Some(sock.conn()?.version));
    version.unwrap_or(Some(NonZeroU32::MAX))
}

/// procfs has checked that the writer may move the socket.
pub(crate) fn write(net: Net<'_>, id: Id, text: &[u8], nonblock: bool) -> Result {
    let sock = get(net, id).map_err(|error| {
        net.count(error.counter().into());
        errno::to_error(errno::number(error) as u32)
    })?;
    let command = Command::parse(text).map_err(|error| request::refuse(&sock, error))?;
    if nonblock && stall::try_lock(&sock, id, |_| ()).is_none() {
        return Err(request::refuse(&sock, errno::BUSY));
    }
    request::run(&sock, command, nonblock)
}
