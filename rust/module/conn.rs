// SPDX-License-Identifier: GPL-2.0

//! What a migratable socket has attached, and keeping the table in step with it.

use crate::engine::Engine;
use crate::proc::errno;
use crate::sys::{Net, Waiter};
use crate::table::{next_version, Id, DIRECTORY};
use core::mem::{size_of, MaybeUninit};
use core::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use kernel::prelude::*;
use kernel::sync::Arc;
use migrate_protocol::{Connection, Context, Duration, Error, Gate, Instant, Routes};

/// How soon to try again when there was no memory.
const RETRY: Duration = Duration::millis(100);

/// How long a connection stays unpacked at least, so that a run of events unpacks it once.
const WAKEFULNESS: Duration = Duration::secs(1);

/// How often TCP gets to reap a waiting orphan when it is short of memory.
const REAPING: Duration = Duration::secs(5);

/// An `Option<Instant>` of half the size.
#[derive(Clone, Copy, Default)]
struct When(Option<NonZeroU64>);

impl When {
    fn at(instant: Instant) -> Self {
        Self(NonZeroU64::new(instant.0))
    }

    fn get(self) -> Option<Instant> {
        self.0.map(|time| Instant(time.get()))
    }
}

pub(crate) struct Conn {
    pub(crate) engine: Engine,
    /// What the socket has been told.
    pub(crate) gate: Gate,
    /// Its place in the table, from when it opens until it closes.
    id: Option<NonZeroUsize>,
    /// Changes whenever its file in `/proc` does.
    pub(crate) version: NonZeroU32,
    /// When its key is to be derived.
    derive_at: When,
    /// When the socket's timer fires.
    timer: When,
    /// The table lacks some of its entries.
    pub(crate) incomplete: bool,
    /// The process whose move or pause is running.
    waiter: Option<Arc<Waiter>>,
}

static_assert!(size_of::<Conn>() <= 64);

/// What the table has of a connection.
pub(crate) struct Entries<'a> {
    /// Most connections never have any, and are spared copying them.
    routes: Option<&'a Routes>,
    derive_at: Option<Instant>,
    open: bool,
}

impl Conn {
    pub(crate) fn new(connection: KBox<Connection>) -> Self {
        Self {
            engine: Engine::Awake(connection),
            gate: Gate::default(),
            id: None,
            version: NonZeroU32::MIN,
            derive_at: When::default(),
            timer: When::default(),
            incomplete: false,
            waiter: None,
        }
    }

    pub(crate) fn id(&self) -> Option<Id> {
        self.id.map(NonZeroUsize::get)
    }

    pub(crate) fn list_as(&mut self, id: Id) {
        self.id = NonZeroUsize::new(id);
    }

    /// Makes `waiter` the one to hear the next result.
    pub(crate) fn wait_with(&mut self, waiter: Arc<Waiter>) {
        self.finish(Err(Error::Superseded));
        self.waiter = Some(waiter);
    }

    pub(crate) fn finish(&mut self, result: Result<(), Error>) {
        if let Some(waiter) = self.waiter.take() {
            waiter.complete(
                result.map_or_else(|error| errno::number(error).saturating_neg(), |()| 0),
            );
        }
    }

    /// An earlier request stands. With `None`, the worker has answered.
    pub(crate) fn derive_by(&mut self, due: Option<Instant>) {
        let earliest = due.map(|due| self.derive_at.get().map_or(due, |at| at.min(due)));
        self.derive_at = earliest.map(When::at).unwrap_or_default();
    }

    /// Wakes those who poll the file `id`, which was or is this connection's.
    pub(crate) fn touch(&mut self, net: Net<'_>, id: Id) {
        self.version = next_version(self.version);
        net.notify_file(id);
    }

    /// `room` is where the routes are kept.
    #[inline]
    pub(crate) fn entries<'a>(&self, room: &'a mut MaybeUninit<Routes>) -> Entries<'a> {
        let seen = self.engine.view(move |engine| {
            let routes = engine
                .has_routes()
                .then(move || &*{ room }.write(engine.routes()));
            (routes, engine.is_open())
        });
        let (routes, open) = seen.unwrap_or_default();
        Entries {
            routes,
            derive_at: self.derive_at.get().filter(|_| open),
            open,
        }
    }

    /// Changes the table from `old` to what is wanted now, in one step.
    pub(crate) fn update_table(&mut self, net: Net<'_>, old: &Entries<'_>, now: Instant) {
        let Some(id) = self.id() else { return };
        let mut room = MaybeUninit::uninit();
        let (new, retry) = (self.entries(&mut room), self.incomplete);
        if new.open && !retry && (new.routes, new.derive_at) == (old.routes, old.derive_at) {
            return;
        }
        let enlist = new
            .derive_at
            .filter(|_| retry || new.derive_at != old.derive_at);
        let [before, after] =
            [old, &new].map(|entries| entries.routes.map_or(&[][..], |routes| routes));
        let matured = matches!((before, after), ([] | [None, ..], [Some(_), ..]));
        self.incomplete = net.with_table(|table| {
            let mut failed = false;
            if matured {
                table.touch();
            }
            for route in before.iter().flatten() {
                if !after.contains(&Some(*route)) {
                    table.remove_route(*route, id);
                }
            }
            for route in after.iter().flatten() {
                if retry || !before.contains(&Some(*route)) {
                    failed |= table.add_route(*route, id).is_err();
                }
            }
            if let Some(due) = old.derive_at.filter(|_| new.derive_at != old.derive_at) {
                table.remove_underived(due, id);
            }
            if let Some(due) = enlist {
                failed |= table.add_underived(due, id).is_err();
            }
            if !new.open {
                table.remove(id);
            }
            table.note_incomplete(retry, failed);
            failed
        });
        if matured {
            net.notify_file(DIRECTORY);
        }
        if let Some(due) = enlist {
            net.schedule_worker(due.since(now));
        }
        self.id = self.id.filter(|_| new.open);
    }

    pub(crate) fn timer_fired(&mut self) {
        self.timer = When::default();
    }

    /// The delay to set the timer to, if it must fire sooner than it would. An early timer costs
    /// less than moving it. `woken` says that the engine was packed before.
    pub(crate) fn timer_delay(&mut self, cx: &Context<'_>, woken: bool) -> Option<Duration> {
        let now = cx.now;
        let deadline = match &self.engine {
            Engine::Awake(engine) => engine.deadline(),
            _ => None,
        };
        let limit = match () {
            () if self.incomplete || self.engine.is_packed() => Some(RETRY),
            () if woken => Some(WAKEFULNESS),
            () if self.gate.mute && cx.tcp.shut => Some(REAPING),
            () => None,
        };
        let due = match limit.map(|limit| now.after(limit)) {
            Some(limit) => deadline.map_or(limit, |deadline| deadline.min(limit)),
            None => deadline?,
        };
        (self.id.is_some() && self.timer.get().is_none_or(|timer| due < timer)).then(|| {
            self.timer = When::at(due);
            due.since(now)
        })
    }
}
