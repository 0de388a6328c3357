// SPDX-License-Identifier: GPL-2.0

//! The redirection cache. `Documentation/redirect.rst` describes what it does.

#![forbid(unsafe_code)]

#[macro_use]
extern crate migrate_host;

mod config;
mod server;
mod stand_in;
mod tap;

use clap::{CommandFactory, Parser};
use config::Config;
use migrate_host::text::print;
use migrate_redirect::key::Key;
use std::error::Error;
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
    /// Check the configuration and its key files, print the settings, and exit
    #[arg(long)]
    check: bool,
    /// Print a new key, and exit
    #[arg(long, exclusive = true)]
    new_key: bool,
    /// Print a completion script, and exit
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<clap_complete::Shell>,
}

fn new_key() -> io::Result<Key> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Key::new(secret))
}

fn run(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    if let Some(shell) = arguments.completions {
        let mut script = Vec::new();
        clap_complete::generate(
            shell,
            &mut Arguments::command(),
            "migrate-redirect",
            &mut script,
        );
        return Ok(print(script)?);
    }
    if arguments.new_key {
        return Ok(print(new_key()?.reveal())?);
    }
    let config = Config::load(&arguments.config)?;
    if arguments.check {
        return Ok(print(config.to_string())?);
    }
    Ok(server::run(&config, new_key()?)?)
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            log!(Error, "{cause}");
            ExitCode::FAILURE
        }
    }
}
