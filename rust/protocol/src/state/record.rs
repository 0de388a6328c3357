// SPDX-License-Identifier: GPL-2.0

//! What a user can look up about a connection's past moves.

use crate::{Duration, Error};
use core::hash::{Hash, Hasher};

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Record {
    moves: u32,
    handoff_us: u32,
    error: Option<Error>,
}

/// The model checker takes connections that hash alike for one state. The only thing here that
/// affects what a connection does is whether it has ever moved.
impl Hash for Record {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.moves > 0).hash(hasher);
    }
}

impl Record {
    /// How many moves either end has completed.
    pub(crate) fn moves(&self) -> u32 {
        self.moves
    }

    /// How long the last of them took at this end.
    pub(crate) fn handoff(&self) -> Duration {
        Duration(self.handoff_us.into())
    }

    /// Why the user's last move or pause failed, if it did.
    pub(crate) fn error(&self) -> Option<Error> {
        self.error
    }

    pub(crate) fn add_move(&mut self, handoff: Duration) {
        self.moves = self.moves.saturating_add(1);
        self.handoff_us = handoff.0.try_into().unwrap_or(u32::MAX);
    }

    pub(crate) fn set_result(&mut self, result: Result<(), Error>) {
        self.error = result.err();
    }
}
