// SPDX-License-Identifier: GPL-2.0

//! Runs the engine on a locked socket: events in, then its wishes and actions out.

use crate::conn::Conn;
use crate::engine::Engine;
use crate::handshake;
use crate::proc::{errno, settings};
use crate::report::{self, Subject};
use crate::sys::{self, c, Locked, Rx};
use crate::table::{Id, Table, DIRECTORY};
use core::mem::MaybeUninit;
use migrate_protocol::wire::{Message, SYN};
use migrate_protocol::{
    Action, Connection, Context, Counter, Counters, Error, Event, Fallback, Gate, Key, Output,
    Verdict,
};

fn gate_bits(gate: Gate) -> u32 {
    let bit = |set, bit| if set { bit } else { 0 };
    bit(gate.options, c::TCP_MIGRATE_OPTIONS)
        | bit(gate.inspect, c::TCP_MIGRATE_INSPECT)
        | bit(gate.hold, c::TCP_MIGRATE_HOLD)
        | bit(gate.mute, c::TCP_MIGRATE_MUTE)
}

/// What the turns of one event leave to do.
#[derive(Default)]
struct Sequel {
    verdict: Verdict,
    /// TCP may have something to send.
    push: bool,
    /// The event that answers the last turn.
    answer: Option<Event<'static>>,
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
    let (before, woken) = (conn.gate, conn.engine.is_packed());
    f(conn, &cx);
    let gate = conn.engine.view(Connection::gate).unwrap_or_default();
    conn.gate = gate;
    let delay = conn.timer_delay(&cx, woken);
    if gate != before {
        sock.set_gate(gate_bits(gate));
    }
    if let Some(delay) = delay {
        sock.set_timer(delay);
    }
    (before.hold && !gate.hold) || (before.mute && !gate.mute)
}

/// What becomes of an event when there is no memory to unpack the engine. TCP acts on it
/// alone, a user gets an error, and a request of the peer's is lost.
#[cold]
fn starve(conn: &mut Conn, cx: &Context<'_>, event: &Event<'_>, out: &mut Output) {
    match event {
        Event::Closed | Event::Abandon(_) => conn.engine = Engine::Gone,
        Event::Segment(incoming) if incoming.path == cx.tcp.path && !incoming.segment.has(SYN) => {}
        Event::Segment(_) | Event::Announce(_) => out.verdict = Verdict::Drop,
        Event::Move(_) | Event::Point(_) | Event::Pause => conn.finish(Err(errno::NO_MEMORY)),
        _ => {}
    }
    if let Event::Abandon(cause) = event {
        let _ = out.actions.try_push(Action::Fallback(*cause));
    }
    out.counters.add(Counter::Starved);
}

/// Gives the engine one event, and keeps the table in step.
fn feed(sock: &mut Locked<'_>, event: &Event<'_>, out: &mut Output, sequel: &mut Sequel) {
    let net = sock.net();
    let unlisted = matches!(event, Event::Established)
        .then(|| sock.to_ref())
        .flatten();
    sequel.push |= step(sock, |conn, cx| {
        let mut room = MaybeUninit::uninit();
        let (old, id) = (conn.entries(&mut room), conn.id());
        if matches!(event, Event::Derived(_)) {
            conn.derive_by(None);
        }
        let changed = match conn.engine.wake() {
            Some(engine) => {
                let status = engine.status();
                engine.handle(cx, event, out);
                engine.status() != status
            }
            None => {
                starve(conn, cx, event, out);
                false
            }
        };
        for action in &out.actions {
            if let Action::Derive(due) = action {
                conn.derive_by(Some(*due));
            }
        }
        let opened = id.is_none() && conn.engine.view(Connection::is_open) == Some(true);
        if let Some(sock) = unlisted.filter(|_| opened) {
            match net.with_table(|table| table.add(sock)) {
                Ok(id) => conn.list_as(id),
                Err(_) => sequel.answer = Some(Event::Abandon(Fallback::NoMemory)),
            }
        }
        conn.update_table(net, &old, cx.now);
        if let Some(id) = id.filter(|_| changed || conn.id().is_none()) {
            conn.touch(net, id);
        }
    });
}

