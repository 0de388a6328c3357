// SPDX-License-Identifier: GPL-2.0

//! What reaches a redirection cache, or a host from one: a datagram, a captured packet or frame, or a
//! key file.

use migrate_redirect::cache::{Cache, Limits, Path};
use migrate_redirect::key::Key;
use migrate_redirect::message::{Body, Message, Unverified, LONGEST};
use migrate_redirect::neighbour::Heard;
use migrate_redirect::syn::Syn;
use std::time::Duration;

const NOW: Duration = Duration::from_secs(100);

/// Gives `message` to `cache`, and returns the answer.
fn register(cache: &mut Cache, message: &Message, key: &Key) -> Option<Body> {
    let path = Path {
        cache: ([192, 0, 2, 1], 15160).into(),
        host: ([198, 51, 100, 2], 40000).into(),
    };
    Some(cache.register(message, key, true, path, NOW)?.body)
}

fn datagram(input: &[u8], cache: &mut Cache, key: &Key) {
    let Some(message) = Unverified::parse(input).map(Unverified::trust) else {
        return;
    };
    // Only the key's identifier and the tag may differ.
    let sealed = message.seal(key);
    let end = sealed.len() - 16;
    assert!(sealed.len() == input.len() && sealed.len() <= LONGEST);
    assert_eq!(
        (&sealed[..2], &sealed[10..end]),
        (&input[..2], &input[10..end])
    );
    assert_eq!(Message::open(&sealed, key).as_ref(), Some(&message));
    assert_eq!(Message::open(input, key).is_some(), input == sealed);

    let answer = register(cache, &message, key);
    assert!(
        matches!(answer, None | Some(Body::Challenge(_))),
        "no cookie was needed"
    );
}

/// The cache forwards a Migrate SYN whole, and only once its destination is registered.
fn packet(input: &[u8], cache: &mut Cache, key: &Key) {
    assert_eq!(cache.forward(input, NOW), None);
    let Some((address, syn)) = Syn::from_packet(input) else {
        return;
    };
    let mut message = Message {
        nonce: [1; 8],
        address,
        body: Body::Register(Default::default()),
    };
    let Some(Body::Challenge(cookie)) = register(cache, &message, key) else {
        panic!("no challenge");
    };
    message.body = Body::Register(cookie);
    let registered = matches!(register(cache, &message, key), Some(Body::Registered(_)));
    let forwarded = cache.forward(input, NOW);
    let forwarded = forwarded.map(|(_, datagram)| Message::open(&datagram, key).unwrap().body);
    assert_eq!(forwarded, registered.then_some(Body::Forward(syn)));
}

pub fn run(input: &[u8]) {
    let limits = Limits {
        lifetime: Duration::from_secs(10),
        entries: 1,
        rate: 1,
    };
    let (mut cache, key) = (Cache::new(Key::new([2; 32]), limits), Key::new([1; 32]));
    datagram(input, &mut cache, &key);
    packet(input, &mut cache, &key);
    if let Some(heard) = Heard::parse(input) {
        assert_ne!(heard.seeks, Some(heard.owns));
    }
    if let Ok(key) = Key::parse(&String::from_utf8_lossy(input)) {
        assert_eq!(
            Key::parse(&key.reveal()).map(|again| again.id()),
            Ok(key.id())
        );
    }
}
