// SPDX-License-Identifier: GPL-2.0

//! Giving a new socket its migration state, or the reason why it has none.

use crate::conn::Conn;
use crate::driver;
use crate::engine::boxed;
use crate::proc::settings;
use crate::sys::{c, Locked, Net, Rx};
use crate::{pool, report};
use kernel::prelude::*;
use migrate_protocol::wire::{has_option, KIND_MIGRATE, KIND_PERMIT};
use migrate_protocol::{
    Answer, Connection, Counter, Counters, Curve, Event, Fallback, Incoming, KeyPair, Obstacles,
    Role,
};

pub(crate) fn obstacles(traits: u32) -> Obstacles {
    let has = |flag| traits & flag != 0;
    Obstacles {
        loopback: has(c::TCP_MIGRATE_LOOPBACK),
        signed: has(c::TCP_MIGRATE_SIGNED),
        mptcp: has(c::TCP_MIGRATE_MPTCP),
        fast_open: has(c::TCP_MIGRATE_FASTOPEN),
        repair: has(c::TCP_MIGRATE_REPAIR),
        kernel: has(c::TCP_MIGRATE_KERNEL),
        no_timestamps: has(c::TCP_MIGRATE_NO_TSTAMP),
        cookie: has(c::TCP_MIGRATE_COOKIE),
    }
}

/// Returns whether the socket is migratable now. `make` runs once there is room for its result.
#[inline(always)]
fn attach(
    sock: &mut Locked<'_>,
    make: Result<impl FnOnce() -> Result<Connection, Fallback>, Fallback>,
) -> bool {
    let attached = make.and_then(|make| {
        let room = KBox::new_uninit(GFP_ATOMIC | __GFP_NOWARN).map_err(|_| Fallback::NoMemory)?;
        let engine = room.write(make()?);
        let conn = boxed(|| Conn::new(engine)).ok_or(Fallback::NoMemory)?;
        sock.attach(conn).then_some(()).ok_or(Fallback::Disabled)
    });
    settings::set_cause(sock, attached.err());
    if let Err(cause) = attached {
        report::socket(sock, cause.counter(), None);
    }
    attached.is_ok()
}

/// A key for a socket that may use `curve`, or the sysctl's.
fn admit(
    sock: &mut Locked<'_>,
    curve: Option<Curve>,
    role: Role,
) -> Result<(Curve, KeyPair), Fallback> {
    let policy = settings::policy(sock.net(), sock.settings().mode);
    let (curve, mut counters) = (curve.unwrap_or(policy.curve), Counters::default());
    policy.admit(curve, obstacles(sock.traits()))?;
    let key = pool::take(curve, role, &mut counters).ok_or(Fallback::NoKey)?;
    report::socket(sock, counters, None);
    Ok((curve, key))
}

pub(crate) fn connect(sock: &mut Locked<'_>) {
    let engine = admit(sock, None, Role::Active)
        .map(|(curve, key)| move || Ok(Connection::connect(curve, key)));
    if attach(sock, engine) {
        report::socket(sock, Counter::Offered, None);
    }
}

/// A SYN without an offer, good or bad, leaves no trace.
pub(crate) fn is_offer(header: &[u8]) -> bool {
    has_option(header, KIND_PERMIT..=KIND_MIGRATE)
}

pub(crate) fn request(
    net: Net<'_>,
    mode: u8,
    traits: u32,
    syn: &Incoming,
    store: &mut [u8; Answer::SIZE],
) {
    let (policy, mut counters) = (settings::policy(net, mode), Counters::default());
    let answer = Answer::new(&syn.segment, &policy, obstacles(traits), |curve| {
        pool::take(curve, Role::Passive, &mut counters)
    });
    counters.add(
        answer
            .as_ref()
            .map_or_else(|cause| cause.counter(), |_| Counter::Answered),
    );
    report::segment(net, counters, &syn.path);
    Answer::store(&answer, store);
}

pub(crate) fn syn_ack(
    stored: &[u8; Answer::SIZE],
    retransmits: u32,
    room: usize,
    option: &mut c::tcp_migrate_option,
) {
    if let Some(offer) = Answer::load(stored)
        .ok()
        .and_then(|answer| answer.option(retransmits, room))
    {
        option.set_syn(&offer);
    }
}

pub(crate) fn accept(
    sock: &mut Locked<'_>,
    stored: Option<&[u8; Answer::SIZE]>,
    retransmits: u32,
    cookie: bool,
) {
    match stored.map(Answer::load) {
        Some(Ok(answer)) => {
            let sequences = sock.state().sequences();
            attach(
                sock,
                Ok(|| Connection::accept(answer, sequences, retransmits)),
            );
        }
        // `request` has counted it.
        Some(Err(cause)) => settings::set_cause(sock, Some(cause)),
        None if cookie => {
            settings::set_cause(sock, Some(Fallback::Cookie));
            sock.set_gate(c::TCP_MIGRATE_LISTEN);
        }
        None => settings::set_cause(sock, Some(Fallback::PeerPlain)),
    }
}

/// A socket that a SYN cookie made learns from the peer's key that it was offered migration.
#[inline(never)]
pub(crate) fn follow_cookie(sock: &mut Locked<'_>, rx: &Rx<'_>) {
    if !Connection::follows_cookie(&rx.incoming) {
        return;
    }
    sock.set_gate(0);
    let sequences = sock.state().sequences();
    let engine = admit(sock, Some(Curve::P256), Role::Passive)
        .map(|(_, key)| move || Ok(Connection::accept_cookie(key, sequences)));
    if attach(sock, engine) {
        driver::handle(sock, &Event::Established, None);
    }
}
