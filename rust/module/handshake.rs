// SPDX-License-Identifier: GPL-2.0

//! Giving a new socket its migration state, or the reason why it has none.

use crate::driver::{self, Conn};
use crate::pool;
use crate::proc::settings;
use crate::sys::{c, Locked, Net, Rx};
use kernel::prelude::*;
use migrate_protocol::wire::Segment;
use migrate_protocol::{Answer, Connection, Counter, Curve, Event, Fallback, Obstacles, Role};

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

/// Returns whether the socket is migratable now.
fn attach(sock: &mut Locked<'_>, engine: Result<Connection, Fallback>) -> bool {
    let attached = engine.and_then(|engine| {
        let conn = KBox::new(Conn::new(engine), GFP_ATOMIC | __GFP_NOWARN)
            .map_err(|_| Fallback::NoMemory)?;
        sock.attach(conn).then_some(()).ok_or(Fallback::Disabled)
    });
    settings::set_cause(sock, attached.err());
    if let Err(cause) = attached {
        sock.net().count(cause.counter());
    }
    attached.is_ok()
}

pub(crate) fn connect(sock: &mut Locked<'_>) {
    let net = sock.net();
    let policy = settings::policy(net, sock.settings().mode);
    let engine = policy
        .admit(policy.curve, obstacles(sock.traits()))
        .and_then(|()| {
            let key = pool::take(net, policy.curve, Role::Active).ok_or(Fallback::NoKey)?;
            Ok(Connection::connect(policy.curve, key))
        });
    if attach(sock, engine) {
        net.count(Counter::Offered);
    }
}

/// Returns whether `store` was filled. A SYN without an offer leaves no trace.
pub(crate) fn request(
    net: Net<'_>,
    mode: u8,
    traits: u32,
    syn: &Segment,
    store: &mut [u8; Answer::SIZE],
) -> bool {
    if syn.message.is_none() && !syn.unreadable {
        return false;
    }
    let policy = settings::policy(net, mode);
    let answer = Answer::new(syn, &policy, obstacles(traits), |curve| {
        pool::take(net, curve, Role::Passive)
    });
    net.count(
        answer
            .as_ref()
            .map_or_else(|cause| cause.counter(), |_| Counter::Answered),
    );
    Answer::store(&answer, store);
    true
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
            let engine = Connection::accept(answer, sock.state().sequences(), retransmits);
            attach(sock, engine);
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
pub(crate) fn follow_cookie(sock: &mut Locked<'_>, rx: &Rx<'_>) {
    if !Connection::follows_cookie(&rx.incoming) {
        return;
    }
    sock.set_gate(0);
    let net = sock.net();
    let policy = settings::policy(net, sock.settings().mode);
    let engine = policy
        .admit(Curve::P256, obstacles(sock.traits()))
        .and_then(|()| {
            let key = pool::take(net, Curve::P256, Role::Passive).ok_or(Fallback::NoKey)?;
            Ok(Connection::accept_cookie(key, sock.state().sequences()))
        });
    if attach(sock, engine) {
        driver::handle(sock, Event::Established, None);
    }
}
