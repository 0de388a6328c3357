// SPDX-License-Identifier: GPL-2.0

//! Whether a connection's path works, and which source address it should have.

use crate::policy::Policy;
use migrate_host::network::{family, Address, Link, Network};
use migrate_host::routes::{Flow, Route, Routes};
use migrate_host::sysctl;
use std::collections::{HashMap, HashSet};
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// A link that stopped working this recently may be flapping.
pub const FLAP_MEMORY: Duration = Duration::from_secs(60);

/// A source address that has a route to the peer.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub address: &'a Address,
    /// The link that packets leave by.
    pub link: &'a Link,
    /// That is not the address's own link, so replies come another way, if at all.
    pub displaced: bool,
}

pub enum Health<'a> {
    Works(Source<'a>),
    /// No link bears on it: the peer is this host, or the address is from a `local` route.
    Unattached,
    /// The carrier is lost, and has until then to come back.
    Fading(Instant),
    Gone(String),
}

/// What is known of the network between looks.
pub struct View {
    pub network: Network,
    pub routes: Routes,
    /// When each link last stopped working.
    pub lost: HashMap<u32, Instant>,
}

impl View {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            network: Network::default(),
            routes: Routes::open()?,
            lost: HashMap::new(),
        })
    }

    pub fn paths(&mut self) -> Paths<'_> {
        Paths {
            network: &self.network,
            routes: &mut self.routes,
            lost: &self.lost,
            now: Instant::now(),
            skipped: HashSet::new(),
        }
    }
}

/// One look at the network.
pub struct Paths<'a> {
    pub network: &'a Network,
    pub routes: &'a mut Routes,
    lost: &'a HashMap<u32, Instant>,
    pub now: Instant,
    /// The links, and whether for IPv4, whose routes this look has told the kernel to skip.
    skipped: HashSet<(u32, bool)>,
}

impl<'a> Paths<'a> {
    pub fn has_flapped(&self, link: &Link) -> bool {
        self.lost
            .get(&link.index)
            .is_some_and(|lost| self.now < *lost + FLAP_MEMORY)
    }

    /// Until when a link that has lost its carrier is given to get it back.
    pub fn grace(&self, link: &Link, policy: &Policy<'_>) -> Option<Instant> {
        let until = *self.lost.get(&link.index)? + policy.config.carrier_grace;
        (link.up && self.now < until).then_some(until)
    }

    /// Linux keeps routing into a link that has no carrier, from whichever address, unless it is
    /// told not to. A dead tunnel's routes are left in force, since they may be there to stop leaks.
    fn skip_routes(&mut self, link: &Link, peer: IpAddr, policy: &Policy<'_>) -> bool {
        let dead = !link.running && self.grace(link, policy).is_none();
        if !dead
            || !policy.config.skip_dead_routes
            || policy.is_tunnel(link)
            || !self.skipped.insert((link.index, peer.is_ipv4()))
        {
            return false;
        }
        let setting = format!(
            "{}/conf/{}/ignore_routes_with_linkdown",
            family(peer).to_lowercase(),
            link.name
        );
        if sysctl::get(&setting) != Some(0) {
            return false;
        }
        match sysctl::set(&setting, 1) {
            Ok(()) => log!(Info, "{} has no carrier: set net/{setting} to 1", link.name),
            Err(error) => log!(
                Warning,
                "{} has no carrier, but net/{setting} cannot be set: {error}",
                link.name
            ),
        }
        true
    }

    fn lookup(
        &mut self,
        flow: &Flow,
        from: Option<IpAddr>,
        policy: &Policy<'_>,
    ) -> Option<(Route, &'a Link)> {
        loop {
            let route = self.routes.lookup(flow, from)?;
            let link = self.network.links.get(&route.link)?;
            if !self.skip_routes(link, flow.peer.ip(), policy) {
                return Some((route, link));
            }
        }
    }

