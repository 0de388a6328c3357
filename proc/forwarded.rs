// SPDX-License-Identifier: GPL-2.0

//! Migrate SYNs that a redirection cache has passed on.

use super::{errno, request};
use crate::driver;
use crate::sys::{c, Net};
use core::mem::size_of;
use kernel::prelude::*;
use migrate_protocol::wire::{Message, Segment, SYN};
use migrate_protocol::{Address, Duration, Endpoint, Error, Event, Found, Incoming, Path};

/// The peer repeats a request that finds the socket locked for longer.
const PATIENCE: Duration = Duration::millis(50);

/// The sender, the destination port and the segment of a `struct tcp_migrate_forwarded`.
fn read(value: &[u8]) -> Option<(Endpoint, u16, Segment)> {
    let value: &[u8; size_of::<c::tcp_migrate_forwarded>()] = value.try_into().ok()?;
    let (source, header) = value.split_first_chunk()?;
    let [s0, s1, d0, d1, .., offset] = *header.first_chunk::<13>()?;
    let segment = Segment::parse(header.get(..usize::from(offset >> 4) << 2)?)?;
    let sender = Endpoint {
        address: Address(*source),
        port: u16::from_be_bytes([s0, s1]),
    };
    (sender.port != 0).then_some((sender, u16::from_be_bytes([d0, d1]), segment))
}

pub(super) fn deliver(net: Net<'_>, value: &[u8]) -> Result {
    let (remote, port, segment) = read(value).ok_or(EINVAL)?;
    let (SYN, Some(Message::Request { token, .. })) = (segment.flags, &segment.message) else {
        return Err(EINVAL);
    };
    let Found::One(sock) = net.with_table(|table| table.by_token(*token, port)) else {
        return Err(errno::to_error(c::ENOTCONN));
    };
    if !sock.is_callers() {
        return Err(request::refuse(&sock, Error::Denied));
    }
    let taken = sock.try_lock(PATIENCE, |sock| {
        let incoming = Incoming {
            segment,
            path: Path {
                remote,
                ..sock.state().tcp().path
            },
            in_window: false,
        };
        driver::handle(sock, &Event::Forwarded(&incoming), None);
        sock.conn().is_none_or(|conn| !conn.engine.is_packed())
    });
    taken.ok_or(EBUSY)?.then_some(()).ok_or(ENOMEM)
}
