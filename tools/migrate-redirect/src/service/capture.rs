// SPDX-License-Identifier: GPL-2.0

//! Packet sockets, with filters that keep all other traffic in the kernel.

use migrate_redirect::neighbour::{ADVERTISEMENT, ARP, ICMPV6, IPV6, SOLICITATION};
use migrate_redirect::syn::{FLAGS, SYN, TCP};
use nix::libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH,
    BPF_RET, ETH_P_ALL, ETH_P_IP, PACKET_HOST, PACKET_OUTGOING, SKF_AD_OFF, SKF_AD_PKTTYPE,
    SKF_AD_PROTOCOL,
};
use socket2::{Domain, SockFilter, Socket, Type};
use std::io;

/// How much of a packet is captured: enough for the longest IP and TCP headers.
pub const SNAPLEN: usize = 120;

const PACKET_TYPE: u32 = (SKF_AD_OFF + SKF_AD_PKTTYPE) as u32;
const PROTOCOL: u32 = (SKF_AD_OFF + SKF_AD_PROTOCOL) as u32;

fn step(code: u32, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, operand)
}

fn load(size: u32, offset: u32) -> SockFilter {
    step(BPF_LD | size | BPF_ABS, offset)
}

/// Skips `yes` steps if what was loaded is `value`, and otherwise `no`.
fn test(value: impl Into<u32>, yes: u8, no: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | BPF_JEQ) as u16, yes, no, value.into())
}

fn open(kind: Type, filter: &[SockFilter]) -> io::Result<Socket> {
    let all = i32::from((ETH_P_ALL as u16).to_be());
    let socket =
        Socket::new(Domain::PACKET, kind.nonblocking(), Some(all.into())).map_err(|error| {
            let cause = format!("cannot open a packet socket, which takes CAP_NET_RAW: {error}");
            io::Error::new(error.kind(), cause)
        })?;
    socket.attach_filter(filter)?;
    Ok(socket)
}

/// Captures the SYNs that arrive on any link, from their IP header on.
pub fn syns() -> io::Result<Socket> {
    let filter = [
        load(BPF_B, PACKET_TYPE),
        test(PACKET_HOST, 0, 13),
        load(BPF_H, PROTOCOL),
        test(IPV6, 0, 3),
        // Each family loads its protocol, and puts its header's length in X.
        load(BPF_B, 6),
        step(BPF_LDX, 40),
        test(TCP, 4, 8),
        test(ETH_P_IP as u16, 0, 7),
        load(BPF_B, 9),
        step(BPF_LDX | BPF_B | BPF_MSH, 0),
        test(TCP, 0, 4),
        step(BPF_LD | BPF_B | BPF_IND, 13),
        step(BPF_ALU | BPF_AND, FLAGS.into()),
        test(SYN, 0, 1),
        step(BPF_RET, SNAPLEN as u32),
        step(BPF_RET, 0),
    ];
    open(Type::DGRAM, &filter)
}

/// Captures the Ethernet frames of other hosts' ARP and neighbour discovery.
pub fn neighbours() -> io::Result<Socket> {
    let filter = [
        load(BPF_B, PACKET_TYPE),
        test(PACKET_OUTGOING, 9, 0),
        load(BPF_H, 12),
        test(ARP, 6, 0),
        test(IPV6, 0, 6),
        load(BPF_B, 20),
        test(ICMPV6, 0, 4),
        load(BPF_B, 54),
        test(SOLICITATION, 1, 0),
        test(ADVERTISEMENT, 0, 1),
        step(BPF_RET, SNAPLEN as u32),
        step(BPF_RET, 0),
    ];
    open(Type::RAW, &filter)
}
