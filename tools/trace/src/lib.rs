// SPDX-License-Identifier: GPL-2.0

//! Shows migrations as they happen, and plots them. `migrate-trace(8)` describes it.

mod clock;
mod event;
mod filter;
mod histogram;
mod live;
mod output;
mod plot;
mod probe;
mod step;
mod timeline;
mod tracefs;

use clap::{CommandFactory, Parser, Subcommand};
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::Duration;

/// Shows each step of each TCP migration as it happens, with the time that it took.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(flatten)]
    live: live::Options,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Draw a time-sequence plot of a captured connection, as SVG
    Plot(plot::Options),
    /// Print a completion script
    Completions { shell: clap_complete::Shell },
}

fn seconds(text: &str) -> Result<Duration, String> {
    text.trim()
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or_else(|| "give a number of seconds, like 10 or 0.5".into())
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let (mut command, mut script) = (Arguments::command(), Vec::new());
    clap_complete::generate(shell, &mut command, "migrate-trace", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Does what the command line asks. `programs` is the ELF object of the probe.
pub fn run(programs: &[u8]) -> ExitCode {
    let Arguments { live, command } = Arguments::parse();
    let result = match command {
        None => live::run(&live, programs),
        Some(Command::Plot(options)) => plot::run(&options),
        Some(Command::Completions { shell }) => completions(shell),
    };
    let reader_left = |error: &io::Error| error.kind() == ErrorKind::BrokenPipe;
    match result {
        Err(error) if !error.downcast_ref().is_some_and(reader_left) => {
            eprintln!("migrate-trace: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
