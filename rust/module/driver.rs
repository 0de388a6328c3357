// SPDX-License-Identifier: GPL-2.0

//! Runs the engine on a locked socket: events in, then its wishes and actions out.

use crate::handshake;
use crate::proc::{errno, settings};
use crate::report::{self, Subject};
use crate::sys::{self, c, Locked, Net, Rx, Waiter};
use crate::table::{next_version, Id, Table, DIRECTORY};
use core::num::NonZeroU32;
use kernel::sync::Arc;
use migrate_protocol::wire::{Message, SYN};
use migrate_protocol::{
    Action, Connection, Context, Counter, Counters, Duration, Error, Event, Fallback, Gate,
    Instant, Key, Output, Routes, Verdict,
};

/// How soon to try again when a table had no memory.
const RETRY: Duration = Duration::millis(100);

/// What a migratable socket has attached.
pub(crate) struct Conn {
    pub(crate) engine: Connection,
    /// Its place in the table, from when it opens until it closes.
    pub(crate) id: Option<Id>,
    /// Changes whenever its file in `/proc` does.
    pub(crate) version: NonZeroU32,
    /// When its key is to be derived.
    derive_at: Option<Instant>,
    /// When the socket's timer fires.
    timer: Option<Instant>,
    /// The table lacks some of its entries.
    incomplete: bool,
    /// The process whose move or pause is running.
    waiter: Option<Arc<Waiter>>,
}

/// What the table has of a connection.
#[derive(PartialEq)]
struct Entries {
    routes: Routes,
    derive_at: Option<Instant>,
}

impl Conn {
    pub(crate) fn new(engine: Connection) -> Self {
        Self {
            engine,
            id: None,
            version: NonZeroU32::MIN,
            derive_at: None,
            timer: None,
            incomplete: false,
            waiter: None,
        }
    }

    /// Makes `waiter` the one to hear the next result.
    pub(crate) fn wait_with(&mut self, waiter: Arc<Waiter>) {
        self.finish(Err(Error::Superseded));
        self.waiter = Some(waiter);
    }

    fn finish(&mut self, result: Result<(), Error>) {
        if let Some(waiter) = self.waiter.take() {
            waiter.complete(
                result.map_or_else(|error| errno::number(error).saturating_neg(), |()| 0),
            );
        }
    }

    fn entries(&self) -> Entries {
        Entries {
            routes: self.engine.routes(),
            derive_at: self.derive_at.filter(|_| self.engine.is_open()),
        }
    }

    /// Changes the table from `old` to what is wanted now, in one step.
    fn update_table(&mut self, net: Net<'_>, old: &Entries, now: Instant) {
        let Some(id) = self.id else { return };
        let (new, open, retry) = (self.entries(), self.engine.is_open(), self.incomplete);
        if open && !retry && new == *old {
            return;
        }
        let enlist = new
            .derive_at
            .filter(|_| retry || new.derive_at != old.derive_at);
        let matured = matches!((old.routes, new.routes), ([None, ..], [Some(_), ..]));
        self.incomplete = net.with_table(|table| {
            let mut failed = false;
            if matured {
                table.touch();
            }
            for route in old
                .routes
                .iter()
                .filter(|route| !new.routes.contains(route))
                .flatten()
            {
                table.remove_route(*route, id);
            }
            for route in new
                .routes
                .iter()
                .filter(|route| retry || !old.routes.contains(route))
                .flatten()
            {
                failed |= table.add_route(*route, id).is_err();
            }
            if let Some(due) = old.derive_at.filter(|_| new.derive_at != old.derive_at) {
                table.remove_underived(due, id);
            }
            if let Some(due) = enlist {
                failed |= table.add_underived(due, id).is_err();
            }
            if !open {
                table.remove(id);
            }
            failed
        });
        if matured {
            sys::notify_file(DIRECTORY);
        }
        if let Some(due) = enlist {
            net.schedule_worker(due.since(now));
        }
        self.id = open.then_some(id);
    }

