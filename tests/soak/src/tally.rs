// SPDX-License-Identifier: GPL-2.0

//! What has happened so far.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};

static COUNTS: Mutex<BTreeMap<String, u64>> = Mutex::new(BTreeMap::new());

fn counts() -> MutexGuard<'static, BTreeMap<String, u64>> {
    COUNTS.lock().unwrap()
}

pub fn add(what: &str, amount: u64) {
    *counts().entry(what.into()).or_default() += amount;
}

pub fn count(what: &str) {
    add(what, 1);
}

/// Moves to another path that the other end's kernel has counted as complete.
pub fn moves() -> u64 {
    counts().get("MigrateExtPeerMoved").copied().unwrap_or(0)
}

pub fn reset() {
    counts().clear();
}

pub fn report() -> String {
    let counts = counts();
    let counted = counts.iter().filter(|(_, count)| **count > 0);
    let lines: Vec<_> = counted
        .map(|(what, count)| format!("{count:12} {what}"))
        .collect();
    lines.join("\n")
}