    fn stopped(&self, link: &Link, policy: &Policy<'_>) -> Option<Health<'a>> {
        (!link.running).then(|| match self.grace(link, policy) {
            Some(until) => Health::Fading(until),
            None if link.up => Health::Gone(format!("{} has no carrier", link.name)),
            None => Health::Gone(format!("{} is down", link.name)),
        })
    }

    pub fn health(&mut self, flow: &Flow, local: IpAddr, policy: &Policy<'_>) -> Health<'a> {
        let Some((address, own)) = self
            .network
            .find(local)
            .filter(|(address, _)| !address.tentative)
        else {
            return match self.routes.is_local(local) {
                true => Health::Unattached,
                false => Health::Gone(format!("{local} is gone")),
            };
        };
        let route = self.lookup(flow, Some(local), policy);
        if route.is_some_and(|(route, _)| route.local) {
            return Health::Unattached;
        }
        // Several links may have the address.
        let outward = route.map(|(route, _)| route.link);
        let (address, own) = self
            .network
            .assigned()
            .find(|(copy, _)| copy.ip == local && !copy.tentative && Some(copy.link) == outward)
            .unwrap_or((address, own));
        if let Some(health) = self.stopped(own, policy) {
            return health;
        }
        let Some((_, link)) = route else {
            return Health::Gone(format!("no route leads from {local} to the peer"));
        };
        if let Some(health) = self.stopped(link, policy) {
            return health;
        }
        if let Some(forbidden) = [own, link].into_iter().find(|link| policy.forbids(link)) {
            return Health::Gone(format!("it is on {}", forbidden.name));
        }
        if let Some(home) = policy.confinement().filter(|home| *home != link.name) {
            return Health::Gone(format!("its route has left {home}"));
        }
        Health::Works(Source {
            address,
            link,
            displaced: own.index != link.index && !own.anchor,
        })
    }

    /// Checks an address, or with `None` the kernel's choice.
    fn check(
        &mut self,
        flow: &Flow,
        from: Option<IpAddr>,
        policy: &Policy<'_>,
    ) -> Result<Source<'a>, String> {
        let peer = flow.peer.ip();
        let Some((route, link)) = self
            .lookup(flow, from, policy)
            .filter(|(route, _)| !route.local)
        else {
            let has = |ipv4| {
                self.network
                    .usable()
                    .any(|(address, _)| address.ip.is_ipv4() == ipv4)
            };
            return Err(match (has(peer.is_ipv4()), has(!peer.is_ipv4())) {
                (false, true) => format!(
                    "this network has no {} address, and a connection cannot change family",
                    family(peer)
                ),
                _ => format!("there is no route to {peer}"),
            });
        };
        if !link.running {
            return Err(format!(
                "the route to {peer} is through {}, which has no carrier",
                link.name
            ));
        }
        if let Some(objection) = policy.objection(link) {
            return Err(objection);
        }
        // While a link has no address yet, the kernel borrows one from any other.
        let found = self.network.assigned().find(|(address, own)| {
            let fits =
                own.index == link.index || (own.anchor && from.is_none() && !policy.forbids(own));
            Some(address.ip) == route.source && fits && !address.tentative
        });
        match found {
            Some((address, _)) => Ok(Source {
                address,
                link,
                displaced: false,
            }),
            None => Err(self.lack_of_address(link, peer)),
        }
    }

    /// Whether [`best`](Self::best) could choose `ip`, now or once the links in front of its own
    /// have failed.
    pub fn could_take(&mut self, flow: &Flow, ip: IpAddr, own: &Link, policy: &Policy<'_>) -> bool {
        if own.anchor {
            return self
                .check(flow, None, policy)
                .is_ok_and(|source| source.address.ip == ip);
        }
        let Some(route) = self
            .routes
            .lookup(flow, Some(ip))
            .filter(|route| !route.local)
        else {
            return false;
        };
        // A tunnel in front would stay there, and its transport must not be tried inside it.
        let front = self.network.links.get(&route.link);
        route.link == own.index
            || (front.is_some_and(|front| policy.objection(front).is_none())
                && self.routes.leads_through(flow, own.index))
    }

    fn lack_of_address(&self, link: &Link, peer: IpAddr) -> String {
        let mut own =
            self.network.addresses.iter().filter(|address| {
                address.link == link.index && address.ip.is_ipv4() == peer.is_ipv4()
            });
        match own.find(|address| address.tentative) {
            Some(address) if address.failed => {
                format!("{} has failed duplicate address detection", address.ip)
            }
            Some(address) => format!("{} is still tentative", address.ip),
            None => format!("{} has no usable {} address", link.name, family(peer)),
        }
    }

    /// The kernel's choice, unless policy rules it out or prefers another address that has a route
    /// of its own. Among such others, `current` wins a tie. The error is the kernel's choice's.
    pub fn best(
        &mut self,
        flow: &Flow,
        current: Option<IpAddr>,
        policy: &Policy<'_>,
    ) -> Result<Source<'a>, String> {
        let chosen = self.check(flow, None, policy);
        let merit = |address: &Address, link: &Link| (address.deprecated, policy.rank(link));
        let to_beat = chosen
            .as_ref()
            .ok()
            .map(|source| merit(source.address, source.link));
        if to_beat == Some((false, 0)) {
            return chosen;
        }
        let mut others: Vec<_> = self
            .network
            .usable()
            .filter(|(address, link)| {
                address.ip.is_ipv4() == flow.peer.is_ipv4()
                    && (flow.device == 0 || flow.device == link.index)
                    && to_beat.is_none_or(|to_beat| merit(address, link) < to_beat)
            })
            .collect();
        others.sort_by_key(|(address, link)| {
            (
                merit(address, link),
                Some(address.ip) != current,
                !address.temporary,
            )
        });
        let other = others
            .iter()
            .find_map(|(address, _)| self.check(flow, Some(address.ip), policy).ok());
        other.map_or(chosen, Ok)
    }
}
