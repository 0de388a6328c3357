// SPDX-License-Identifier: GPL-2.0

//! Readers and writers of `/proc/net/migrate`, who know nothing of what the connections' owners do.

use crate::end::{judge, write_file};
use crate::host::{Host, FILES};
use crate::{nap, sys, tally};
use anyhow::{ensure, Result};
use fastrand::Rng;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// Files that stay open while their connections, their namespaces and the module go.
static KEPT: Mutex<Vec<Arc<File>>> = Mutex::new(Vec::new());
const MOST_KEPT: usize = 64;

fn keep(rng: &mut Rng, file: File) {
    let mut kept = KEPT.lock().unwrap();
    if kept.len() == MOST_KEPT {
        kept.swap_remove(rng.usize(..MOST_KEPT));
    }
    kept.push(Arc::new(file));
}

fn read(file: &File) -> Result<()> {
    sys::poll(file, libc::POLLPRI, 0)?;
    let mut text = [0; 1024];
    if judge("read", file.read_at(&mut text, 0).map(drop))? {
        ensure!(text.starts_with(b"state: "), "a file reads {text:?}");
        tally::count("files read");
    }
    Ok(())
}

fn list() -> io::Result<Vec<String>> {
    fs::read_dir(FILES)?
        .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
        .collect()
}

pub fn meddle(rng: &mut Rng, hosts: &[Host; 2], done: &AtomicBool) -> Result<()> {
    while !done.load(Relaxed) {
        let host = &hosts[rng.usize(..2)];
        host.enter()?;
        let mut names = Vec::new();
        judge("listing", list().map(|listed| names = listed))?;
        for name in rng.choose_multiple(names, 3) {
            match File::open(format!("{FILES}/{name}")) {
                Ok(file) => read(&file).map(|()| keep(rng, file))?,
                Err(error) => judge("open", Err(error)).map(drop)?,
            }
            if rng.bool() {
                let address = host.any_address(rng, name.starts_with('['));
                judge("move", write_file(&name, &address.to_string(), false))?;
            }
        }
        if rng.u8(..16) == 0 {
            let table = ["netstat", "tcp", "tcp6"][rng.usize(..3)];
            fs::read(format!("/proc/thread-self/net/{table}"))?;
        }
        nap(rng, 400);
    }
    Ok(())
}

pub fn read_kept_files(rng: &mut Rng, done: &AtomicBool) -> Result<()> {
    while !done.load(Relaxed) {
        let file = rng.choice(KEPT.lock().unwrap().iter()).cloned();
        file.map_or(Ok(()), |file| read(&file))?;
        nap(rng, 40);
    }
    KEPT.lock().unwrap().clear();
    Ok(())
}
