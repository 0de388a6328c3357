// SPDX-License-Identifier: GPL-2.0

//! The daemon that moves connections when the network changes. See migrated(8).
//!
//! The modules form layers, and each imports only from those listed before it:
//!
//! 1. Helpers and inputs: `backoff`, `poll`, `clock`, `reason`, `config`, `changes`, `host`.
//! 2. Pure functions of those inputs: `policy`, `source`, `service_address`, `decision`.
//! 3. The real host, and what is remembered: `snapshot`, `origins`, `troubles`, `state_file`.
//! 4. The parts that act: `moves`, `connections`, `scan`, `announce`, `resolver`, `redirect`,
//!    `dns`.
//! 5. The event loop: `daemon`.

#![forbid(unsafe_code)]

#[macro_use]
extern crate migrate_host;

mod announce;
mod backoff;
mod changes;
mod clock;
mod config;
mod connections;
mod daemon;
mod decision;
mod dns;
#[cfg(test)]
mod fake_host;
mod host;
mod moves;
mod origins;
mod policy;
mod poll;
mod reason;
mod redirect;
mod resolver;
mod scan;
mod service_address;
mod snapshot;
mod source;
mod state_file;
mod troubles;

use clap::Parser;
use config::Config;
use migrate_host::startup::{self, CommonOptions};
use nix::sys::signal::Signal;
use std::path::PathBuf;
use std::process::ExitCode;

/// Moves TCP connections when this host's network changes.
///
/// Runs in the foreground, logs to standard error, and reloads its configuration on SIGHUP.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Read FILE, which must exist, instead of the optional /etc/migrated.toml
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    common: CommonOptions,
}

fn main() -> ExitCode {
    let Arguments { config, common } = Arguments::parse();
    let path = config.as_deref();
    startup::run::<Arguments, _>(
        &common,
        &[Signal::SIGHUP, Signal::SIGCONT],
        || Config::load(path),
        |config, signals| daemon::run(config, path, signals),
    )
}
