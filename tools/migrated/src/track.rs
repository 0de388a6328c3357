// SPDX-License-Identifier: GPL-2.0

//! What is remembered of one connection, and the decision to move it.

use crate::paths::{Health, Paths, Source};
use crate::policy::{Past, Policy};
use migrate_host::monitor::Change;
use migrate_host::sockets::Socket;
use std::net::IpAddr;
use std::time::Instant;
use tcp_migrate::{Connection, State};

/// Why connections are being looked at.
#[derive(Default)]
pub struct News {
    pub changes: Vec<Change>,
    /// Anything may have happened: the daemon is new, was reloaded, or missed notifications.
    pub unknown: bool,
    /// The machine or the daemon was asleep, so peers and NATs may have given up on us.
    pub woke: bool,
}

impl News {
    pub fn is_fresh(&self) -> bool {
        self.unknown || !self.changes.is_empty()
    }

    /// Whether the host may have gained a way out.
    pub fn may_connect(&self) -> bool {
        let gain = |change: &Change| {
            matches!(
                change,
                Change::Carrier { running: true, .. } | Change::Route { to: None, .. }
            )
        };
        self.unknown || self.changes.iter().any(gain)
    }

    /// Whether the changes could have turned the route to `peer` from one link to another.
    pub fn could_turn(&self, peer: IpAddr, from: u32, to: u32) -> bool {
        self.changes.iter().any(|change| match change {
            Change::Carrier { link, .. } | Change::Link(link) => *link == to,
            Change::Route { to: prefix, link } => {
                prefix.is_none_or(|prefix| prefix.contains(&peer))
                    && link.is_none_or(|link| link == from || link == to)
            }
            Change::Policy | Change::Overflow => true,
        })
    }
}

pub enum Decision<'a> {
    Stay,
    /// Look again then.
    Wait(Instant),
    Move(Source<'a>, String),
    /// Move to the present address, so that both ends drop their backoff.
    Restart(&'static str),
    Stranded(String),
}

/// How the connection came by its address.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    /// It is new to us, so the routes may have changed since it was made.
    Unseen,
    /// Somebody else has just moved it.
    Moved,
    /// It had the best address, and follows when another is better.
    Followed,
    /// Somebody passed over the best link, given here with whether the path was displaced.
    /// That is respected for as long as neither changes.
    Chosen(u32, bool),
}

pub struct Track {
    pub local: IpAddr,
    /// The peer's address at the last look.
    pub peer: IpAddr,
    pub past: Past,
    /// Its path has been gone since it last moved.
    pub interrupted: bool,
    /// At the last look, it had nowhere to go.
    pub stranded: bool,
    origin: Origin,
    /// Its own link and the best, when it counts as chosen only because no news explained it.
    doubt: Option<(u32, u32)>,
    /// A better address, and since when.
    better: Option<(IpAddr, Instant)>,
}

fn state(socket: &Socket) -> Option<State> {
    Some(Connection::open(&socket.name).ok()?.status().ok()?.state)
}

impl Track {
    pub fn new(local: IpAddr, past: Past) -> Self {
        Self {
            local,
            peer: past.peer,
            past,
            interrupted: false,
            stranded: false,
            origin: Origin::Unseen,
            doubt: None,
            better: None,
        }
    }

    pub fn arrive(&mut self, local: IpAddr) {
        *self = Self {
            origin: Origin::Followed,
            ..Self::new(
                local,
                Past {
                    service: self.past.service && local == self.local,
                    ..self.past.clone()
                },
            )
        };
    }

    pub fn moved_by_hand(&mut self, local: IpAddr) {
        *self = Self {
            origin: Origin::Moved,
            ..Self::new(
                local,
                Past {
                    home: None,
                    service: false,
                    ..self.past
                },
            )
        };
    }

    pub fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// Ends the doubt, with the news that was on its way when the routes were looked up.
    pub fn reconsider(&mut self, news: &News) {
        let explains = |(from, to)| news.unknown || news.could_turn(self.peer, from, to);
        if self.doubt.take().is_some_and(explains) {
            self.origin = Origin::Unseen;
        }
    }

    pub fn decide<'a>(
        &mut self,
        socket: &Socket,
        policy: &Policy<'_>,
        paths: &mut Paths<'a>,
        news: &News,
    ) -> Decision<'a> {
        let local = socket.name.local.ip();
        let current = match paths.health(&socket.flow, local, policy) {
            Health::Works(current) => current,
            Health::Unattached => return Decision::Stay,
            Health::Fading(until) => return Decision::Wait(until),
            Health::Gone(why) => {
                (self.interrupted, self.better) = (true, None);
                return match paths.best(&socket.flow, None, policy) {
                    Ok(best) if best.address.ip == local => Decision::Stranded(why),
                    Ok(best) => Decision::Move(best, why),
                    Err(obstacle) => Decision::Stranded(format!("{why}; {obstacle}")),
                };
            }
        };
        // A move cannot choose among the links that have one address.
        let best = paths
            .best(&socket.flow, Some(local), policy)
            .ok()
            .filter(|best| best.address.ip != local)
            .unwrap_or(current);
        if current.address.deprecated && !best.address.deprecated {
            return Decision::Move(best, format!("{local} is deprecated"));
        }
        if self.is_bettered(socket, current, best, policy, news) {
            if self
                .better
                .is_none_or(|(address, _)| address != best.address.ip)
            {
                self.better = Some((best.address.ip, paths.now));
            }
            let due = self.better.map_or(paths.now, |(_, since)| since) + policy.config.hold_down;
            // A displaced path may be dropping everything, so only a link that flaps has to wait.
            if due <= paths.now || (current.displaced && !paths.has_flapped(best.link)) {
                return Decision::Move(best, format!("{} is better", best.link.name));
            }
            return Decision::Wait(due);
        }
        self.better = None;
        if self.interrupted {
            return Decision::Restart("its path is back");
        }
        match (news.unknown || news.woke).then(|| state(socket)).flatten() {
            Some(State::Waiting) => Decision::Restart("it is waiting"),
            Some(State::Established) if news.woke => Decision::Restart("the host was asleep"),
            _ => Decision::Stay,
        }
    }

    fn is_bettered(
        &mut self,
        socket: &Socket,
        current: Source<'_>,
        best: Source<'_>,
        policy: &Policy<'_>,
        news: &News,
    ) -> bool {
        let (from, to) = (current.address.link, best.link.index);
        let worse = best.address.deprecated && !current.address.deprecated && !current.displaced;
        if best.address.link == from || (to == current.link.index && !current.displaced) || worse {
            self.origin = Origin::Followed;
            return false;
        }
        let chosen = Origin::Chosen(to, current.displaced);
        let turned = || news.could_turn(socket.flow.peer.ip(), from, to);
        let follows = match self.origin {
            // A client may pick any of a server's addresses.
            Origin::Unseen if socket.accepted => {
                current.displaced && (turned() || state(socket) == Some(State::Waiting))
            }
            Origin::Unseen => {
                news.unknown || turned() || policy.rank(best.link) < policy.rank(current.link)
            }
            Origin::Moved => false,
            origin => origin != chosen,
        };
        if self.origin == Origin::Unseen && !follows && (current.displaced || !socket.accepted) {
            self.doubt = Some((from, to));
        }
        self.origin = if follows { Origin::Followed } else { chosen };
        follows
    }
}
