// SPDX-License-Identifier: GPL-2.0

//! Tells each connection's peer where else the connection could go.

use crate::paths::Paths;
use crate::policy::Policy;
use migrate_host::network::{Address, Link, Network};
use migrate_host::sockets::Socket;
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use tcp_migrate::{Connection, MAX_ANNOUNCED};

fn candidates(network: &Network, ipv4: bool) -> impl Iterator<Item = (&Address, &Link)> {
    network.usable().filter(move |(address, _)| {
        address.ip.is_ipv4() == ipv4 && !address.deprecated && !address.is_self_assigned()
    })
}

/// Whether any connection could have an alternative.
pub fn has_choice(network: &Network) -> bool {
    [true, false].into_iter().any(|ipv4| {
        let all = network
            .usable()
            .filter(|(address, _)| address.ip.is_ipv4() == ipv4);
        all.count() > 1
    })
}

/// The addresses that the connection would be moved to if its own failed, best first.
fn alternatives(socket: &Socket, policy: &Policy<'_>, paths: &mut Paths<'_>) -> Vec<IpAddr> {
    let (network, flow, local) = (paths.network, &socket.flow, socket.name.local.ip());
    let own = network.find(local);
    let route = paths.routes.lookup(flow, Some(local));
    let outward = route.and_then(|route| network.links.get(&route.link));
    // Even a connection that may leave its tunnel does not tell the peer what is outside.
    let tunnel = policy.home.or(outward
        .filter(|link| policy.is_tunnel(link))
        .map(|link| link.name.as_str()));
    // Nor does one give away the stable address that temporary ones are there to hide.
    let hidden: HashSet<_> = network
        .addresses
        .iter()
        .filter(|address| address.temporary)
        .map(|address| address.link)
        .collect();
    let private = !socket.accepted && !local.is_ipv4();

    let mut places: HashMap<_, u32> = own.iter().map(|(_, link)| (link.index, 1)).collect();
    let mut others: Vec<_> = candidates(network, local.is_ipv4())
        .filter(|(address, link)| {
            address.ip != local
                && address.temporary == (private && hidden.contains(&link.index))
                && tunnel.is_none_or(|tunnel| link.name == tunnel)
                && (flow.device == 0 || flow.device == link.index)
                && policy.objection(link).is_none()
        })
        .map(|(address, link)| {
            let place = places.entry(link.index).or_default();
            *place += 1;
            (*place, address.ip, link)
        })
        .collect();
    // A link's addresses tend to fail together, so each link has a turn before any has another.
    others.sort_by_key(|(place, _, link)| (*place, policy.rank(link)));

    let mut list = Vec::new();
    for (_, ip, link) in others {
        if list.len() < MAX_ANNOUNCED
            && !list.contains(&ip)
            && paths.could_take(flow, ip, link, policy)
        {
            list.push(ip);
        }
    }
    list
}

#[derive(Default)]
pub struct Announcer {
    /// The cookies of the connections that have a list of ours. An application's own list is left
    /// alone for as long as we have nothing to say.
    lists: HashSet<u64>,
    rounds: u32,
}

impl Announcer {
    /// Whether there may be a list to withdraw.
    pub fn has_lists(&self) -> bool {
        self.rounds == 0 || !self.lists.is_empty()
    }

    pub fn begin_round(&mut self, open: &HashSet<u64>) {
        self.rounds = self.rounds.saturating_add(1);
        self.lists.retain(|cookie| open.contains(cookie));
    }

    pub fn update(
        &mut self,
        socket: &Socket,
        connection: &Connection,
        policy: &Policy<'_>,
        paths: &mut Paths<'_>,
    ) -> io::Result<()> {
        let mut addresses = match policy.announces() {
            true => alternatives(socket, policy, paths),
            false => Vec::new(),
        };
        // What the first round finds may be from the daemon's last run.
        let stale = self.lists.contains(&socket.cookie)
            || (self.rounds == 1 && !connection.addresses()?.announced.is_empty());
        if stale || !addresses.is_empty() {
            match connection.announce(&addresses) {
                // It is another user's, and we are not root.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => return Ok(()),
                // Another connection has our port at one of them. Announce the rest.
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    connection.announce(&[])?;
                    addresses.retain(|address| connection.announce(&[*address]).is_ok());
                    connection.announce(&addresses)?;
                }
                result => result?,
            }
        }
        match addresses[..] {
            [] => self.lists.remove(&socket.cookie),
            _ => self.lists.insert(socket.cookie),
        };
        Ok(())
    }
}
