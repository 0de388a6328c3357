// SPDX-License-Identifier: GPL-2.0

//! The mobility daemon. `Documentation/daemon.rst` describes what it does.

#![forbid(unsafe_code)]

#[macro_use]
extern crate migrate_host;

mod announce;
mod clock;
mod config;
mod daemon;
mod dns;
mod lock;
mod paths;
mod policy;
mod redirect;
mod rounds;
mod seek;
mod service_address;
mod track;
mod tracker;

use clap::{CommandFactory, Parser};
use config::Config;
use migrate_host::text::print;
use std::error::Error;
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
    /// Check the configuration and its key file, print the settings, and exit
    #[arg(long)]
    check: bool,
    /// Print a completion script, and exit
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<clap_complete::Shell>,
}

fn run(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    if let Some(shell) = arguments.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "migrated", &mut script);
        return Ok(print(script)?);
    }
    let config = Config::load(arguments.config.as_deref())?;
    if arguments.check {
        return Ok(print(config.to_string())?);
    }
    Ok(daemon::run(config, arguments.config.as_deref())?)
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
