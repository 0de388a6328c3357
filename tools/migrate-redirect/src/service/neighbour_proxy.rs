// SPDX-License-Identifier: GPL-2.0

//! Answers ARP and neighbour discovery for registered addresses. A cache that is not the link's
//! router would otherwise never see the packets for them.

use crate::capture::{self, SNAPLEN};
use migrate_redirect::neighbour::{self, solicited_node, Heard, Mac};
use nix::ifaddrs::getifaddrs;
use nix::libc::ARPHRD_ETHER;
use nix::sys::socket::bind;
use socket2::{Domain, Socket, Type};
use std::collections::HashMap;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

pub struct NeighbourProxy {
    socket: Socket,
    index: u32,
    mac: Mac,
    /// The addresses to answer for. Each IPv6 address has a socket that keeps this host in the
    /// address's solicited-node multicast group.
    claims: HashMap<IpAddr, Option<Socket>>,
}

impl NeighbourProxy {
    pub fn open(interface: &str) -> io::Result<Self> {
        let link = getifaddrs()?
            .filter(|entry| entry.interface_name == interface)
            .find_map(|entry| entry.address?.as_link_addr().copied())
            .filter(|link| link.hatype() == ARPHRD_ETHER)
            .ok_or_else(|| {
                io::Error::other(format!("there is no Ethernet interface {interface}"))
            })?;
        let socket = capture::neighbours()?;
        bind(socket.as_raw_fd(), &link)?;
        Ok(Self {
            socket,
            index: link.ifindex() as u32,
            mac: link.addr().unwrap_or_default(),
            claims: HashMap::new(),
        })
    }

    /// Tells the link that `address` is here now.
    pub fn claim(&mut self, address: IpAddr) -> io::Result<()> {
        let membership = match address {
            IpAddr::V4(_) => None,
            IpAddr::V6(address) => {
                let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
                socket.join_multicast_v6(&solicited_node(address), self.index)?;
                Some(socket)
            }
        };
        self.claims.insert(address, membership);
        self.socket
            .send(&neighbour::claim(self.mac, address, None))
            .map(drop)
    }

    pub fn release(&mut self, address: IpAddr) {
        self.claims.remove(&address);
    }

    /// Reads one frame. Answers it if it asks for a claimed address, and gives up the claim if it
    /// shows that another host has taken the address.
    pub fn receive(&mut self) -> io::Result<()> {
        let mut frame = [0; SNAPLEN];
        let length = (&self.socket).read(&mut frame)?;
        let Some(heard) = Heard::parse(&frame[..length]).filter(|heard| heard.sender != self.mac)
        else {
            return Ok(());
        };
        if self.claims.remove(&heard.owns).is_some() {
            log!(
                Info,
                "{}: a host of the link has it; no longer answering for it",
                heard.owns
            );
        }
        if let Some(address) = heard
            .seeks
            .filter(|address| self.claims.contains_key(address))
        {
            self.socket
                .send(&neighbour::claim(self.mac, address, Some(&heard)))?;
        }
        Ok(())
    }
}

impl AsFd for NeighbourProxy {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
