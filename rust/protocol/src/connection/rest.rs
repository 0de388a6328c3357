// SPDX-License-Identifier: GPL-2.0

//! The little that a connection needs while nothing is happening to it, which is nearly always.

use super::attempt::{Mover, Numbers};
use super::detour::Detours;
use super::keys::Directions;
use super::lists::{Lists, Shelf};
use super::responder::{History, Responder};
use super::wait::{Marks, Waiting};
use super::{Connection, Exchange, Keys, Stage, Watch};
use crate::{Curve, Duration, Error, Role, Sequences};

/// A connection that has its key, and is neither moving nor waiting.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Resting {
    role: Role,
    curve: Curve,
    sequences: Sequences,
    port: u16,
    keys: Directions,
    numbers: Numbers,
    history: History,
    marks: Marks,
    watch: Watch,
    moves: u32,
    handoff_us: u32,
    error: Option<Error>,
}

/// What only some resting connections have: address lists, or the traces of a failed move.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Extras {
    shelf: Shelf,
    detours: Detours,
}

impl Connection {
    /// All that matters of the connection, if it is at rest.
    pub fn rest(&self) -> Option<(Resting, Option<Extras>)> {
        let Self {
            role,
            curve,
            stage: Stage::Open,
            sequences,
            port,
            verifying: false,
            exchange,
            keys: Keys::Derived(keys),
            mover,
            responder,
            lists,
            detours,
            backlog: None,
            waiting,
            watch,
            previous: None,
            moves,
            handoff,
            error,
        } = self
        else {
            return None;
        };
        let resting = Resting {
            role: *role,
            curve: *curve,
            sequences: *sequences,
            port: *port,
            keys: exchange.is_finished().then(|| keys.clone())?,
            numbers: mover.rest()?,
            history: responder.rest()?,
            marks: waiting.rest()?,
            watch: watch.clone(),
            moves: *moves,
            handoff_us: handoff.0.try_into().ok()?,
            error: *error,
        };
        let extras = Extras {
            shelf: lists.rest()?,
            detours: detours.rest()?,
        };
        Some((resting, (extras != Extras::default()).then_some(extras)))
    }
}

impl Resting {
    /// A connection that behaves just as the one that [`Connection::rest`] was called on.
    pub fn wake(&self, extras: Option<&Extras>) -> Connection {
        let Extras { shelf, detours } = extras.cloned().unwrap_or_default();
        Connection {
            role: self.role,
            curve: self.curve,
            stage: Stage::Open,
            sequences: self.sequences,
            port: self.port,
            verifying: false,
            exchange: Exchange::finished(),
            keys: Keys::Derived(self.keys.clone()),
            mover: Mover::wake(self.numbers),
            responder: Responder::wake(self.history),
            lists: Lists::wake(shelf),
            detours,
            backlog: None,
            waiting: Waiting::wake(self.marks),
            watch: self.watch.clone(),
            previous: None,
            moves: self.moves,
            handoff: Duration(self.handoff_us.into()),
            error: self.error,
        }
    }
}
