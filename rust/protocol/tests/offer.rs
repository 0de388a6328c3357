// SPDX-License-Identifier: GPL-2.0

//! Policy, and the options on a connection's first two segments.

pub mod sim;

use migrate_protocol::wire::{Message, Segment, ACK, SYN};
use migrate_protocol::{Answer, Connection, Curve, Event, Fallback, Obstacles, Policy, SynOption};
use sim::{key_pair, opening, Sim, CLIENT, SEQUENCES};

const CURVES: [Curve; 3] = [Curve::Insecure, Curve::P192, Curve::P256];
const POLICY: Policy = Policy {
    enabled: true,
    curve: Curve::P256,
    allow_insecure: true,
};

fn client(curve: Curve) -> Connection {
    Connection::connect(curve, key_pair(curve, 0))
}

fn syn(curve: Curve) -> Segment {
    opening(SYN, client(curve).syn_option(0, 20)).segment
}

fn answer(syn: &Segment) -> Result<Answer, Fallback> {
    Answer::new(syn, &POLICY, Obstacles::default(), |curve| {
        Some(key_pair(curve, 1))
    })
}

fn reply(curve: Curve) -> Option<SynOption> {
    answer(&syn(curve)).unwrap().option(0, 20)
}

/// Why a client falls back, if it does, when its SYN is answered with `option`.
fn outcome(client: Connection, flags: u8, option: Option<SynOption>) -> Option<Fallback> {
    let mut sim = Sim::unconnected();
    sim[CLIENT].engine = Some(client);
    sim[CLIENT].handle(Event::Segment(&opening(flags, option)));
    sim[CLIENT].fallback
}

#[test]
fn each_obstacle_has_its_cause_for_the_curves_that_it_stops() {
    let check = |set: fn(&mut Obstacles), cause, stopped: &[Curve]| {
        let mut obstacles = Obstacles::default();
        set(&mut obstacles);
        for curve in CURVES {
            assert_eq!(
                POLICY.admit(curve, obstacles).err(),
                stopped.contains(&curve).then_some(cause)
            );
        }
    };
    check(|o| o.loopback = true, Fallback::Loopback, &CURVES);
    check(|o| o.signed = true, Fallback::Signed, &CURVES);
    check(|o| o.mptcp = true, Fallback::Mptcp, &CURVES);
    check(|o| o.fast_open = true, Fallback::FastOpen, &CURVES);
    check(|o| o.repair = true, Fallback::Repair, &CURVES);
    check(|o| o.kernel = true, Fallback::Kernel, &CURVES);
    check(
        |o| o.no_timestamps = true,
        Fallback::NoTimestamps,
        &[Curve::P192],
    );
    check(|o| o.cookie = true, Fallback::Cookie, &CURVES[..2]);
}

#[test]
fn a_listener_that_refuses_takes_no_key() {
    let refusal = |curve, policy| {
        Answer::new(&syn(curve), &policy, Obstacles::default(), |_| {
            panic!("took a key")
        })
        .err()
    };
    assert_eq!(
        refusal(
            Curve::P256,
            Policy {
                enabled: false,
                ..POLICY
            }
        ),
        Some(Fallback::Disabled)
    );
    assert_eq!(
        refusal(
            Curve::Insecure,
            Policy {
                allow_insecure: false,
                ..POLICY
            }
        ),
        Some(Fallback::Insecure)
    );
}

#[test]
fn offers_hold_the_fixed_part_of_the_key() {
    for (curve, part) in CURVES.into_iter().zip([0..0, 8..25, 0..9]) {
        let len = 3 + part.len();
        for (n, option) in [client(curve).syn_option(0, len), reply(curve)]
            .into_iter()
            .enumerate()
        {
            let (option, public) = (option.unwrap(), key_pair(curve, n).public);
            assert_eq!(
                option.message.encode()[..],
                [&[15, len as u8, curve as u8], &public[part.clone()]].concat()
            );
            let head = option
                .timestamps
                .map(|(tsval, tsecr)| [tsval.to_be_bytes(), tsecr.to_be_bytes()].concat());
            assert_eq!(head, (curve == Curve::P192).then(|| public[..8].to_vec()));
        }
        assert_eq!(client(curve).syn_option(0, len - 1), None);
        assert_eq!(answer(&syn(curve)).unwrap().option(0, len - 1), None);
    }
}

#[test]
fn a_listener_names_what_is_wrong_with_a_syn() {
    let refusal = |syn| answer(&syn).err().unwrap();
    assert_eq!(refusal(Segment::default()), Fallback::PeerPlain);
    assert_eq!(
        refusal(Segment {
            unreadable: true,
            ..Segment::default()
        }),
        Fallback::BadOffer
    );
    for (timestamps, cause) in [
        (None, Fallback::NoTimestamps),
        (Some((4 << 24, 0)), Fallback::BadKey),
    ] {
        assert_eq!(
            refusal(Segment {
                timestamps,
                ..syn(Curve::P192)
            }),
            cause
        );
    }
    let keyless = Answer::new(&syn(Curve::P256), &POLICY, Obstacles::default(), |_| None);
    assert_eq!(keyless.err(), Some(Fallback::NoKey));
}

#[test]
fn a_client_names_what_is_wrong_with_a_syn_ack() {
    for curve in [Curve::P192, Curve::P256] {
        let answered = |option| outcome(client(curve), SYN | ACK, option);
        assert_eq!(answered(reply(curve)), None);
        assert_eq!(answered(None), Some(Fallback::PeerPlain));
        assert_eq!(answered(reply(Curve::Insecure)), Some(Fallback::BadOffer));
        assert_eq!(
            answered(client(curve).syn_option(0, 20)),
            Some(Fallback::Mirrored)
        );
        assert_eq!(
            outcome(client(curve), SYN, reply(curve)),
            Some(Fallback::PeerPlain)
        );
    }
}

#[test]
fn a_client_remembers_why_its_syn_had_no_offer() {
    for (retransmits, room, cause) in [
        (3, 20, Fallback::PeerPlain),
        (4, 20, Fallback::Blocked),
        (0, 11, Fallback::NoRoom),
    ] {
        let mut client = client(Curve::P256);
        let message = client
            .syn_option(retransmits, room)
            .map(|option| option.message);
        assert_eq!(
            matches!(message, Some(Message::Offer { .. })),
            cause == Fallback::PeerPlain
        );
        assert_eq!(outcome(client, SYN | ACK, None), Some(cause));
    }
}

#[test]
fn a_listener_withdraws_its_offer_after_four_tries() {
    for curve in CURVES {
        let answer = answer(&syn(curve)).unwrap();
        assert!(answer.option(3, 20).is_some() && answer.option(4, 20).is_none());
        assert_eq!(
            Connection::accept(answer, SEQUENCES, 4).err(),
            (curve != Curve::P256).then_some(Fallback::Blocked)
        );
    }
}

#[test]
fn a_stored_decision_reads_back() {
    let accept = |decision: Result<Answer, _>| Connection::accept(decision?, SEQUENCES, 0);
    for syn in CURVES.map(syn).into_iter().chain([Segment::default()]) {
        let mut bytes = [0xaa; Answer::SIZE];
        Answer::store(&answer(&syn), &mut bytes);
        assert!(accept(Answer::load(&bytes)) == accept(answer(&syn)));
    }
}
