// SPDX-License-Identifier: GPL-2.0

//! What has happened since the daemon last decided about every connection.

use migrate_host::monitor::Change;
use std::net::IpAddr;

#[derive(Default)]
pub struct Changes {
    /// The changes that rtnetlink has reported.
    pub reported: Vec<Change>,
    /// Anything may have happened, because the daemon has just started or reloaded, or has missed
    /// notifications.
    pub unknown: bool,
    /// The machine or the daemon was suspended, so peers and NATs may have given up on us.
    pub resumed: bool,
}

impl Changes {
    pub fn unknown() -> Self {
        Self {
            unknown: true,
            ..Self::default()
        }
    }

    pub fn any(&self) -> bool {
        self.unknown || !self.reported.is_empty()
    }

    /// Whether the host may have gained a way to the rest of the network.
    pub fn may_add_connectivity(&self) -> bool {
        let gain = |change: &Change| {
            matches!(
                change,
                Change::Carrier { running: true, .. } | Change::Route { to: None, .. }
            )
        };
        self.unknown || self.reported.iter().any(gain)
    }

    /// Whether a reported change could have switched the route to `peer` between these links.
    pub fn could_reroute(&self, peer: IpAddr, from: u32, to: u32) -> bool {
        self.reported.iter().any(|change| match change {
            Change::Carrier { link, .. } | Change::Link(link) => *link == to,
            Change::Route { to: prefix, link } => {
                prefix.is_none_or(|prefix| prefix.contains(&peer))
                    && link.is_none_or(|link| link == from || link == to)
            }
            Change::Policy | Change::Overflow => true,
        })
    }
}
