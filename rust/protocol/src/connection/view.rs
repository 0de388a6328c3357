// SPDX-License-Identifier: GPL-2.0

//! What a host reads from a connection after each event.

use super::{Connection, Stage};
use crate::{Curve, Duration, Error, Instant, Path, Route, Routes};

const NEVER: Instant = Instant(u64::MAX);

/// What a user sees of a connection. The numbers are part of the user interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Keys are being exchanged.
    Negotiating = 1,
    /// It can move.
    Ready = 2,
    /// A move or pause that a user asked for is under way.
    Moving = 3,
    /// MIGRATE_WAIT, after a reset or a time-out.
    Waiting = 4,
    /// MIGRATE_WAIT, because one end asked for it.
    Paused = 5,
}

/// A connection's state and history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// What it is doing.
    pub state: State,
    /// How it got its key.
    pub curve: Curve,
    /// Completed moves of either end.
    pub moves: u32,
    /// How long the last of them took here.
    pub handoff: Duration,
    /// Why the user's last move or pause failed, if it did.
    pub error: Option<Error>,
    /// Changes whenever either end's address list does.
    pub lists: u8,
}

/// What TCP may send, and what it must report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gate {
    /// Call [`Connection::outgoing`] for every segment, not only those with FIN or RST.
    pub options: bool,
    /// Report every segment, not only those that [`Connection::is_concerned`] picks. One from a
    /// path that is being verified is good only if the response came first, and the two may be
    /// queued for the socket together.
    pub inspect: bool,
    /// No new data.
    pub hold: bool,
    /// Nothing but a reset.
    pub mute: bool,
}

impl Connection {
    /// Whether users should see the connection.
    pub fn is_open(&self) -> bool {
        self.stage == Stage::Open
    }

    /// What TCP may send now.
    pub fn gate(&self) -> Gate {
        if self.stage != Stage::Open {
            return Gate::default();
        }
        let mute = self.waiting.is_waiting();
        Gate {
            options: self.exchange.owed() || self.watch_is_asleep(),
            inspect: self.verifying,
            hold: mute || self.mover.holds() || self.responder.holds() || self.backlog.is_some(),
            mute,
        }
    }

    /// False if [`Self::routes`] is sure to be empty, as it is all through a short life.
    #[inline]
    pub fn has_routes(&self) -> bool {
        self.is_open() && (self.keys.is_derived() || !self.mover.is_idle())
    }

    /// The keys under which the host must find this connection.
    pub fn routes(&self) -> Routes {
        if !self.has_routes() {
            return Routes::default();
        }
        let [current, next] = self.token_routes();
        let alias = |path: Option<Path>| path.map(Route::Alias);
        let [own, detour, peers] = self.candidates().map(alias);
        let previous = alias(self.previous.map(|(path, _)| path));
        [current, next, previous, own, detour, peers]
    }

    /// The paths that moves are verifying.
    pub(super) fn candidates(&self) -> [Option<Path>; 3] {
        [
            self.mover.candidate(),
            self.mover.detour(),
            self.responder.candidate(),
        ]
    }

    pub(super) fn token_routes(&self) -> [Option<Route>; 2] {
        self.keys
            .tokens()
            .map(|token| Some(Route::Token(token?, self.port)))
    }

    /// When the host must next report [`Event::Timer`].
    pub fn deadline(&self) -> Option<Instant> {
        let mut first = NEVER;
        let mut note = |deadline: Option<Instant>| first = first.min(deadline.unwrap_or(NEVER));
        note(self.exchange.deadline());
        note(self.mover.deadline());
        note(self.responder.deadline());
        note(self.list_deadline());
        note(self.backlog.as_ref().map(|backlog| backlog.due));
        note(self.waiting.deadline());
        note(self.waiting.next_probe().filter(|_| self.mover.is_idle()));
        note(self.watch.deadline());
        note(self.previous.as_ref().map(|(_, until)| *until));
        (first != NEVER && self.is_open()).then_some(first)
    }

    /// What a user sees.
    pub fn status(&self) -> Status {
        let state = match self.waiting.state() {
            _ if self.mover.is_for_user() => State::Moving,
            Some(state) => state,
            None if self.stage == Stage::Open && self.exchange.is_complete() => State::Ready,
            None => State::Negotiating,
        };
        Status {
            state,
            curve: self.curve,
            moves: self.moves,
            handoff: self.handoff,
            error: self.error,
            lists: self.lists.shelf.changes,
        }
    }
}
