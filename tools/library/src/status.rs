// SPDX-License-Identifier: GPL-2.0

//! What the kernel says about a connection.

use crate::{malformed, PlainCause};
use std::net::IpAddr;
use std::time::Duration;
use std::{fmt, io};

/// Where a connection stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// Ordinary TCP, which cannot move.
    Plain(PlainCause),
    /// The keys are still being exchanged.
    Negotiating,
    /// Ready to move.
    Established,
    /// A move or a pause is waiting for the peer.
    Moving,
    /// The peer is unreachable, and the connection waits for either end to move.
    Waiting,
    /// Paused until the next move.
    Paused,
}

/// In the order of their numbers, from 1.
const STATES: [(State, &str); 5] = [
    (State::Negotiating, "negotiating"),
    (State::Established, "established"),
    (State::Moving, "moving"),
    (State::Waiting, "migrate_wait"),
    (State::Paused, "paused"),
];

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let known = STATES.iter().find(|(state, _)| state == self);
        f.pad(known.map_or("plain", |(_, name)| name))
    }
}

macro_rules! errnos {
    ($($name:ident)*) => { &[$((libc::$name, stringify!($name))),*] };
}

/// Those that the kernel spells out in a file.
const ERRNOS: &[(i32, &str)] = errnos! {
    EINVAL EPERM EOPNOTSUPP ENOKEY ECONNREFUSED EPROTO EBADMSG ETIMEDOUT ECOMM ECANCELED
    ENOTCONN EADDRINUSE EADDRNOTAVAIL ENETUNREACH EHOSTUNREACH EACCES ENOMEM
};

/// The value of a file's line.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// A connection's state and history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Where it stands.
    pub state: State,
    /// 2 for P-256, 1 for P-192, 0 for no key.
    pub curve: u8,
    /// Completed moves, by either end.
    pub moves: u32,
    /// How long the last move took. Zero before the first.
    pub last_handoff: Duration,
    /// The errno of the last move or pause, if it failed.
    pub last_error: Option<i32>,
}

impl Status {
    /// How the last move or pause ended.
    pub fn result(&self) -> io::Result<()> {
        self.last_error
            .map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    /// The symbol of [`last_error`](Self::last_error), such as `ETIMEDOUT`.
    pub fn last_error_name(&self) -> Option<String> {
        let errno = self.last_error?;
        let known = ERRNOS.iter().find(|(number, _)| *number == errno);
        Some(known.map_or_else(|| errno.to_string(), |(_, name)| name.to_string()))
    }

    /// Reads a `struct tcp_migrate_info`.
    pub(crate) fn from_info(info: [[u8; 4]; 4]) -> io::Result<Self> {
        let [[state, curve, cause, _], moves, handoff, error] = info;
        let state = match usize::from(state).checked_sub(1) {
            None => State::Plain(PlainCause::from_number(cause)),
            Some(index) => STATES.get(index).ok_or_else(|| malformed("state"))?.0,
        };
        Ok(Self {
            state,
            curve,
            moves: u32::from_ne_bytes(moves),
            last_handoff: Duration::from_micros(u32::from_ne_bytes(handoff).into()),
            last_error: Some(i32::from_ne_bytes(error)).filter(|errno| *errno != 0),
        })
    }

    /// Reads a file's text. Later kernels may add lines.
    pub(crate) fn from_text(text: &str) -> Option<Self> {
        let field = |name| field(text, name);
        let state = field("state")?;
        let last_error = match field("last_error")? {
            "none" => None,
            error => match ERRNOS.iter().find(|(_, name)| *name == error) {
                Some((errno, _)) => Some(*errno),
                // A later kernel may spell out more.
                None => Some(error.parse().unwrap_or(libc::EIO)),
            },
        };
        Some(Self {
            state: STATES.iter().find(|(_, name)| *name == state)?.0,
            curve: field("curve")?.parse().ok()?,
            moves: field("moves")?.parse().ok()?,
            last_handoff: Duration::from_micros(field("last_handoff_us")?.parse().ok()?),
            last_error,
        })
    }
}

/// Where else the two ends of a connection can be reached.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Addresses {
    /// What this end has announced.
    pub announced: Vec<IpAddr>,
    /// What the peer has.
    pub peer: Vec<IpAddr>,
}

impl Addresses {
    pub(crate) fn from_text(text: &str) -> Option<Self> {
        let list = |name| match field(text, name)? {
            "none" => Some(Vec::new()),
            list => list.split(' ').map(|word| word.parse().ok()).collect(),
        };
        Some(Self {
            announced: list("announced")?,
            peer: list("peer_addresses")?,
        })
    }
}
