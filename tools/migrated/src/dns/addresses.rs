// SPDX-License-Identifier: GPL-2.0

//! Which addresses to publish.

use super::{Job, Settings};
use crate::config::Config;
use crate::paths::Paths;
use crate::policy::Policy;
use migrate_host::network::{Address, Link};
use migrate_host::routes::Flow;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

/// If the link of a published address has just lost its carrier, until when it may come back.
pub(super) fn fading<'a>(
    mut published: impl Iterator<Item = &'a IpAddr>,
    config: &Config,
    paths: &Paths<'_>,
) -> Option<Instant> {
    published.find_map(|ip| {
        let (_, link) = paths.network.find(*ip).filter(|(_, link)| !link.running)?;
        paths.grace(link, &Policy::general(config))
    })
}

/// The address to send to `server` from, and the link that it is on, unless that is a tunnel or
/// the server is this host.
fn reach<'a>(
    server: SocketAddr,
    policy: &Policy<'_>,
    paths: &mut Paths<'a>,
) -> Result<(IpAddr, Option<&'a Link>), String> {
    let flow = Flow::datagrams(server);
    let route = paths.routes.lookup(&flow, None);
    let indirect = route.filter(|route| {
        let tunnel = |link| policy.is_tunnel(link) && !policy.forbids(link);
        route.local || paths.network.links.get(&route.link).is_some_and(tunnel)
    });
    match indirect.and_then(|route| route.source) {
        Some(source) => Ok((source, None)),
        None => paths
            .best(&flow, None, policy)
            .map(|best| (best.address.ip, Some(best.link))),
    }
}

/// Temporary addresses are for outgoing connections, and are never published.
fn is_publishable(address: &Address) -> bool {
    !address.temporary && !address.is_self_assigned()
}

/// One address of each family, from the link that the host is best reached on.
pub(super) fn plan(
    settings: &Settings,
    config: &Config,
    paths: &mut Paths<'_>,
) -> Result<Job, String> {
    let policy = Policy::general(config);
    let (mut servers, mut outward, mut obstacle) = (Vec::new(), None, None);
    for server in &settings.servers {
        match reach(*server, &policy, paths) {
            Ok((source, link)) => {
                servers.push((*server, source));
                outward = outward.or(link);
            }
            Err(cause) => obstacle = obstacle.or(Some(cause)),
        }
    }
    if servers.is_empty() {
        return Err(obstacle.unwrap_or_default());
    }

    let candidates = || {
        paths
            .network
            .usable()
            .filter(|(address, _)| is_publishable(address))
    };
    let links = candidates().map(|(_, link)| link);
    let link = match &settings.interfaces[..] {
        [] => outward.or_else(|| {
            links
                .filter(|link| !policy.forbids(link) && !policy.is_tunnel(link) && !link.anchor)
                .min_by_key(|link| (policy.rank(link), link.index))
        }),
        patterns => patterns.iter().find_map(|pattern| {
            candidates()
                .map(|(_, link)| link)
                .find(|link| pattern.matches(&link.name))
        }),
    };
    let link = link.ok_or("no interface has an address to publish")?;

    let best = |ipv4: bool| {
        let own = candidates()
            .map(|(address, _)| address)
            .filter(|address| address.link == link.index && address.ip.is_ipv4() == ipv4);
        own.min_by_key(|address| {
            let private = matches!(address.ip, IpAddr::V6(ip) if ip.is_unique_local());
            (
                address.deprecated,
                private,
                !servers.iter().any(|(_, source)| *source == address.ip),
            )
        })
    };
    let addresses: Vec<_> = [true, false]
        .into_iter()
        .filter_map(best)
        .map(|address| address.ip)
        .collect();
    if addresses.is_empty() {
        return Err(format!("{} has no stable address", link.name));
    }
    Ok(Job {
        settings: settings.clone(),
        addresses,
        servers,
    })
}
