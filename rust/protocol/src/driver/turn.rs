// SPDX-License-Identifier: GPL-2.0

//! Running one event to its end.

use super::report::{report, report_socket};
use crate::endpoint::Registration;
use crate::event::{Action, Context, Event, Output, Query};
use crate::{
    Connection, ConnectionId, Counter, Duration, Errno, Error, Fallback, FourTuple, Gate, Host,
    Instant, Platform, Socket, Subject, Verdict,
};

/// How soon to try again when the endpoint had no memory for an entry.
const RETRY: Duration = Duration::millis(100);

/// What the driver has told TCP and the endpoint about a connection.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    id: Option<ConnectionId>,
    /// The local port under which its tokens are listed.
    port: u16,
    gate: Gate,
    /// The endpoint lacks some of its entries, because there was no memory for them.
    incomplete: bool,
}

impl<P: Platform> Connection<P> {
    /// Its name in the endpoint, from when it opens until it closes.
    pub fn id(&self) -> Option<ConnectionId> {
        self.link.id
    }

    /// What TCP was last told that it may send.
    pub fn gate(&self) -> Gate {
        self.link.gate
    }
}

/// What the caller learns of an event.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) verdict: Verdict,
    /// Why the user's command could not start.
    pub(super) rejection: Option<Error>,
}

/// What the turns of one event have left to do.
#[derive(Default)]
struct Sequel {
    outcome: Outcome,
    /// TCP may have something to send.
    push: bool,
    /// The connection has opened, but there was no memory to list it.
    unlisted: bool,
    query: Option<Query>,
}

pub(super) fn context<'a, S: Socket>(host: &'a S::Host, socket: &S) -> Context<'a> {
    Context {
        now: host.now(),
        tcp: socket.tcp(),
        wait_time: socket.wait_time(),
        secret: host.secret(),
    }
}

/// Gives the connection an event, and then the answers to what it asks.
pub(super) fn run<S: Socket>(socket: &mut S, event: &Event<'_>) -> Outcome {
    let mut sequel = Sequel::default();
    turn(socket, event, event.via(), &mut sequel);
    if sequel.unlisted {
        turn(
            socket,
            &Event::Abandon(Fallback::NoMemory),
            None,
            &mut sequel,
        );
    }
    if sequel.query.is_some() {
        answer_queries(socket, event.via(), &mut sequel);
    }
    if sequel.push {
        socket.push();
    }
    sequel.outcome
}

/// Gives the connection an event that asks nothing, at a moment when TCP must not send.
pub(super) fn run_quietly<S: Socket>(socket: &mut S, event: &Event<'_>) {
    turn(socket, event, None, &mut Sequel::default());
}

#[inline(never)]
fn answer_queries<S: Socket>(socket: &mut S, via: Option<&FourTuple>, sequel: &mut Sequel) {
    while let Some(query) = sequel.query.take() {
        let answer = match &query {
            Query::PickPort(tuple) => Event::Port(socket.pick_port(tuple)),
            Query::Activate(activation) => {
                let result = match socket.connection() {
                    None => return,
                    // Without its alias, what is still on the old path would draw resets.
                    Some(connection) if connection.link.incomplete => Err(Errno::ENOMEM),
                    Some(_) => socket.rebind(&activation.to),
                };
                Event::Activated(activation, result)
            }
        };
        turn(socket, &answer, via, sequel);
    }
}

