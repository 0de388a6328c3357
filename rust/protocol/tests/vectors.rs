// SPDX-License-Identifier: GPL-2.0

//! Checks the engine's keys, proofs and options against `vectors.json`.
//!
//! `tests/manual/vectors.py` computes that file from the specification, without the engine.

use migrate_protocol::wire::{Entry, Message};
use migrate_protocol::{
    Address, Claim, Curve, Isns, Key, KeyPair, Nonce, Proof, RequestNumber, Role, SeqNumber,
};
use serde_json::{Map, Value};

/// The fields of one vector that the test has not used yet.
struct Fields(Map<String, Value>);

impl Fields {
    fn number<T: TryFrom<u64>>(&mut self, name: &str) -> T {
        let number = self.0.remove(name).and_then(|value| value.as_u64());
        number
            .and_then(|number| number.try_into().ok())
            .expect(name)
    }

    fn text(&mut self, name: &str) -> String {
        self.0.remove(name).expect(name).as_str().unwrap().into()
    }

    fn bytes(&mut self, name: &str) -> Vec<u8> {
        hex::decode(self.text(name)).unwrap()
    }

    fn address(&mut self, name: &str) -> Address {
        Address::parse(self.text(name).as_bytes()).expect(name)
    }

    fn key(&mut self) -> Key {
        Key(self.bytes("K").try_into().unwrap())
    }

    fn isns(&mut self) -> Isns {
        Isns {
            active: SeqNumber(self.number("Ni")),
            passive: SeqNumber(self.number("Nj")),
        }
    }

    fn mover(&mut self) -> Role {
        [Role::Active, Role::Passive][self.number::<usize>("mover")]
    }

    #[track_caller]
    fn expect(&mut self, name: &str, computed: &[u8]) {
        assert_eq!(hex::encode(computed), self.text(name), "{name}");
    }
}

/// Runs `check` on each vector in a section of the file. It must use every field.
fn for_each_vector<T>(section: &str, check: impl Fn(&mut Fields) -> T) -> Vec<T> {
    let file: Value = serde_json::from_str(include_str!("vectors.json")).unwrap();
    let vectors = file[section].as_array().unwrap().iter();
    let results = vectors.map(|vector| {
        let mut fields = Fields(vector.as_object().unwrap().clone());
        let result = check(&mut fields);
        assert!(fields.0.is_empty(), "unchecked: {:?}", fields.0);
        result
    });
    results.collect()
}

