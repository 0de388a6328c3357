// SPDX-License-Identifier: GPL-2.0

//! Tells each connection's peer which other addresses the connection could move to.

use crate::host::Host;
use crate::policy::Policy;
use crate::source::Sources;
use migrate_host::network::Network;
use migrate_host::sockets::Socket;
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use tcp_migrate::{Connection, MAX_ANNOUNCED};

/// Whether any connection could have another address to announce.
pub fn has_choice(network: &Network) -> bool {
    [true, false]
        .into_iter()
        .any(|ipv4| network.usable_in(ipv4).count() > 1)
}

/// The addresses to announce: those that the connection would move to if its own failed, best
/// first.
pub fn alternatives(host: &Host<'_>, policy: &Policy<'_>, socket: &Socket) -> Vec<IpAddr> {
    if !policy.announces() {
        return Vec::new();
    }
    let (network, flow, local) = (host.network, &socket.flow, socket.name.local.ip());
    let route = host.kernel.route(flow, Some(local));
    let egress = route.and_then(|route| network.links.get(&route.link));
    // A connection in a tunnel never tells its peer of addresses outside, even if it may leave.
    let tunnel = policy.tunnel.or(egress
        .filter(|link| policy.is_tunnel(link))
        .map(|link| link.name.as_str()));
    // An outgoing connection never reveals a stable address that temporary ones are there to hide.
    let with_temporary: HashSet<_> = network
        .addresses
        .iter()
        .filter(|address| address.temporary)
        .map(|address| address.link)
        .collect();
    let private = !socket.accepted && !local.is_ipv4();

    // A link's addresses tend to fail together, so each link gets one place in the list before any
    // gets a second. The connection's own address counts as its link's first.
    let own = network.find(local);
    let mut counts: HashMap<_, u32> = own.iter().map(|(_, link)| (link.index, 1)).collect();
    let mut others: Vec<_> = network
        .usable_in(local.is_ipv4())
        .filter(|(address, link)| {
            address.ip != local
                && !address.deprecated
                && !address.is_self_assigned()
                && address.temporary == (private && with_temporary.contains(&link.index))
                && tunnel.is_none_or(|tunnel| link.name == tunnel)
                && flow.may_use(link.index)
                && policy.permits(link).is_ok()
        })
        .map(|(address, link)| {
            let count = counts.entry(link.index).or_default();
            *count += 1;
            (*count, address.ip, link)
        })
        .collect();
    others.sort_by_key(|(count, _, link)| (*count, policy.rank(link)));

    let sources = Sources { host, policy, flow };
    let mut list = Vec::new();
    for (_, ip, link) in others {
        if list.len() < MAX_ANNOUNCED && !list.contains(&ip) && sources.could_choose(ip, link) {
            list.push(ip);
        }
    }
    list
}

#[derive(Default)]
pub struct Announcer {
    /// The cookies of the connections that have a list from the daemon. A list that an application
    /// has announced is left alone for as long as the daemon has nothing to announce.
    lists: HashSet<u64>,
    /// How many scans have begun.
    scans: u32,
}

impl Announcer {
    /// Whether there may be a list to withdraw. Before the first scan, the last run may have left
    /// one.
    pub fn has_lists(&self) -> bool {
        self.scans == 0 || !self.lists.is_empty()
    }

    pub fn begin_scan(&mut self, open: &HashSet<u64>) {
        self.scans = self.scans.saturating_add(1);
        self.lists.retain(|cookie| open.contains(cookie));
    }

    /// Makes `addresses` the connection's list.
    pub fn update(
        &mut self,
        cookie: u64,
        connection: &Connection,
        mut addresses: Vec<IpAddr>,
    ) -> io::Result<()> {
        // A list that the first scan finds may be from the daemon's last run.
        let has_ours = self.lists.contains(&cookie)
            || (self.scans == 1 && !connection.addresses()?.announced.is_empty());
        if has_ours || !addresses.is_empty() {
            match connection.announce(&addresses) {
                // The connection is another user's, and the daemon lacks CAP_NET_ADMIN.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => return Ok(()),
                // Another connection uses the same port at one of the addresses. Announce the rest.
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    connection.announce(&[])?;
                    addresses.retain(|address| connection.announce(&[*address]).is_ok());
                    connection.announce(&addresses)?;
                }
                result => result?,
            }
        }
        match addresses[..] {
            [] => self.lists.remove(&cookie),
            _ => self.lists.insert(cookie),
        };
        Ok(())
    }
}
