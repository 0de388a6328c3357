// SPDX-License-Identifier: GPL-2.0

//! `migratectl move`, `pause` and `resume`.

use crate::selection::Targets;
use crate::Output;
use migrate_host::network::{family, Network};
use migrate_host::routes::Routes;
use migrate_host::sockets::Socket;
use migrate_host::{diagnosis, text::printable};
use serde_json::json;
use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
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
        Ok(match text.parse::<IpAddr>() {
            Ok(address) => Self::Address(address.to_canonical()),
            Err(_) if text == "auto" => Self::Auto,
            Err(_) => Self::Interface(text.into()),
        })
    }
}

pub enum Request {
    Move(Target),
    Pause,
    Resume,
}

impl Request {
    /// Where the connection is to be afterwards.
    fn address(
        &self,
        socket: &Socket,
        network: &Network,
        routes: &mut Routes,
    ) -> io::Result<IpAddr> {
        let local = socket.name.local.ip();
        let mut chosen = || {
            routes
                .lookup(&socket.flow, None)
                .and_then(|route| route.source)
        };
        match self {
            Self::Pause | Self::Resume => Ok(local),
            Self::Move(Target::Address(address)) => Ok(*address),
            Self::Move(Target::Auto) => {
                chosen().ok_or_else(|| io::Error::other("there is no route to the peer"))
            }
            Self::Move(Target::Interface(name)) => {
                let chosen = chosen();
                let own = network.usable().filter(|(address, link)| {
                    link.name == *name && address.ip.is_ipv4() == local.is_ipv4()
                });
                let best = own
                    .map(|(address, _)| address)
                    .min_by_key(|address| (address.deprecated, Some(address.ip) != chosen));
                best.map(|address| address.ip).ok_or_else(|| {
                    io::Error::other(format!("{name} has no usable {} address", family(local)))
                })
            }
        }
    }

    fn start(&self, socket: &Socket, address: IpAddr) -> io::Result<Connection> {
        let connection = Connection::open(&socket.name).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                io::Error::other("it cannot migrate; try: migratectl doctor")
            }
            _ => error,
        })?;
        match self {
            Self::Pause => connection.start_pause()?,
            _ => connection.start_move(address)?,
        }
        Ok(connection)
    }

    /// A selection leaves out what could not possibly follow the request. A name does not.
    fn suits(&self, socket: &Socket) -> bool {
        let other_family = matches!(self, Self::Move(Target::Address(address)) if address.is_ipv4() != socket.name.local.is_ipv4());
        !other_family && Connection::exists(&socket.name)
    }
}

/// Starts every request before it waits for any.
pub fn run(request: &Request, targets: &Targets) -> io::Result<Output> {
    let (network, mut routes) = (Network::read()?, Routes::open()?);
    if let Request::Move(Target::Interface(name)) = request {
        if network.links.values().all(|link| link.name != *name) {
            return Err(io::Error::other(format!(
                "`{name}` is neither an address nor an interface"
            )));
        }
    }
    let selection = &targets.selection;
    let mut sockets: Vec<_> = selection
        .find()?
        .into_iter()
        .map(|selected| selected.socket)
        .collect();
    sockets.retain(|socket| !selection.names.is_empty() || request.suits(socket));
    if sockets.is_empty() && !selection.is_everything() {
        return Err(io::Error::other("no migratable connection matches"));
    }
    migrate_host::service::raise_file_limit()?;

    let mut start = |socket: &Socket| match request.address(socket, &network, &mut routes) {
        Ok(address) => (address, request.start(socket, address)),
        Err(error) => (socket.name.local.ip(), Err(error)),
    };
    let started: Vec<_> = sockets.iter().map(&mut start).collect();

    let (mut text, mut objects, mut success) = (String::new(), Vec::new(), true);
    for (Socket { name, .. }, (address, connection)) in sockets.iter().zip(started) {
        let result = connection.and_then(|connection| connection.finish());
        let result = result.map_err(|error| {
            printable(&diagnosis::failed_move(
                &network,
                &mut routes,
                address,
                name.remote.ip(),
                &error,
            ))
        });
        text += &match (&result, request) {
            (Err(cause), _) => format!("{name}: failed: {cause}\n"),
            (Ok(_), Request::Pause) => format!("{name}: paused\n"),
            (Ok(_), Request::Resume) => format!("{name}: resumed\n"),
            (Ok(status), _) => format!(
                "{name}: moved to {address} in {:.1} ms\n",
                status.last_handoff.as_secs_f64() * 1e3
            ),
        };
        success &= result.is_ok();
        objects.push(json!({"connection": name.to_string(), "address": address.to_string(), "error": result.err()}));
    }
    Ok(Output {
        text,
        json: objects.into(),
        success,
    })
}
