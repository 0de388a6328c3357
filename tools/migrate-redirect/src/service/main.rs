// SPDX-License-Identifier: GPL-2.0

//! The redirection cache. See migrate-redirect(8).

#![forbid(unsafe_code)]

#[macro_use]
extern crate migrate_host;

mod capture;
mod config;
mod neighbour_proxy;
mod server;

use clap::Parser;
use config::Config;
use migrate_host::startup::{self, CommonOptions};
use migrate_host::text::print;
use migrate_redirect::key::Key;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

/// Forwards Migrate SYNs, for a few seconds, to hosts that have just left this network.
///
/// Lets a connection survive when both its ends move at once. Runs in the foreground, on the
/// network's router or another host of its link, and logs to standard error.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Read the configuration from FILE
    #[arg(
        short,
        long,
        value_name = "FILE",
        default_value = "/etc/migrate-redirect.toml"
    )]
    config: PathBuf,
    /// Print a new key, and exit
    #[arg(long, exclusive = true)]
    new_key: bool,
    #[command(flatten)]
    common: CommonOptions,
}

fn new_key() -> io::Result<Key> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Key::new(secret))
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if arguments.new_key {
        return startup::exit_status(new_key().and_then(|key| print(key.reveal())));
    }
    startup::run::<Arguments, _>(
        &arguments.common,
        &[],
        || Config::load(&arguments.config),
        |config, signals| server::run(&config, new_key()?, signals),
    )
}
