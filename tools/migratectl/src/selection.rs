// SPDX-License-Identifier: GPL-2.0

//! The connections that a command is about.

use crate::process::{self, Process};
use clap::Args;
use migrate_host::selector::{admits, Owner, Ports, Prefix, Selector};
use migrate_host::sockets::{self, Socket};
use std::io;
use tcp_migrate::Name;

/// Different options must all match. An option may be repeated, or take a list with commas.
#[derive(Args, Default, PartialEq)]
pub struct Selection {
    /// A name as listed, in quotes: '192.0.2.2:40000->203.0.113.2:22'
    #[arg(value_name = "CONNECTION")]
    pub names: Vec<Name>,
    /// Only with this port or range at either end
    #[arg(long, value_delimiter = ',')]
    port: Vec<Ports>,
    /// Only with a peer at this address or in this prefix
    #[arg(long, value_delimiter = ',')]
    peer: Vec<Prefix>,
    /// Only this user's
    #[arg(long, value_delimiter = ',')]
    user: Vec<Owner>,
    /// Only this process's
    #[arg(long, value_delimiter = ',')]
    pid: Vec<i32>,
    /// Only those of processes with this name
    #[arg(long, value_name = "NAME")]
    process: Vec<String>,
}

/// A selection that is everything only if it says so.
#[derive(Args)]
pub struct Targets {
    #[command(flatten)]
    pub selection: Selection,
    /// Every connection
    #[arg(
        short,
        long,
        conflicts_with = "Selection",
        required_unless_present = "Selection"
    )]
    all: bool,
}

pub struct Selected {
    pub socket: Socket,
    pub processes: Vec<Process>,
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        *self == Self::default()
    }

    /// Includes plain TCP. Fails if a name is nobody's.
    pub fn find(&self) -> io::Result<Vec<Selected>> {
        let mut sockets = sockets::list()?;
        if let Some(name) = self
            .names
            .iter()
            .find(|name| sockets.iter().all(|socket| socket.name != **name))
        {
            return Err(io::Error::other(format!(
                "there is no connection {name}; a move changes the name"
            )));
        }
        let selector = Selector {
            ports: self.port.clone(),
            peers: self.peer.clone(),
            owners: self.user.clone(),
        };
        sockets.retain(|socket| {
            selector.matches(socket) && admits(&self.names, |name| *name == socket.name)
        });
        sockets.sort_by_key(|socket| socket.name);
        sockets.dedup_by_key(|socket| socket.cookie);

        let mut holders = process::by_socket();
        let all = sockets.into_iter().map(|socket| Selected {
            socket,
            processes: holders.remove(&socket.inode).unwrap_or_default(),
        });
        Ok(all
            .filter(|Selected { processes, .. }| {
                admits(&self.pid, |pid| {
                    processes.iter().any(|process| process.pid == *pid)
                }) && admits(&self.process, |name| {
                    processes.iter().any(|process| process.is_called(name))
                })
            })
            .collect())
    }
}
