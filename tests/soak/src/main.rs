// SPDX-License-Identifier: GPL-2.0

//! The soak: connections move over bad links while they are closed and reset, their files are
//! read, their namespaces are deleted and the module is reloaded.
//!
//! A wrong byte, a lost connection, an undocumented error or memory that stays taken fails it.
//! The seed fixes each thread's choices, but not the scheduling or which packets are lost.

mod connection;
mod end;
mod host;
mod machine;
mod meddler;
mod memory;
mod site;
mod stream;
mod sys;
mod tally;

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use memory::Usage;
use site::Site;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

/// How long anything may take before it counts as never happening.
const LIMIT: Duration = Duration::from_secs(300);

const MOVES_PER_ROUND: u64 = 20_000;

/// How much goes on at once. A short run is for a slow kernel.
#[derive(Clone, Copy)]
struct Scale {
    sites: u64,
    connections: u16,
    requests_per_site: u64,
    reloads: u32,
}

impl Scale {
    fn of(moves: u64) -> Self {
        Self {
            sites: (moves / 2000).clamp(2, 4),
            connections: (moves / 200).clamp(3, 24) as u16,
            requests_per_site: (moves / 5).clamp(10, 1000),
            reloads: (moves / 1000).clamp(2, 10) as u32,
        }
    }
}

/// Ends the run at the first failure, while the other threads are still busy.
fn or_exit<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| {
        println!("{}\nerror: {error:#}", tally::report());
        std::process::exit(1)
    })
}

/// Starts a thread with random numbers of its own.
fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    rng: &mut Rng,
    work: impl FnOnce(&mut Rng) -> Result<T> + Send + 'scope,
) -> thread::ScopedJoinHandle<'scope, T> {
    let mut rng = rng.fork();
    scope.spawn(move || or_exit(work(&mut rng)))
}

fn nap(rng: &mut Rng, longest_ms: u64) {
    thread::sleep(Duration::from_micros(rng.u64(..=longest_ms * 1000)));
}

fn setting(name: &str, default: u64) -> Result<u64> {
    match std::env::var(name).unwrap_or_default().as_str() {
        "" => Ok(default),
        text => text
            .parse()
            .with_context(|| format!("{name}={text} is no number")),
    }
}

/// Makes and deletes sites until `moves` have completed in all, then reloads the module.
fn round(rng: &mut Rng, scale: Scale, moves: u64, parallel: bool) -> Result<()> {
    let done = &AtomicBool::new(false);
    thread::scope(|scope| {
        spawn(scope, rng, |rng| meddler::read_kept_files(rng, done));
        or_exit(machine::allow_parallel(parallel));
        thread::scope(|scope| {
            for _ in 0..scale.sites {
                spawn(scope, rng, |rng| {
                    while tally::moves() < moves {
                        Site::new()?.live(rng, scale)?;
                    }
                    Ok(())
                });
            }
        });
        or_exit(machine::await_unused());
        or_exit(machine::allow_parallel(false));
        or_exit(Site::new().and_then(|site| site.reload_under_traffic(rng, scale.reloads)));
        done.store(true, Relaxed);
    });
    machine::await_unused()
}

fn run() -> Result<()> {
    let (seed, moves) = (setting("SEED", 1)?, setting("MOVES", 100_000)?);
    ensure!(moves > 0, "MOVES must be at least 1");
    let (rng, scale, start) = (&mut Rng::with_seed(seed), Scale::of(moves), Instant::now());
    println!("seed {seed}, {moves} moves");
    machine::check_is_vm()?;

    // The kernel allocates some tables, and patches some code, when it first needs them.
    let warm_up = Scale {
        requests_per_site: 10,
        reloads: 1,
        sites: 1,
        ..scale
    };
    round(rng, warm_up, 1, false)?;
    let before = Usage::settled()?;
    tally::reset();

    while tally::moves() < moves {
        let goal = moves.min(tally::moves() + MOVES_PER_ROUND);
        round(rng, scale, goal, true)?;
        let seconds = start.elapsed().as_secs();
        println!("{} moves after {seconds} s", tally::moves());
    }
    let after = before.await_return()?;
    println!(
        "{}\nmemory before: {before}\nmemory after:  {after}",
        tally::report()
    );
    println!("no wrong byte, no lost connection, and the memory is back");
    Ok(())
}

fn main() {
    or_exit(run());
}
