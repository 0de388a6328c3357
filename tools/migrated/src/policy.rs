// SPDX-License-Identifier: GPL-2.0

//! The configuration as it applies to one connection.

use crate::config::{Config, Pattern, Rule};
use crate::reason::Obstacle;
use migrate_host::network::Link;
use migrate_host::sockets::Socket;
use std::net::IpAddr;

/// How a connection began. Its policy depends on this, though its socket may no longer show it.
pub struct Origin {
    /// The tunnel that the connection was made through.
    pub tunnel: Option<String>,
    /// The peer's first address. A rule for that address still applies after the peer has moved.
    pub peer: IpAddr,
    /// The connection was made to a service address, and is still there.
    pub service: bool,
}

#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub config: &'a Config,
    /// The first rule that matches the connection.
    rule: Option<&'a Rule>,
    /// The tunnel that the connection was made through.
    pub tunnel: Option<&'a str>,
    service: bool,
}

fn any_matches(patterns: &[Pattern], link: &Link) -> bool {
    patterns.iter().any(|pattern| pattern.matches(&link.name))
}

impl<'a> Policy<'a> {
    /// The settings outside any rule, which apply to the daemon's own traffic.
    pub fn general(config: &'a Config) -> Self {
        Self {
            config,
            rule: None,
            tunnel: None,
            service: false,
        }
    }

    pub fn of(config: &'a Config, socket: &Socket, origin: &'a Origin) -> Self {
        let mut first = *socket;
        first.name.remote.set_ip(origin.peer);
        let fits = |rule: &&Rule| rule.selector.matches(socket) || rule.selector.matches(&first);
        Self {
            config,
            rule: config.rules.iter().find(fits),
            tunnel: origin.tunnel.as_deref(),
            service: origin.service,
        }
    }

    /// The rule's `move` setting, if there is one.
    pub fn move_setting(&self) -> Option<bool> {
        self.rule?.moves
    }

    pub fn moves(&self) -> bool {
        self.move_setting().unwrap_or(!self.service)
    }

    /// An announced address lets the kernels move the connection by themselves, so a connection
    /// that must not move announces nothing.
    pub fn announces(&self) -> bool {
        let own = self.rule.and_then(|rule| rule.announce);
        self.moves() && own.unwrap_or(self.config.announce)
    }

    pub fn peer_name(&self) -> Option<&'a str> {
        self.rule.filter(|_| self.moves())?.peer_name.as_deref()
    }

    /// The link's place in `prefer`. Lower is better, and links that are not listed come last.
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
    pub fn required_tunnel(&self) -> Option<&'a str> {
        let may_leave = self
            .rule
            .and_then(|rule| rule.leave_tunnel)
            .unwrap_or(self.config.leave_tunnel);
        self.tunnel.filter(|_| !may_leave)
    }

    /// Checks that the connection may move to `link`. Any connection might be the one that carries
    /// a tunnel, and that one must not move into it, so entering a tunnel takes a rule.
    pub fn permits(&self, link: &Link) -> Result<(), Obstacle> {
        if self.forbids(link) {
            Err(Obstacle::ForbiddenLink(link.name.clone()))
        } else if self.tunnel == Some(&link.name) {
            Ok(())
        } else if let Some(tunnel) = self.required_tunnel() {
            Err(Obstacle::WouldLeaveTunnel(tunnel.into()))
        } else if self.is_tunnel(link) && !self.rule.is_some_and(|rule| rule.enter_tunnel) {
            Err(Obstacle::WouldEnterTunnel(link.name.clone()))
        } else {
            Ok(())
        }
    }
}
