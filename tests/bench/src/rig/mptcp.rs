// SPDX-License-Identifier: GPL-2.0

//! Drives MPTCP's in-kernel path manager the way an ideal mobility daemon would.

use super::network::{A, B};
use super::{clock, Network};
use anyhow::{ensure, Result};

/// Starts afresh, with A as the only endpoint.
pub fn prepare(network: &Network) -> Result<()> {
    for host in network.ends() {
        // Give a silent subflow up at once, and wait long for a new one.
        host.sysctl("mptcp/stale_loss_cnt", 1)?;
        host.sysctl("mptcp/close_timeout", 240)?;
        host.ip("mptcp endpoint flush\nmptcp limits set subflows 4 add_addr_accepted 0")?;
    }
    let address = A.address;
    network
        .mobile
        .ip(&format!("mptcp endpoint add {address} id 1 subflow"))
}

/// Closes the subflows on A, which frees what they had not delivered for another subflow.
pub fn lose(network: &Network) -> Result<()> {
    network.mobile.ip("mptcp endpoint delete id 1")
}

/// Opens a subflow from B for each of `count` connections, and waits until the server has them.
pub fn join(network: &Network, count: usize) -> Result<()> {
    add_subflows(network, count, "subflow")
}

/// Opens one that stays idle while the old one lives, and waits until both ends have it.
pub fn join_as_backup(network: &Network) -> Result<()> {
    let start = clock::now();
    add_subflows(network, 1, "subflow backup")?;
    // That took three trips, and the fourth is on its way.
    clock::sleep((clock::now() - start) / 3.0);
    Ok(())
}

fn add_subflows(network: &Network, count: usize, flags: &str) -> Result<()> {
    let joins = || network.server.counter("MPTcpExtMPJoinAckRx");
    let before = joins()?;
    let address = B.address;
    network
        .mobile
        .ip(&format!("mptcp endpoint add {address} id 2 {flags}"))?;
    let interval = if count == 1 { 0.004 } else { 0.1 };
    let joined = clock::until(120.0, interval, || Ok(joins()? - before >= count as f64))?;
    ensure!(joined, "only {} MPTCP subflows joined", joins()? - before);
    Ok(())
}

/// Sends REMOVE_ADDR for A on the first segment that can leave, so that the server does not wait
/// for a time-out.
pub fn withdraw(network: &Network) -> Result<()> {
    let address = A.address;
    network
        .mobile
        .ip(&format!("mptcp endpoint delete id 0 {address}"))
}

/// Has both ends prefer the new subflow, while the old one delivers what it holds.
pub fn demote(network: &Network) -> Result<()> {
    network.mobile.ip("mptcp endpoint change id 1 backup")
}
