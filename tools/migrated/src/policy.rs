// SPDX-License-Identifier: GPL-2.0

//! What the configuration comes to for one connection.

use crate::config::{Config, Pattern, Rule};
use migrate_host::network::Link;
use migrate_host::sockets::Socket;
use std::net::IpAddr;

/// What bears on a connection's policy, and its socket may no longer show.
#[derive(Clone)]
pub struct Past {
    /// The tunnel that it was made through.
    pub home: Option<String>,
    /// Where its peer was first seen. A rule for that address follows the peer.
    pub peer: IpAddr,
    /// It was made to a service address.
    pub service: bool,
}

#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub config: &'a Config,
    rule: Option<&'a Rule>,
    /// The tunnel that the connection was made through.
    pub home: Option<&'a str>,
    service: bool,
}

fn any_matches(patterns: &[Pattern], link: &Link) -> bool {
    patterns.iter().any(|pattern| pattern.matches(&link.name))
}

impl<'a> Policy<'a> {
    /// The settings outside any rule.
    pub fn general(config: &'a Config) -> Self {
        Self {
            config,
            rule: None,
            home: None,
            service: false,
        }
    }

    pub fn of(config: &'a Config, socket: &Socket, past: &'a Past) -> Self {
        let mut first = *socket;
        first.name.remote.set_ip(past.peer);
        let fits = |rule: &&Rule| rule.selector.matches(socket) || rule.selector.matches(&first);
        Self {
            config,
            rule: config.rules.iter().find(fits),
            home: past.home.as_deref(),
            service: past.service,
        }
    }

    pub fn moves(&self) -> bool {
        (self.rule.and_then(|rule| rule.moves)).unwrap_or(!self.service)
    }

    pub fn is_held_by_rule(&self) -> bool {
        self.rule.is_some_and(|rule| rule.moves == Some(false))
    }

    pub fn announces(&self) -> bool {
        let own = self.rule.and_then(|rule| rule.announce);
        self.moves() && own.unwrap_or(self.config.announce)
    }

    pub fn peer_name(&self) -> Option<&'a str> {
        self.rule.filter(|_| self.moves())?.peer_name.as_deref()
    }

    /// Lower is better.
    pub fn rank(&self, link: &Link) -> usize {
        let prefer = self
            .rule
            .and_then(|rule| rule.prefer.as_ref())
            .unwrap_or(&self.config.prefer);
        prefer
            .iter()
            .position(|pattern| pattern.matches(&link.name))
            .unwrap_or(prefer.len())
    }

    pub fn is_tunnel(&self, link: &Link) -> bool {
        link.tunnel || any_matches(&self.config.tunnels, link)
    }

    pub fn forbids(&self, link: &Link) -> bool {
        any_matches(&self.config.never, link)
            || self.rule.is_some_and(|rule| any_matches(&rule.never, link))
    }

    /// The tunnel that the connection must stay in.
    pub fn confinement(&self) -> Option<&'a str> {
        let free = self
            .rule
            .and_then(|rule| rule.leave_tunnel)
            .unwrap_or(self.config.leave_tunnel);
        self.home.filter(|_| !free)
    }

    /// Why the connection may not move to `link`. Nothing marks the connection that carries a
    /// tunnel, so none enters a tunnel unless a rule picks it out.
    pub fn objection(&self, link: &Link) -> Option<String> {
        let name = &link.name;
        if self.forbids(link) {
            Some(format!("{name} is never to be used"))
        } else if self.home == Some(name) {
            None
        } else if let Some(home) = self.confinement() {
            Some(format!(
                "it was made through the tunnel {home}, and leave_tunnel is off"
            ))
        } else if self.is_tunnel(link) && !self.rule.is_some_and(|rule| rule.enter_tunnel) {
            Some(format!(
                "the route leads into the tunnel {name}, and enter_tunnel is off"
            ))
        } else {
            None
        }
    }
}
