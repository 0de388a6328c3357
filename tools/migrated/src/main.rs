// SPDX-License-Identifier: GPL-2.0

//! The mobility daemon. `Documentation/daemon.rst` describes what it does.

#![forbid(unsafe_code)]

#[macro_use]
mod log;

mod clock;
mod config;
mod daemon;
mod dns;
mod input;
mod paths;
mod policy;
mod service;
mod track;
mod tracker;

use clap::{CommandFactory, Parser};
use config::Config;
use std::io;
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

fn run(arguments: Arguments) -> Result<(), String> {
    if let Some(shell) = arguments.completions {
        clap_complete::generate(
            shell,
            &mut Arguments::command(),
            "migrated",
            &mut io::stdout(),
        );
        return Ok(());
    }
    let config = Config::load(arguments.config.as_deref())?;
    if arguments.check {
        print!("{config}");
        return Ok(());
    }
    daemon::run(config, arguments.config.as_deref()).map_err(|error| error.to_string())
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
