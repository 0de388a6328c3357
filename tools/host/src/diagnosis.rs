// SPDX-License-Identifier: GPL-2.0

//! Explains a failed move, using this host's settings where they tell more than the errno does.

use crate::network::Network;
use crate::routes::Routes;
use std::io;
use std::net::IpAddr;

/// If rp_filter drops what `peer` sends to `local`, returns a message that says how to fix that.
pub fn reverse_path(
    network: &Network,
    routes: &mut Routes,
    local: IpAddr,
    peer: IpAddr,
) -> Option<String> {
    let (_, link) = network.find(local)?;
    (local.is_ipv4() && routes.rp_filter_drops(peer, local, link.index)).then(|| {
        format!(
            "rp_filter drops what {peer} sends to {local} on {0}; set net.ipv4.conf.{1}.rp_filter=2, \
             or add a rule that routes from {local} through {0}",
            link.name,
            link.name.replace('.', "/"),
        )
    })
}

/// Explains the failure of a move to `target`.
pub fn failed_move(
    network: &Network,
    routes: &mut Routes,
    target: IpAddr,
    peer: IpAddr,
    error: &io::Error,
) -> String {
    let cause = tcp_migrate::explain(error);
    let silence = error.raw_os_error() == Some(libc::ETIMEDOUT);
    match silence
        .then(|| reverse_path(network, routes, target, peer))
        .flatten()
    {
        Some(filter) => format!("{cause}: {filter}"),
        None => cause,
    }
}
