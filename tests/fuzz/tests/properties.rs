// SPDX-License-Identifier: GPL-2.0

//! Every fuzz target on its kept inputs and on seeded ones, and the round trips of what we write.

use migrate_fuzz::draw::Draw;
use migrate_fuzz::{events, network, options, redirect, text};
use migrate_kit::sim::Random;
use migrate_protocol::{Address, FourTuple, SocketAddress};
use std::net::{IpAddr, Ipv6Addr};

/// Runs `property`, and names the input if it fails.
fn check(property: fn(&[u8]), input: &[u8]) {
    let passed = std::panic::catch_unwind(|| property(input)).is_ok();
    assert!(passed, "the input was {}", hex::encode(input));
}

fn seeded(property: fn(&[u8]), cases: usize, longest: u64) {
    let mut random = Random(1);
    for _ in 0..cases {
        let len = random.below(longest + 1);
        check(property, &random.bytes(len));
    }
}

/// Runs a target on each kept input, then on `cases` changed ones and as many random ones.
fn target(run: fn(&[u8]), kept: &str, cases: usize) {
    let lines = kept.lines().filter(|line| !line.starts_with('#'));
    let kept: Vec<_> = lines.map(|line| hex::decode(line).unwrap()).collect();
    kept.iter().for_each(|input| check(run, input));

    let mut random = Random(2);
    for _ in 0..cases {
        let (mut input, other) = (random.pick(&kept), random.pick(&kept));
        let at = random.below(input.len() as u64 + 1) as usize;
        let end = input.len().min(at + random.below(3) as usize);
        let tail = other[random.below(other.len() as u64 + 1) as usize..].to_vec();
        let patches = [Vec::new(), random.bytes(1), random.bytes(2), tail];
        input.splice(at..end, random.pick(&patches));
        check(run, &input);
    }
    seeded(run, cases, kept.iter().map(Vec::len).max().unwrap() as u64);
}

#[test]
fn options() {
    target(options::run, include_str!("../kept/options.hex"), 50_000);
}

#[test]
fn text() {
    target(text::run, include_str!("../kept/text.hex"), 50_000);
}

#[test]
fn redirect() {
    target(redirect::run, include_str!("../kept/redirect.hex"), 10_000);
}

#[test]
fn events() {
    target(events::run, include_str!("../kept/events.hex"), 3000);
}

#[test]
fn network() {
    target(network::run, include_str!("../kept/network.hex"), 1000);
}

#[test]
fn every_message_is_read_as_it_was_written() {
    let property = |input: &[u8]| {
        let (flags, message) = Draw::new(input).message();
        assert_eq!(options::read_alone(flags, &message.encode()), Some(message));
    };
    seeded(property, 20_000, 64);
}

fn address(draw: &mut Draw<'_>) -> Address {
    // Runs of zeros are what the written form shortens.
    let groups = [(); 8].map(|()| draw.any::<u16>() * u16::from(draw.any::<bool>()));
    let v4 = IpAddr::from(draw.any::<[u8; 4]>());
    draw.pick(&[v4, IpAddr::from(groups)]).into()
}

#[test]
fn an_address_is_read_however_it_is_spelled() {
    let property = |input: &[u8]| {
        let draw = &mut Draw::new(input);
        let address = address(draw);
        let groups = Ipv6Addr::from(address.0).segments();
        let long = groups.map(|group| format!("{group:04X}")).join(":");
        let text = draw.pick(&[address.ip().to_string(), long]);
        let text = draw.pick(&[format!("[{text}]"), text]);
        let [before, after] = [(); 2].map(|()| draw.pick(&["", " ", "\t", "\n", "\r\n"]));
        let text = format!("{before}{text}{after}");
        assert_eq!(Address::parse(text.as_bytes()), Some(address));
    };
    seeded(property, 20_000, 64);
}

#[test]
fn a_file_name_leads_back_to_its_path() {
    let property = |input: &[u8]| {
        let draw = &mut Draw::new(input);
        let [local, remote] = [(); 2].map(|()| SocketAddress {
            address: address(draw),
            port: draw.any(),
        });
        let path = FourTuple { local, remote };
        assert_eq!(FourTuple::parse(path.to_string().as_bytes()), Some(path));
    };
    seeded(property, 20_000, 96);
}