fn act(sock: &mut Locked<'_>, action: &Action, rx: Option<&Rx<'_>>, sequel: &mut Sequel) {
    match action {
        Action::Send(outgoing) => {
            if sock.send(outgoing).is_err() {
                report::socket(sock, Counter::SendFailed, Some(&outgoing.path));
            }
        }
        Action::Rebind(rebinding) => {
            sock.net().with_table(Table::begin_renaming);
            // Without its aliases, what is still on the old path would draw resets.
            let result = if sock.conn().is_some_and(|conn| conn.incomplete) {
                Err(c::ENOMEM as i32)
            } else {
                sock.rebind(&rebinding.path)
            };
            sock.net().with_table(Table::end_renaming);
            sock.net().notify_file(DIRECTORY);
            sequel.answer = Some(Event::Rebound(rebinding.clone(), result));
        }
        Action::Restart(restart) => {
            if let Some(rx) = rx {
                sock.restart(rx, restart);
            }
            sequel.push = true;
        }
        Action::PickPort(path) => sequel.answer = Some(Event::Port(sock.pick_port(path))),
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

/// Gives the engine one event and carries out its actions.
///
/// Not inlined, so that the output is off the stack when TCP transmits.
#[inline(never)]
fn turn(sock: &mut Locked<'_>, event: &Event<'_>, rx: Option<&Rx<'_>>, sequel: &mut Sequel) {
    let mut out = Output::default();
    let Some(listed) = sock.conn().map(|conn| conn.id()) else {
        return;
    };
    feed(sock, event, &mut out, sequel);
    sequel.verdict = out.verdict;
    report::steps(sock.net(), out.counters, || Subject {
        id: sock.conn().and_then(|conn| conn.id()).or(listed),
        path: sock.state().tcp().path,
        via: out.sent_on().or(rx.map(|rx| rx.incoming.path)),
    });
    for action in &out.actions {
        act(sock, action, rx, sequel);
    }
}

#[inline(never)]
fn answer(sock: &mut Locked<'_>, rx: Option<&Rx<'_>>, sequel: &mut Sequel) {
    while let Some(event) = sequel.answer.take() {
        turn(sock, &event, rx, sequel);
    }
}

/// Takes `event` to its end. `rx` is the segment that caused it.
pub(crate) fn handle(sock: &mut Locked<'_>, event: &Event<'_>, rx: Option<&Rx<'_>>) -> Verdict {
    let mut sequel = Sequel::default();
    turn(sock, event, rx, &mut sequel);
    if sequel.answer.is_some() {
        answer(sock, rx, &mut sequel);
    }
    if sequel.push {
        sock.push();
    }
    sequel.verdict
}

pub(crate) fn input(sock: &mut Locked<'_>, rx: &Rx<'_>) -> Verdict {
    let inspect = sock.conn().is_some_and(|conn| conn.gate.inspect);
    if !inspect && !Connection::is_concerned(&rx.incoming.segment) {
        return Verdict::Pass;
    }
    match sock.conn().map(|conn| &conn.engine) {
        None => handshake::follow_cookie(sock, rx),
        // A flood of these is spared the bookkeeping of an event.
        Some(Engine::Awake(engine)) if engine.is_forged(&rx.incoming.segment) => {
            report::socket(sock, Counter::RefusedHash, Some(&rx.incoming.path));
            return Verdict::Reset;
        }
        Some(_) => {}
    }
    handle(sock, &Event::Segment(&rx.incoming), Some(rx))
}

pub(crate) fn options(
    sock: &mut Locked<'_>,
    flags: u8,
    retransmits: u32,
    room: usize,
    option: &mut c::tcp_migrate_option,
) {
    if flags & SYN != 0 {
        let engine = sock.conn().and_then(|conn| conn.engine.wake());
        if let Some(offer) = engine.and_then(|engine| engine.syn_option(retransmits, room)) {
            option.set_syn(&offer);
        }
        return;
    }
    let (net, mut counters) = (sock.net(), Counters::default());
    let resting = sock.conn().is_some_and(|conn| {
        // As in `handle_and_pack`.
        conn.engine.is_packed() && conn.engine.wake().is_some()
    });
    step(sock, |conn, cx| {
        let Some(engine) = conn.engine.wake() else {
            return counters.add(Counter::Starved);
        };
        if let Some(message) = engine.outgoing(cx, flags, retransmits, room, &mut counters) {
            option.set(&message);
            if message == Message::Abort {
                engine.bury(&cx.tcp.path, cx.now, net.graveyard());
            }
        }
    });
    if let Some(conn) = sock.conn().filter(|_| resting) {
        conn.engine.pack();
    }
    report::socket(sock, counters, None);
}

/// Takes an event after which the connection may have nothing left to do.
fn handle_and_pack(sock: &mut Locked<'_>, event: &Event<'_>) {
    // Unpacked here, it sets no timer to be packed again.
    if let Some(conn) = sock.conn() {
        conn.engine.wake();
    }
    handle(sock, event, None);
    if let Some(conn) = sock.conn() {
        conn.engine.pack();
    }
}

pub(crate) fn timer(sock: &mut Locked<'_>) {
    if let Some(conn) = sock.conn() {
        conn.timer_fired();
    }
    handle_and_pack(sock, &Event::Timer);
}

/// The worker's result for the connection `id`. The socket may have been connected anew meanwhile.
pub(crate) fn derived(sock: &mut Locked<'_>, id: Id, key: Option<Key>) {
    if sock.conn().is_some_and(|conn| conn.id() == Some(id)) {
        handle_and_pack(sock, &Event::Derived(key));
    }
}

/// Nothing may be sent: TCP is in the middle of closing the socket.
pub(crate) fn close(sock: &mut Locked<'_>) {
    if sock.conn().is_some_and(|conn| conn.id().is_some()) {
        turn(sock, &Event::Closed, None, &mut Sequel::default());
    }
}