    /// The delay to set the timer to, if it must fire sooner than it would. An early timer costs
    /// less than moving it.
    fn timer_delay(&mut self, now: Instant) -> Option<Duration> {
        let retry = self.incomplete.then(|| now.after(RETRY));
        let due = self.engine.deadline().into_iter().chain(retry).min()?;
        self.timer.is_none_or(|timer| due < timer).then(|| {
            self.timer = Some(due);
            due.since(now)
        })
    }
}

fn gate_bits(gate: Gate) -> u32 {
    let bit = |set, bit| if set { bit } else { 0 };
    bit(gate.options, c::TCP_MIGRATE_OPTIONS)
        | bit(gate.inspect, c::TCP_MIGRATE_INSPECT)
        | bit(gate.hold, c::TCP_MIGRATE_HOLD)
        | bit(gate.mute, c::TCP_MIGRATE_MUTE)
}

/// Runs `f` on the connection, then sets the socket's gate and timer as the engine wants them.
/// Returns whether the gate opened.
fn step(sock: &mut Locked<'_>, f: impl FnOnce(&mut Conn, &Context<'_>)) -> bool {
    let net = sock.net();
    let cx = Context {
        now: sys::now(),
        tcp: sock.state().tcp(),
        wait: settings::wait(net, sock.settings()),
        secret: net.secret(),
    };
    let Some(conn) = sock.conn() else {
        return false;
    };
    let before = conn.engine.gate();
    f(conn, &cx);
    let (gate, delay) = (conn.engine.gate(), conn.timer_delay(cx.now));
    if gate != before {
        sock.set_gate(gate_bits(gate));
    }
    if let Some(delay) = delay {
        sock.set_timer(delay);
    }
    (before.hold && !gate.hold) || (before.mute && !gate.mute)
}

/// Gives the engine one event and carries out its actions. Returns the event that answers them.
///
/// Not inlined, so that the output is off the stack when TCP transmits.
#[inline(never)]
fn turn(
    sock: &mut Locked<'_>,
    event: Event<'_>,
    rx: Option<&Rx<'_>>,
    verdict: &mut Verdict,
    push: &mut bool,
) -> Option<Event<'static>> {
    let net = sock.net();
    let mut out = Output::default();
    let mut answer = None;
    let listed = sock.conn().and_then(|conn| conn.id);
    let unlisted = matches!(event, Event::Established)
        .then(|| sock.to_ref())
        .flatten();

    *push |= step(sock, |conn, cx| {
        let (old, status, id) = (conn.entries(), conn.engine.status(), conn.id);
        if matches!(event, Event::Derived(_)) {
            conn.derive_at = None;
        }
        conn.engine.handle(cx, event, &mut out);
        for action in &out.actions {
            if let Action::Derive(due) = action {
                conn.derive_at = Some(conn.derive_at.map_or(*due, |earlier| earlier.min(*due)));
            }
        }
        if let Some(sock) = unlisted.filter(|_| conn.id.is_none() && conn.engine.is_open()) {
            conn.id = net.with_table(|table| table.add(sock)).ok();
            if conn.id.is_none() {
                answer = Some(Event::Abandon(Fallback::NoMemory));
            }
        }
        conn.update_table(net, &old, cx.now);
        if let Some(id) = id.filter(|_| conn.id.is_none() || conn.engine.status() != status) {
            conn.version = next_version(conn.version);
            sys::notify_file(id);
        }
    });
    *verdict = out.verdict;
    report::steps(net, out.counters, || Subject {
        id: sock.conn().and_then(|conn| conn.id).or(listed),
        path: sock.state().tcp().path,
        via: out.sent_on().or(rx.map(|rx| rx.incoming.path)),
    });

    for action in &out.actions {
        match action {
            Action::Send(outgoing) => {
                if sock.send(outgoing).is_err() {
                    report::socket(sock, Counter::SendFailed, Some(&outgoing.path));
                }
            }
            Action::Rebind(rebinding) => {
                // Its file is about to have another name, and nobody sees it before we unlock.
                net.with_table(Table::touch);
                sys::notify_file(DIRECTORY);
                answer = Some(Event::Rebound(
                    rebinding.clone(),
                    sock.rebind(&rebinding.path),
                ))
            }
            Action::Restart(restart) => {
                if let Some(rx) = rx {
                    sock.restart(rx, restart);
                }
                *push = true;
            }
            Action::PickPort(path) => answer = Some(Event::Port(sock.pick_port(path))),
            // The table has the one, and `wait_with` has told the superseded waiter.
            Action::Derive(_) | Action::Finish(Err(Error::Superseded)) => {}
            Action::Finish(result) => {
                if let Some(conn) = sock.conn() {
                    conn.finish(*result);
                }
            }
            Action::Expire { reset } => {
                let errno = match (reset, sock.state().fin_received) {
                    (false, _) => c::ETIMEDOUT,
                    (true, false) => c::ECONNRESET,
                    (true, true) => c::EPIPE,
                };
                sock.abort(errno);
            }
            Action::Fallback(cause) => {
                settings::set_cause(sock, Some(*cause));
                sock.detach();
            }
        }
    }
    answer
}

