// SPDX-License-Identifier: GPL-2.0

//! `migratectl move`, `point`, `pause` and `resume`.

use crate::list::handoff;
use crate::selection::Targets;
use crate::Output;
use migrate_host::network::{family, Network};
use migrate_host::routes::{Flow, Routes};
use migrate_host::sockets::Socket;
use migrate_host::{diagnosis, selector, text::printable};
use serde_json::json;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::str::FromStr;
use tcp_migrate::Connection;

#[derive(Clone)]
pub enum Target {
    Address(IpAddr),
    Interface(String),
    Auto,
}

impl FromStr for Target {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match (selector::address(text), text.trim()) {
            (Some(address), _) => Self::Address(address),
            (None, "auto") => Self::Auto,
            (None, name) => Self::Interface(name.into()),
        })
    }
}

impl Target {
    fn address(&self, flow: &Flow, network: &Network, routes: &mut Routes) -> io::Result<IpAddr> {
        let peer = flow.peer.ip();
        let mut chosen = || routes.lookup(flow, None).and_then(|route| route.source);
        match self {
            Self::Address(address) => Ok(*address),
            Self::Auto => chosen().ok_or_else(|| io::Error::other("there is no route to the peer")),
            Self::Interface(name) => {
                let chosen = chosen();
                let own = network
                    .usable_in(peer.is_ipv4())
                    .filter(|(_, link)| link.name == *name);
                let best = own
                    .map(|(address, _)| address)
                    .min_by_key(|address| (address.deprecated, Some(address.ip) != chosen));
                best.map(|address| address.ip).ok_or_else(|| {
                    io::Error::other(format!("{name} has no usable {} address", family(peer)))
                })
            }
        }
    }
}

#[derive(Clone)]
pub enum Peer {
    Address(IpAddr),
    Name(String),
}

impl FromStr for Peer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The resolver would take 192.0.2 and 0xc0.0.2.010 for addresses.
        let name = text.trim();
        let last = name
            .trim_end_matches('.')
            .rsplit('.')
            .next()
            .unwrap_or(name);
        let numeric = last.bytes().all(|byte| byte.is_ascii_digit()) || last.starts_with("0x");
        match selector::address(text) {
            Some(address) => Ok(Self::Address(address)),
            None if numeric || name.contains([':', '/', ' ']) => {
                Err("expected an address without a port, or a host's name".into())
            }
            None => Ok(Self::Name(name.into())),
        }
    }
}

impl Peer {
    pub fn resolve(&self) -> io::Result<Vec<IpAddr>> {
        match self {
            Self::Address(address) => Ok(vec![*address]),
            Self::Name(name) => match (name.as_str(), 0).to_socket_addrs() {
                Ok(all) => Ok(all.map(|end| end.ip().to_canonical()).collect()),
                Err(error) => Err(io::Error::other(format!("{name}: {error}"))),
            },
        }
    }
}

pub enum Request {
    Move(Target),
    /// Points connections at one of these addresses of the peer's, and perhaps moves this end too.
    Point(Vec<IpAddr>, Option<Target>),
    Pause,
    Resume,
}

/// Where a connection's two ends are to be.
#[derive(Clone, Copy)]
struct Ends {
    local: IpAddr,
    peer: IpAddr,
}

impl Request {
    /// The address that the peer is to have, or `None` if none is of the connection's family. An
    /// address other than the peer's present one is preferred.
    fn peer(&self, socket: &Socket) -> Option<IpAddr> {
        let known = socket.name.remote.ip();
        let Self::Point(addresses, _) = self else {
            return Some(known);
        };
        let same = addresses
            .iter()
            .filter(|address| address.is_ipv4() == known.is_ipv4());
        same.min_by_key(|address| **address == known).copied()
    }