fn left_aligned(bytes: &[u8]) -> [u8; 32] {
    let mut padded = [0; 32];
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

fn derive(curve: Curve, peer: &str) -> Option<Key> {
    let own = KeyPair::generate(curve, &[1; 32]).unwrap();
    own.agreement(curve, left_aligned(&hex::decode(peer).unwrap()))
        .derive()
}

#[test]
fn key_exchanges_match_on_every_curve() {
    let curves = for_each_vector("vectors", |fields| {
        let curve = Curve::from_number(fields.number("curve")).unwrap();
        let [i, j] = ["i", "j"].map(|end| {
            if curve == Curve::Insecure {
                return KeyPair::default();
            }
            let secret = left_aligned(&fields.bytes(&format!("secret_{end}")));
            let pair = KeyPair::generate(curve, &secret).unwrap();
            let public = left_aligned(&fields.bytes(&format!("public_{end}")));
            assert_eq!(pair.public, public);
            pair
        });
        let [key, other] = [(&i, &j), (&j, &i)]
            .map(|(own, peer)| own.agreement(curve, peer.public).derive().unwrap());
        fields.expect("K", &key.0);
        assert_eq!(key.0, other.0);

        let (isns, number) = (fields.isns(), RequestNumber(fields.number("I")));
        let token = key.token(isns);
        let proof = key.request(isns, SeqNumber(fields.number("S")), number);
        fields.expect("T", &token.0);
        fields.expect("R", &proof.0);
        let request = Message::Request {
            number,
            token,
            proof,
        };
        fields.expect("migrate_option", &request.encode());
        curve as u8
    });
    assert_eq!(curves, [0, 0, 1, 1, 2, 2]);
}

#[test]
fn every_proof_and_its_option_match_in_both_roles() {
    let movers = for_each_vector("proofs", |fields| {
        let (key, isns, mover) = (fields.key(), fields.isns(), fields.mover());
        let (token, number) = (key.token(isns), RequestNumber(fields.number("I")));
        let [request_seq, seq, received] =
            ["S", "challenge_seq", "received"].map(|name| SeqNumber(fields.number(name)));
        let (mss, have) = (fields.number("MSS"), fields.number("have"));
        let version: u32 = fields.number("version");
        let entry = Entry {
            count: fields.number("count"),
            index: fields.number("index"),
            address: fields.address("list_address"),
        };
        let by_mover = |claim| key.proof(isns, mover, &claim);
        let by_challenger = |claim| key.proof(isns, mover.peer(), &claim);

        let address = fields.address("challenger_address");
        let mut nonce = fields.bytes("nonce_start");
        nonce.extend(&by_challenger(Claim::Place { number, address }).0[..2]);
        fields.expect("nonce", &nonce);
        let nonce: Nonce = nonce.try_into().unwrap();

        let address = fields.address("invite_address");
        let mut check = |name: &str, proof: Proof, message: &dyn Fn(Proof) -> Message| {
            fields.expect(&format!("{name}_proof"), &proof.0);
            fields.expect(&format!("{name}_option"), &message(proof).encode());
        };

        let proof = key.request(isns, request_seq, number);
        check("request", proof, &|proof| Message::Request {
            number,
            token,
            proof,
        });
        let ack = request_seq.plus(1);
        let proof = by_challenger(Claim::Challenge {
            number,
            seq,
            ack,
            received,
            nonce,
        });
        check("challenge", proof, &|proof| Message::Challenge {
            number,
            received,
            nonce,
            proof,
        });
        let proof = by_mover(Claim::Response { number, nonce, mss });
        check("response", proof, &|proof| Message::Response {
            number,
            token,
            mss,
            proof,
        });
        let proof = by_challenger(Claim::Confirm { number, nonce });
        check("confirm", proof, &|proof| Message::Confirm {
            number,
            proof,
        });

        let proof = by_mover(Claim::Pause { number });
        check("pause", proof, &|proof| Message::Pause { number, proof });
        let proof = by_challenger(Claim::Paused { number });
        check("paused", proof, &|proof| Message::Paused { number, proof });
        let proof = by_mover(Claim::Invite { number, address });
        check("invite", proof, &|proof| Message::Invite {
            number,
            address,
            proof,
        });

        // A proof covers the whole version, but its message carries only the last byte.
        let list = by_mover(Claim::List { version, entry });
        let listed = by_challenger(Claim::Listed { version, have });
        let version = version as u8;
        check("list", list, &|proof| Message::List {
            version,
            entry,
            proof,
        });
        check("listed", listed, &|proof| Message::Listed {
            version,
            have,
            proof,
        });
        mover
    });
    assert_eq!(movers, [Role::Active, Role::Passive, Role::Active]);
}

#[test]
fn three_steps_of_the_ratchet_match_in_both_roles() {
    let movers = for_each_vector("ratchets", |fields| {
        let (mut key, isns, mover) = (fields.key(), fields.isns(), fields.mover());
        for step in 1..=3 {
            key = key.ratchet(isns, mover);
            fields.expect(&format!("K{step}"), &key.0);
            fields.expect(&format!("T{step}"), &key.token(isns).0);
        }
        mover
    });
    assert_eq!(movers, [Role::Active, Role::Passive].repeat(2));
}

/// Both curves have a point at x = 0 and none at x = 1. The prime p would reduce to 0.
#[test]
fn keys_off_the_curve_are_rejected() {
    let curves = [
        (
            Curve::P192,
            "02",
            "fffffffffffffffffffffffffffffffeffffffffffffffff",
        ),
        (
            Curve::P256,
            "",
            "ffffffff00000001000000000000000000000000ffffffffffffffffffffffff",
        ),
    ];
    for (curve, tag, p) in curves {
        let width = p.len();
        assert!(derive(curve, &format!("{tag}{:0width$}", 0)).is_some());
        for x in [&format!("{:0width$}", 1), p, &"f".repeat(width)] {
            assert!(derive(curve, &format!("{tag}{x}")).is_none(), "{x}");
        }
    }
}

#[test]
fn a_p192_key_must_be_a_compressed_point() {
    for tag in 0..8 {
        let key = derive(Curve::P192, &format!("{tag:02}"));
        assert_eq!(key.is_some(), tag == 2 || tag == 3);
    }
}

#[test]
fn secrets_out_of_range_make_no_pair() {
    for curve in [Curve::P192, Curve::P256] {
        assert!(KeyPair::generate(curve, &[0; 32]).is_none());
        assert!(KeyPair::generate(curve, &[0xff; 32]).is_none());
    }
}
