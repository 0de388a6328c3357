// SPDX-License-Identifier: GPL-2.0

//! What a connection pays for a key of its own, and how soon the key is of use.

use crate::rig::network::{A, B};
use crate::rig::{clock, Contender, Listener, Network, Pair};
use crate::run::Run;
use anyhow::{ensure, Result};
use tcp_migrate::{Migrate, State};

/// Fewer than the pool holds, so that no key is shared.
const CONNECTIONS: usize = 10;
const RTT: f64 = 0.1;

/// The instructions from before the connect until all is quiet again, the pool full included.
fn lifetime(network: &Network, contender: Contender, seconds: f64) -> Result<f64> {
    network.prepare(contender)?;
    let listener = Listener::new(network, contender)?;
    let idle = clock::busy()?;
    clock::settle();
    let start = clock::busy()?;
    let pairs = listener.pairs(&network.mobile, CONNECTIONS)?;
    clock::sleep(seconds);
    pairs.into_iter().try_for_each(Pair::close)?;
    clock::settle();
    // Waiting has a small price of its own.
    Ok((clock::busy()? - start - (start - idle)) * 1e9 / CONNECTIONS as f64)
}

/// Connects over shaped links, and returns when `connect()` has.
fn dial(network: &Network) -> Result<(Listener, socket2::Socket)> {
    network.gain(A)?;
    for path in [A, B] {
        network.shape(path, "delay 50ms")?;
    }
    let listener = Listener::new(network, Contender::Migrate)?;
    let client = network.mobile.inside(|| listener.dial())?;
    client.set_linger(Some(std::time::Duration::ZERO))?;
    Ok((listener, client))
}

fn readiness(run: &mut Run, network: &Network) -> Result<()> {
    network.prepare(Contender::Migrate)?;
    network.gain(B)?;

    let (_listener, client) = dial(network)?;
    let start = clock::now();
    let ready = || Ok(client.migration_status()?.state == State::Established);
    ensure!(clock::until(5.0, 0.001, ready)?, "no key was agreed");
    run.record(
        "keys exchanged",
        "migrate",
        "",
        (clock::now() - start) / RTT,
    );

    let (_listener, client) = dial(network)?;
    let start = clock::now();
    client.migrate_to(B.address.into())?;
    run.record("moved at once", "migrate", "", (clock::now() - start) / RTT);

    let mut earliest = f64::INFINITY;
    for tenths in (0..=15).rev() {
        let (_listener, client) = dial(network)?;
        let age = f64::from(tenths) / 10.0;
        clock::sleep(age * RTT);
        network.cut(A)?;
        if client.migrate_to(B.address.into()).is_err() {
            break;
        }
        earliest = age;
    }
    run.record("survives loss", "migrate", "", earliest);
    Ok(())
}

pub fn measure(run: &mut Run) -> Result<()> {
    let network = Network::new()?;
    // The first connections of a network also fill its caches.
    lifetime(&network, Contender::Tcp, 0.0)?;
    for (case, seconds) in [("short", 0.0), ("long", 2.0)] {
        for contender in run.among(&[Contender::Tcp, Contender::Mptcp, Contender::Migrate]) {
            // The kernel's own rare chores fall into some of the samples.
            for _ in 0..5 {
                let spent = lifetime(&network, contender, seconds)?;
                run.record("ns", contender.name(), case, spent);
            }
        }
    }
    ensure!(
        network.counter("MigrateExtKeyShared")? == 0.0,
        "keys were shared"
    );
    readiness(run, &network)
}