/// Gives the connection one event, and carries out its actions. `via` is the 4-tuple of the
/// segment that is being received.
///
/// This is not inlined, so that the output is off the stack by the time that TCP transmits.
#[inline(never)]
fn turn<S: Socket>(
    socket: &mut S,
    event: &Event<'_>,
    via: Option<&FourTuple>,
    sequel: &mut Sequel,
) {
    let host = socket.host();
    let cx = context(&host, socket);
    let mut out = Output::default();
    let id = feed(socket, &cx, event, &mut out, sequel);
    sequel.push |= update_socket(socket, &cx);
    report(host, out.counters, |host, counters| {
        let (tuple, via) = (&cx.tcp.tuple, out.sent_on().or(via));
        host.trace(counters, &Subject { id, tuple, via });
    });
    for action in &out.actions {
        act(socket, action, sequel);
    }
    sequel.outcome.verdict = out.verdict;
    sequel.outcome.rejection = sequel.outcome.rejection.or(out.rejection);
    if out.query.is_some() {
        sequel.query = out.query;
    }
}

/// Gives the connection one event, and brings the endpoint up to date. Returns the id that the
/// connection has, or had until this event.
///
/// This is not inlined, so that the registrations are off the stack when the actions run.
#[inline(never)]
fn feed<S: Socket>(
    socket: &mut S,
    cx: &Context<'_>,
    event: &Event<'_>,
    out: &mut Output,
    sequel: &mut Sequel,
) -> Option<ConnectionId> {
    let host = socket.host();
    let handle = match event {
        Event::Established => socket.handle(),
        _ => None,
    };
    let connection = socket.connection()?;
    let (listed, had_key, status) = (connection.id(), connection.has_key(), connection.status());
    let (mut old, mut new) = (Registration::empty(), Registration::empty());

    connection.describe(connection.link.port, &mut old);
    connection.handle(cx, event, out);
    connection.link.port = cx.tcp.tuple.local.port;
    connection.describe(connection.link.port, &mut new);

    let open = connection.is_open();
    if let Some(handle) = handle.filter(|_| open && listed.is_none()) {
        connection.link.id = host.with_endpoint(|endpoint| endpoint.add(handle)).ok();
        sequel.unlisted = connection.id().is_none();
    }
    let id = connection.id()?;
    let retry = connection.link.incomplete;
    if !open || retry || old != new {
        connection.link.incomplete = host.with_endpoint(|endpoint| {
            let result = endpoint.update(id, &old, &new, retry);
            if !open {
                endpoint.remove(id);
            }
            result.is_err()
        });
        if new.derive_at != Instant::NEVER && (retry || new.derive_at != old.derive_at) {
            host.schedule_worker(new.derive_at.since(cx.now));
        }
        connection.link.id = open.then_some(id);
    }

    let changed = listed.is_some() && (!open || connection.status() != status);
    if connection.has_key() && !had_key {
        socket.key_derived();
    }
    if changed {
        socket.status_changed(id);
    }
    Some(id)
}

/// Sets the socket's gate and deadline as its connection wants them. Returns whether TCP may now
/// send something that it could not before.
pub(super) fn update_socket<S: Socket>(socket: &mut S, cx: &Context<'_>) -> bool {
    let Some(connection) = socket.connection() else {
        return false;
    };
    let gate = connection.wanted_gate(&cx.tcp.tuple);
    let before = core::mem::replace(&mut connection.link.gate, gate);
    let mut deadline = connection.deadline();
    if connection.link.incomplete {
        deadline = deadline.min(cx.now.after(RETRY));
    }
    let listed = connection.id().is_some();
    if gate != before {
        socket.set_gate(gate);
    }
    if listed {
        socket.set_deadline(cx.now, deadline);
    }
    (before.hold && !gate.hold) || (before.mute && !gate.mute)
}

fn act<S: Socket>(socket: &mut S, action: &Action, sequel: &mut Sequel) {
    match action {
        Action::Send(segment) => {
            if socket.send(segment).is_err() {
                report_socket(socket, Counter::SendFailed, Some(&segment.tuple));
            }
        }
        Action::Restart(restart) => {
            socket.restart(restart);
            sequel.push = true;
        }
        Action::Finish(result) => socket.finish(*result),
        Action::Abort(errno) => socket.abort(*errno),
        Action::FallBack(cause) => {
            socket.set_fallback(Some(*cause));
            socket.detach();
        }
    }
}
