// SPDX-License-Identifier: GPL-2.0

//! Translating between the first release's types and today's, which the mock TCP uses. Segments and
//! options cross only as bytes, so each engine reads and writes them with its own code.

use migrate_first_release as old;
use migrate_kit::{Namespace, Options, Packet, Socket};
use migrate_protocol::*;

pub fn to_path(tuple: &FourTuple) -> old::Path {
    let [local, remote] = [tuple.local, tuple.remote].map(|end| old::Endpoint {
        address: old::Address(end.address.0),
        port: end.port,
    });
    old::Path { local, remote }
}

pub fn from_path(path: &old::Path) -> FourTuple {
    let [local, remote] = [path.local, path.remote].map(|end| SocketAddress {
        address: Address(end.address.0),
        port: end.port,
    });
    FourTuple { local, remote }
}

pub fn to_incoming(packet: &Packet, in_window: bool) -> old::Incoming {
    old::Incoming {
        segment: old::wire::Segment::parse(&packet.header).unwrap(),
        path: to_path(&packet.arrival()),
        in_window,
    }
}

pub fn to_tcp(socket: &Socket) -> old::Tcp {
    let tcp = socket.snapshot();
    old::Tcp {
        path: to_path(&tcp.tuple),
        snd_una: tcp.snd_una.0,
        snd_nxt: tcp.snd_nxt.0,
        rcv_nxt: tcp.rcv_nxt.0,
        srtt: old::Duration(tcp.srtt.0),
        segs_in: tcp.segs_in,
        patience: tcp.time_left.map(|left| old::Duration(left.0)),
        sending: tcp.sending,
        shut: tcp.shut,
        fin_received: tcp.fin_received,
    }
}

pub fn to_sequences(socket: &Socket) -> old::Sequences {
    old::Sequences {
        active: socket.isns.active.0,
        passive: socket.isns.passive.0,
    }
}

pub fn to_policy(namespace: &Namespace) -> old::Policy {
    let policy = namespace.config.policy;
    old::Policy {
        enabled: policy.enabled,
        curve: old::Curve::from_number(policy.curve as u8).unwrap(),
        allow_insecure: policy.allow_insecure,
    }
}

pub fn from_message(message: old::wire::Message) -> Options {
    Options {
        bytes: message.encode_all()[..].try_into().unwrap(),
        timestamps: None,
    }
}

pub fn from_offer(offer: old::SynOption) -> Options {
    Options {
        timestamps: offer.timestamps,
        ..from_message(offer.message)
    }
}

/// The segment without its option.
pub fn from_outgoing(outgoing: &old::Outgoing) -> Outgoing {
    Outgoing {
        tuple: from_path(&outgoing.path),
        flags: outgoing.flags,
        seq: SeqNumber(outgoing.seq),
        ack: SeqNumber(outgoing.ack),
        echo: outgoing.echo,
        max_mss: outgoing.max_mss,
        message: None,
    }
}

pub fn from_restart(restart: &old::Restart) -> Restart {
    Restart {
        ack: SeqNumber(restart.ack),
        peer_nxt: SeqNumber(restart.peer_nxt),
        rtt: restart.rtt.map(|rtt| Duration(rtt.0)),
        mss: restart.mss,
        resend: restart.resend,
        probe_mtu: restart.probe_mtu,
        // The first release restarted TCP's clocks after every handshake.
        repair: false,
        sack: restart.sack,
    }
}

pub fn from_gate(gate: old::Gate) -> Gate {
    Gate {
        options: gate.options,
        inspect: gate.inspect,
        hold: gate.hold,
        mute: gate.mute,
        ..Gate::default()
    }
}

pub fn from_verdict(verdict: old::Verdict) -> Verdict {
    match verdict {
        old::Verdict::Pass => Verdict::Pass,
        old::Verdict::Drop => Verdict::Drop,
        old::Verdict::Reset => Verdict::Reset,
    }
}

pub fn from_fallback(cause: old::Fallback) -> Fallback {
    Fallback::from_number(cause as u8).unwrap()
}

pub fn from_error(error: old::Error) -> Error {
    macro_rules! alike {
        ($($name:ident)*) => {
            match error {
                old::Error::Host(errno) => Error::Host(Errno(errno as u16)),
                $(old::Error::$name => Error::$name,)*
            }
        };
    }
    alike!(Syntax TooMany Denied NotMigratable Family Address NoWait NoKey Refused Stripped BadProof
        TimedOut Unconfirmed Superseded Closed)
}

pub fn from_status(status: old::Status) -> Status {
    Status {
        state: match status.state {
            old::State::Negotiating => State::Negotiating,
            old::State::Ready => State::Ready,
            old::State::Moving => State::Moving,
            old::State::Waiting => State::Waiting,
            old::State::Paused => State::Paused,
        },
        curve: Curve::from_number(status.curve as u8).unwrap(),
        moves: status.moves,
        handoff: Duration(status.handoff.0),
        error: status.error.map(from_error),
        lists: status.lists,
    }
}
