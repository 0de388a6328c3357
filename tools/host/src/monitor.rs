// SPDX-License-Identifier: GPL-2.0

//! Keeps a [`Network`] up to date from rtnetlink's notifications.

use crate::netlink::{malformed, Message, Netlink};
use crate::network::{is_scoped, Address, Link, Network};
use crate::routes::ip_of;
use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::sys::socket::{setsockopt, sockopt};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

/// The queue has room for the notifications of a few hundred links. If it overflows, the caller
/// reads the whole network again.
const QUEUE_BYTES: usize = 1 << 20;

/// How many datagrams are read at a time, so that a storm cannot keep the caller from acting.
const BATCH: usize = 1024;

/// A change that could affect a connection.
#[derive(Debug)]
pub enum Change {
    /// The link started or stopped carrying packets.
    Carrier { link: u32, running: bool },
    /// Something else changed about the link or its addresses.
    Link(u32),
    /// A route came or went. `to` is `None` for a default route.
    Route {
        to: Option<IpNet>,
        link: Option<u32>,
    },
    /// A routing rule or a next-hop object changed.
    Policy,
    /// Notifications were lost, so the network must be read again.
    Overflow,
}

pub struct Monitor(Netlink);

impl Monitor {
    pub fn open() -> io::Result<Self> {
        let netlink = Netlink::open(NETLINK_ROUTE)?;
        for group in [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_NEXTHOP,
        ] {
            netlink.socket.add_membership(group)?;
        }
        setsockopt(&netlink.socket, sockopt::RcvBufForce, &QUEUE_BYTES)
            .or_else(|_| setsockopt(&netlink.socket, sockopt::RcvBuf, &QUEUE_BYTES))?;
        netlink.socket.set_non_blocking(true)?;
        Ok(Self(netlink))
    }

    /// Applies the notifications that have come. Those that change nothing, such as the renewal of
    /// a lease, are left out of the result.
    pub fn update(&mut self, network: &mut Network) -> Vec<Change> {
        let mut changes = Vec::new();
        for _ in 0..BATCH {
            match self
                .0
                .receive(|message| apply(&message, network).map(|change| changes.extend(change)))
            {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(_) => return vec![Change::Overflow],
            }
        }
        changes
    }

    /// Reads the network afresh. Queued notifications are older than that, and are discarded.
    pub fn reread(&mut self) -> io::Result<Network> {
        while match self.0.receive(|_| Ok(())) {
            Ok(()) => true,
            Err(error) => error.raw_os_error() == Some(libc::ENOBUFS),
        } {}
        Network::read()
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket.as_fd()
    }
}

fn apply(message: &Message<'_>, network: &mut Network) -> io::Result<Option<Change>> {
    let (kind, payload) = (message.message_type(), message.payload());
    Ok(match kind {
        libc::RTM_NEWLINK | libc::RTM_DELLINK => Link::parse(payload)?
            .and_then(|link| apply_link(link, kind == libc::RTM_NEWLINK, network)),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => Address::parse(payload)?
            .and_then(|address| apply_address(address, kind == libc::RTM_NEWADDR, network)),
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => route_change(payload)?,
        _ => Some(Change::Policy),
    })
}

fn apply_link(link: Link, present: bool, network: &mut Network) -> Option<Change> {
    let index = link.index;
    if !present {
        // A link goes down before it is deleted, and that change was reported already.
        network.links.remove(&index);
        network.addresses.retain(|address| address.link != index);
        return None;
    }
    let old = network.links.insert(index, link.clone())?;
    if old.running != link.running {
        return Some(Change::Carrier {
            link: index,
            running: link.running,
        });
    }
    (old != link).then_some(Change::Link(index))
}

fn apply_address(address: Address, present: bool, network: &mut Network) -> Option<Change> {
    let addresses = &mut network.addresses;
    match (
        addresses.iter().position(|old| old.is_same(&address)),
        present,
    ) {
        (Some(at), true) if addresses[at] != address => addresses[at] = address,
        (Some(at), false) => _ = addresses.remove(at),
        (None, true) => addresses.push(address),
        _ => return None,
    }
    Some(Change::Link(address.link))
}

fn route_change(payload: &[u8]) -> io::Result<Option<Change>> {
    let route = RouteMessage::parse(payload).map_err(malformed)?;
    let (mut to, mut link) = (None, None);
    for attribute in &route.attributes {
        match attribute {
            RouteAttribute::Destination(address) => {
                to = ip_of(address)
                    .and_then(|ip| IpNet::new(ip, route.header.destination_prefix_length).ok());
            }
            RouteAttribute::Oif(index) => link = Some(*index),
            _ => {}
        }
    }
    Ok((!to.is_some_and(|to| is_scoped(to.addr()))).then_some(Change::Route { to, link }))
}
