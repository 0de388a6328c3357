// SPDX-License-Identifier: GPL-2.0

//! Keys and hashes against `vectors.json`, which OpenSSL made.

use migrate_protocol::wire::Message;
use migrate_protocol::{Curve, Key, KeyPair, Sequences};
use serde_json::{Map, Value};

/// A vector's fields that have not been checked yet.
struct Fields(Map<String, Value>);

impl Fields {
    fn number<T: TryFrom<u64>>(&mut self, name: &str) -> T {
        let number = self.0.remove(name).and_then(|value| value.as_u64());
        number
            .and_then(|number| number.try_into().ok())
            .expect(name)
    }

    fn bytes(&mut self, name: &str) -> Vec<u8> {
        hex::decode(self.0.remove(name).expect(name).as_str().unwrap()).unwrap()
    }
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
fn every_field_of_every_vector_matches() {
    let file: Value = serde_json::from_str(include_str!("vectors.json")).unwrap();
    let mut curves = Vec::new();
    for vector in file["vectors"].as_array().unwrap() {
        let mut fields = Fields(vector.as_object().unwrap().clone());
        let curve = Curve::from_number(fields.number("curve")).unwrap();
        let [i, j] = ["i", "j"].map(|end| {
            if curve == Curve::Insecure {
                return KeyPair::default();
            }
            let secret = left_aligned(&fields.bytes(&format!("secret_{end}")));
            let pair = KeyPair::generate(curve, &secret).unwrap();
            assert_eq!(
                pair.public,
                left_aligned(&fields.bytes(&format!("public_{end}")))
            );
            pair
        });
        let [key, other] = [(&i, &j), (&j, &i)]
            .map(|(own, peer)| own.agreement(curve, peer.public).derive().unwrap());
        assert_eq!(key.0[..], fields.bytes("K"));
        assert_eq!(key.0, other.0);

        let sequences = Sequences {
            active: fields.number("Ni"),
            passive: fields.number("Nj"),
        };
        let (number, token) = (fields.number("I"), key.token(sequences));
        let proof = key.request(sequences, fields.number("S"), number);
        assert_eq!(token.0[..], fields.bytes("T"));
        assert_eq!(proof[..], fields.bytes("R"));
        assert_eq!(
            Message::Request {
                number,
                token,
                proof
            }
            .encode()[..],
            fields.bytes("migrate_option")
        );
        assert!(fields.0.is_empty(), "unchecked: {:?}", fields.0);
        curves.push(curve as u8);
    }
    assert_eq!(curves, [0, 0, 1, 1, 2, 2]);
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
