// SPDX-License-Identifier: GPL-2.0

//! Captures that a test network does not produce. The kselftests plot real ones.

use super::*;
use etherparse::PacketBuilder;
use std::net::SocketAddrV4;

const OLD: &str = "192.0.2.2:40000";
const NEW: &str = "198.51.100.2:50000";
const OTHER: &str = "192.0.2.2:40001";
const SERVER: &str = "203.0.113.2:80";
const RAW_IP: u32 = 101;

/// An IP packet. `flags` has S for SYN and M for the option of a move.
fn packet(from: &str, to: &str, flags: &str, seq: u32, ack: Option<u32>, length: usize) -> Vec<u8> {
    let [from, to]: [SocketAddrV4; 2] = [from, to].map(|end| end.parse().unwrap());
    let ip = PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64);
    let mut tcp = ip.tcp(from.port(), to.port(), seq, 1000);
    if flags.contains('S') {
        tcp = tcp.syn();
    }
    if let Some(ack) = ack {
        tcp = tcp.ack(ack);
    }
    if flags.contains('M') {
        let options = [&[1, 16, 19][..], &[1; 17]].concat();
        tcp = tcp.options_raw(&options).unwrap();
    }
    let mut bytes = Vec::new();
    tcp.write(&mut bytes, &vec![0; length]).unwrap();
    bytes
}

/// A download whose sequence numbers wrap, and that moves to another address and port while a
/// busier one stays.
fn download() -> Vec<Vec<u8>> {
    let at = |offset: u32| (u32::MAX - 1500).wrapping_add(offset);
    vec![
        packet(OLD, SERVER, "S", 99, None, 0),
        packet(SERVER, OLD, "S", at(0) - 1, Some(100), 0),
        packet(SERVER, OTHER, "", 7, Some(9000), 9000),
        packet(SERVER, OLD, "", at(0), Some(100), 1000),
        packet(SERVER, OLD, "", at(1000), Some(100), 1000),
        packet(NEW, SERVER, "SM", 99, None, 0),
        packet(SERVER, NEW, "SM", at(1999), Some(100), 0),
        packet(NEW, SERVER, "M", 100, Some(at(1000)), 0),
        packet(SERVER, NEW, "", at(1000), Some(100), 1000),
        packet(SERVER, NEW, "", at(2000), Some(100), 1000),
    ]
}

/// A pcap file with a packet every 100 ms, each behind `link_header` and cut at `snap` bytes.
fn pcap(link: u32, link_header: &[u8], snap: usize, packets: &[Vec<u8>]) -> Vec<u8> {
    let words = |words: &[u32]| words.iter().flat_map(|w| w.to_le_bytes()).collect();
    let mut file: Vec<u8> = words(&[0xA1B2_C3D4, 0x0004_0002, 0, 0, snap as u32, link]);
    for (tick, packet) in (0..).zip(packets) {
        let frame = [link_header, packet].concat();
        let kept = frame.len().min(snap);
        let (seconds, micros) = (tick / 10, tick % 10 * 100_000);
        file.extend(words(&[seconds, micros, kept as u32, frame.len() as u32]));
        file.extend(&frame[..kept]);
    }
    file
}

fn follow(packets: &[Vec<u8>]) -> Vec<Connection> {
    let mut follower = Follower::default();
    capture::read(&pcap(RAW_IP, &[], 100, packets)[..], |s| follower.add(&s)).unwrap();
    follower.connections
}

fn svg(file: &[u8]) -> Result<String> {
    plot(file, &Options::default())
}

#[test]
fn follows_a_move_and_a_wrap() {
    let connections = follow(&download());
    assert_eq!(connections.len(), 2);
    let moved = choose(connections, &Filter::default()).unwrap();
    let paths: Vec<_> = moved.paths.iter().map(ToString::to_string).collect();
    assert_eq!(paths, [OLD, NEW].map(|end| format!("{end}->{SERVER}")));
    let data = moved.segments.iter().filter(|s| s.end > s.start);
    let data: Vec<_> = data.map(|s| (s.path, s.end, s.is_retransmission)).collect();
    let expected = [(0, 1000), (0, 2000), (1, 2000), (1, 3000)];
    let again = |(path, end)| (path, end, (path, end) == (1, 2000));
    assert_eq!(data, expected.map(again));
}

#[test]
fn follows_a_move_whose_request_was_not_captured() {
    let mut packets = download();
    packets.remove(5);
    assert_eq!(follow(&packets)[0].bytes(1), 3000);
}

#[test]
fn keeps_strangers_and_later_connections_apart() {
    let mut packets = download();
    packets.push(packet("198.18.0.2:1", SERVER, "SM", 1 << 30, None, 0));
    packets.push(packet(OLD, SERVER, "S", 5000, None, 0));
    packets.push(packet(OLD, SERVER, "S", 5000, None, 0));
    let paths: Vec<_> = follow(&packets).iter().map(|c| c.paths.len()).collect();
    assert_eq!(paths, [2, 1, 1, 1]);
}

#[test]
fn each_kind_of_link_and_snap_length_gives_the_same_plot() {
    let expected = svg(&pcap(RAW_IP, &[], 65535, &download())).unwrap();
    let (zeros, ipv4) = (|count| vec![0; count], vec![8, 0]);
    for (link, header) in [
        (1, [zeros(12), ipv4.clone()].concat()),
        (1, [zeros(12), vec![0x81, 0, 0, 5], ipv4.clone()].concat()),
        (113, [zeros(14), ipv4.clone()].concat()),
        (276, [ipv4, zeros(18)].concat()),
    ] {
        assert!(svg(&pcap(link, &header, 96, &download())).unwrap() == expected);
    }
}

#[test]
fn errors_name_their_cause() {
    for (file, cause) in [
        (vec![], "empty"),
        (
            b"12:00:00 IP 192.0.2.2.40000 > 203.0.113.2.80".to_vec(),
            "not a pcap",
        ),
        (vec![0x1F, 0x8B, 8, 0], "zcat"),
        (pcap(127, &[], 100, &download()), "link type 127"),
        (pcap(RAW_IP, &[], 100, &[]), "no TCP segment"),
        (pcap(RAW_IP, &[], 100, &download()[..2]), "no data"),
        (pcap(RAW_IP, &[], 100, &download()[..1]), "no time"),
    ] {
        let error = svg(&file).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn damage_gives_a_plot_or_an_error() {
    let file = pcap(RAW_IP, &[], 60, &download());
    assert!(svg(&file[..file.len() - 1]).is_ok());
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] ^= 0xC5;
        for result in [svg(&changed), svg(&file[..at])] {
            assert!(result.ok().is_none_or(|svg| svg.ends_with("</svg>\n")));
        }
    }
}

#[test]
fn a_long_capture_gives_a_small_file() {
    let data = |index: u32| packet(SERVER, OLD, "", index * 10, Some(1), 10);
    let packets: Vec<_> = (0..100_000).map(data).collect();
    assert!(svg(&pcap(RAW_IP, &[], 60, &packets)).unwrap().len() < 200_000);
}
