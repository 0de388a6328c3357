// SPDX-License-Identifier: GPL-2.0

//! The VM as a whole: its module and its CPUs.

use crate::{sys, tally, LIMIT};
use anyhow::{ensure, Context, Result};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::time::{Duration, Instant};
use std::{env, thread};

fn module_path() -> Result<String> {
    env::var("TCP_MIGRATE_KO").context("this runs only in the test VM: use tests/soak/run.sh")
}

pub fn check_is_vm() -> Result<()> {
    module_path().map(drop)
}

/// Where the emulator cannot run one CPU while the other patches code, as loading and unloading
/// do, this takes the second CPU offline and back. Elsewhere both stay online.
pub fn allow_parallel(allowed: bool) -> Result<()> {
    if env::var("TCP_MIGRATE_PATCH_ALONE").is_ok_and(|value| !value.is_empty()) {
        let online = if allowed { "1" } else { "0" };
        fs::write("/sys/devices/system/cpu/cpu1/online", online).context("switching CPU 1")?;
    }
    Ok(())
}

pub fn await_unused() -> Result<()> {
    let start = Instant::now();
    loop {
        let users = fs::read_to_string("/sys/module/tcp_migrate/refcnt")?;
        let users = users.trim();
        if users == "0" {
            return Ok(());
        }
        ensure!(start.elapsed() < LIMIT, "{users} closed sockets never went");
        thread::sleep(Duration::from_millis(200));
    }
}

/// Takes the first moment at which no socket pins the module.
pub fn unload() -> Result<()> {
    let start = Instant::now();
    while let Err(error) = sys::unload_module(c"tcp_migrate") {
        let busy = error.kind() == ErrorKind::WouldBlock;
        ensure!(busy && start.elapsed() < LIMIT, "unloading: {error}");
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

pub fn load() -> Result<()> {
    sys::load_module(&File::open(module_path()?)?).context("loading the module")?;
    tally::count("module reloads");
    Ok(())
}
