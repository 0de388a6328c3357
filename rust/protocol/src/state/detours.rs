// SPDX-License-Identifier: GPL-2.0

//! The limits on detours. A detour is a Request on a path that no user chose, sent when the usual
//! path gives no answer.

use crate::event::Output;
use crate::{Counter, Duration, Instant};

/// A connection may send [`BURST`] unanswered detours at once, and then one in each such time.
const COST: Duration = Duration::secs(8);
const BURST: u64 = 12;

/// A token bucket for detours. Nothing has verified where they go, so a peer could otherwise use
/// them to flood a third party.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct DetourBudget {
    /// When the bucket will be full again.
    full_at: Instant,
}

impl DetourBudget {
    pub(crate) fn can_pay(&self, now: Instant) -> bool {
        self.full_at.max(now).after(COST) <= now.after(COST.times(BURST))
    }

    /// Pays for one detour. Returns false, and counts that, if the budget is used up.
    pub(crate) fn pay(&mut self, now: Instant, out: &mut Output) -> bool {
        let paid = self.can_pay(now);
        if paid {
            self.full_at = self.full_at.max(now).after(COST);
        } else {
            out.count(Counter::DetourLimited);
        }
        paid
    }

    /// Takes back the cost of a detour that the peer answered, since that troubled nobody else.
    pub(crate) fn refund(&mut self) {
        self.full_at = Instant(self.full_at.0.saturating_sub(COST.0));
    }
}

/// How far we have got through the other paths to the peer. A search outlasts a single probe, so
/// that the next probe goes on where the last one stopped.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Search {
    tried: Option<u8>,
}

impl Search {
    /// How many detours the search has sent, if one is running.
    pub(crate) fn tried(&self) -> Option<usize> {
        self.tried.map(usize::from)
    }

    pub(crate) fn is_running(&self) -> bool {
        self.tried.is_some()
    }

    /// Starts a search, unless one is running.
    pub(crate) fn begin(&mut self) {
        self.tried.get_or_insert(0);
    }

    pub(crate) fn advance(&mut self) {
        self.tried = self.tried.map(|tried| tried.wrapping_add(1));
    }

    /// Goes back to the best guess, because there is a new one.
    pub(crate) fn rewind(&mut self) {
        self.tried = self.tried.map(|_| 0);
    }

    pub(crate) fn end(&mut self) {
        self.tried = None;
    }
}