/// Takes `event` to its end. `rx` is the segment that caused it.
pub(crate) fn handle(sock: &mut Locked<'_>, event: Event<'_>, rx: Option<&Rx<'_>>) -> Verdict {
    let (mut verdict, mut push) = (Verdict::Pass, false);
    let mut next = Some(event);
    while let Some(event) = next {
        next = turn(sock, event, rx, &mut verdict, &mut push);
    }
    if push {
        sock.push();
    }
    verdict
}

pub(crate) fn input(sock: &mut Locked<'_>, rx: &Rx<'_>) -> Verdict {
    let inspect = sock.conn().is_some_and(|conn| conn.engine.gate().inspect);
    if !inspect && !Connection::is_concerned(&rx.incoming.segment) {
        return Verdict::Pass;
    }
    if sock.conn().is_none() {
        handshake::follow_cookie(sock, rx);
    }
    handle(sock, Event::Segment(&rx.incoming), Some(rx))
}

pub(crate) fn options(
    sock: &mut Locked<'_>,
    flags: u8,
    retransmits: u32,
    room: usize,
    option: &mut c::tcp_migrate_option,
) {
    if flags & SYN != 0 {
        if let Some(offer) = sock
            .conn()
            .and_then(|conn| conn.engine.syn_option(retransmits, room))
        {
            option.set_syn(&offer);
        }
        return;
    }
    let (net, mut counters) = (sock.net(), Counters::default());
    step(sock, |conn, cx| {
        if let Some(message) = conn
            .engine
            .outgoing(cx, flags, retransmits, room, &mut counters)
        {
            option.set(&message);
            if message == Message::Abort {
                conn.engine.bury(&cx.tcp.path, cx.now, net.graveyard());
            }
        }
    });
    report::socket(sock, counters, None);
}

pub(crate) fn timer(sock: &mut Locked<'_>) {
    if let Some(conn) = sock.conn() {
        conn.timer = None;
    }
    handle(sock, Event::Timer, None);
}

/// The worker's result for the connection `id`. The socket may have been connected anew meanwhile.
pub(crate) fn derived(sock: &mut Locked<'_>, id: Option<Id>, key: Option<Key>) {
    if id.is_some() && sock.conn().is_some_and(|conn| conn.id == id) {
        handle(sock, Event::Derived(key), None);
    }
}

/// Nothing may be sent: TCP is in the middle of closing the socket.
pub(crate) fn close(sock: &mut Locked<'_>) {
    if sock.conn().is_some_and(|conn| conn.engine.is_open()) {
        turn(sock, Event::Closed, None, &mut Verdict::Pass, &mut false);
    }
}