    fn ends(&self, socket: &Socket, network: &Network, routes: &mut Routes) -> io::Result<Ends> {
        let local = socket.name.local.ip();
        let peer = self
            .peer(socket)
            .ok_or(io::Error::from_raw_os_error(libc::EAFNOSUPPORT))?;
        let flow = socket.flow.towards(peer);
        let local = match self {
            Self::Move(target) | Self::Point(_, Some(target)) => {
                target.address(&flow, network, routes)?
            }
            Self::Point(_, None) if !routes.is_local(local) => {
                Target::Auto.address(&flow, network, routes)?
            }
            _ => local,
        };
        Ok(Ends { local, peer })
    }

    fn target(&self) -> Option<&Target> {
        match self {
            Self::Move(target) | Self::Point(_, Some(target)) => Some(target),
            _ => None,
        }
    }

    fn start(&self, socket: &Socket, ends: Ends) -> io::Result<Connection> {
        let connection = Connection::open(&socket.name).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                io::Error::other("it cannot migrate, or has just moved; try: migratectl doctor")
            }
            _ => error,
        })?;
        match self {
            Self::Pause => connection.start_pause()?,
            Self::Point(..) => connection.start_pointing(ends.peer, Some(ends.local))?,
            _ => connection.start_move(ends.local)?,
        }
        Ok(connection)
    }

    /// Whether the connection could possibly follow the request. One that could not is skipped,
    /// unless the user has named it, and then it gets an error.
    fn suits(&self, socket: &Socket) -> bool {
        let other_family = match self.target() {
            Some(Target::Address(address)) => address.is_ipv4() != socket.name.local.is_ipv4(),
            _ => false,
        };
        socket.may_move()
            && !other_family
            && self.peer(socket).is_some()
            && Connection::exists(&socket.name)
    }
}

/// Starts the request on every connection before it waits for any, so that they run in parallel.
pub fn run(request: &Request, targets: &Targets) -> io::Result<Output> {
    let (network, mut routes) = (Network::read()?, Routes::open()?);
    if let Some(Target::Interface(name)) = request.target() {
        if network.links.values().all(|link| link.name != *name) {
            return Err(io::Error::other(format!(
                "`{name}` is neither an address nor an interface"
            )));
        }
    }
    let selection = &targets.selection;
    let sockets: Vec<_> = selection
        .find(|socket| (!selection.names.is_empty() || request.suits(socket)).then_some(()))?
        .into_iter()
        .map(|(selected, ())| selected.socket)
        .collect();
    if sockets.is_empty() && !selection.is_everything() {
        return Err(io::Error::other("no migratable connection matches"));
    }
    migrate_host::service::raise_file_limit()?;

    let mut start = |socket: &Socket| match request.ends(socket, &network, &mut routes) {
        Ok(ends) => (ends, request.start(socket, ends)),
        Err(error) => {
            let (local, peer) = (socket.name.local.ip(), socket.name.remote.ip());
            (Ends { local, peer }, Err(error))
        }
    };
    let started: Vec<_> = sockets.iter().map(&mut start).collect();

    let (mut text, mut objects, mut success) = (String::new(), Vec::new(), true);
    for (Socket { name, .. }, (Ends { local, peer }, connection)) in sockets.iter().zip(started) {
        let result = connection.and_then(|connection| connection.finish());
        let result = result.map_err(|error| {
            printable(&diagnosis::failed_move(
                &network,
                &mut routes,
                local,
                peer,
                &error,
            ))
        });
        text += &match (&result, request) {
            (Err(cause), _) => format!("{name}: failed: {cause}\n"),
            (Ok(_), Request::Pause) => format!("{name}: paused\n"),
            (Ok(_), Request::Resume) => format!("{name}: resumed\n"),
            (Ok(status), Request::Point(..)) => format!(
                "{name}: reached {peer} from {local} in {}\n",
                handoff(status)
            ),
            (Ok(status), _) => format!("{name}: moved to {local} in {}\n", handoff(status)),
        };
        success &= result.is_ok();
        objects.push(json!({
            "connection": name.to_string(),
            "address": local,
            "peer": peer,
            "error": result.err(),
        }));
    }
    Ok(Output {
        text,
        json: objects.into(),
        success,
    })
}
