// SPDX-License-Identifier: GPL-2.0

//! Many connections lose their address, and all move at once.

use crate::rig::network::{A, B};
use crate::rig::{clock, mptcp, Contender, Listener, Network, Pair};
use crate::run::Run;
use anyhow::Result;
use socket2::Socket;
use std::io::{Read, Write};
use std::time::Duration;
use tcp_migrate::Migrate;

/// Each connection sends its own number one way. Returns those on which it arrived.
fn pass(pairs: Vec<&Pair>, ends: fn(&Pair) -> [&Socket; 2]) -> Vec<&Pair> {
    let sent: Vec<_> = (0u32..)
        .zip(pairs)
        .filter(|(number, pair)| ends(pair)[0].write_all(&number.to_be_bytes()).is_ok())
        .collect();
    let deadline = clock::now() + 60.0;
    let arrived = |&(number, pair): &(u32, &Pair)| {
        let (mut socket, mut found) = (ends(pair)[1], [0; 4]);
        let patience = Duration::from_secs_f64((deadline - clock::now()).max(1e-3));
        socket.set_read_timeout(Some(patience)).is_ok()
            && socket.read_exact(&mut found).is_ok()
            && found == number.to_be_bytes()
    };
    let survivors = sent.into_iter().filter(arrived);
    survivors.map(|(_, pair)| pair).collect()
}

/// Plain TCP can only open as many new connections.
fn reconnect(network: &Network, listener: &Listener, count: usize) -> Result<Vec<Pair>> {
    let dial = || -> Result<Socket> {
        let client = listener.unconnected()?;
        client.set_nonblocking(true)?;
        // It is in progress; `pass` finds out whether it worked.
        let _ = client.connect(listener.address());
        client.set_nonblocking(false)?;
        Ok(client)
    };
    let clients: Result<Vec<_>> = network
        .mobile
        .inside(|| (0..count).map(|_| dial()).collect());
    let accept = |client| {
        let server = listener.accept()?;
        Ok(Pair { client, server })
    };
    clients?.into_iter().map(accept).collect()
}

fn contend(run: &mut Run, contender: Contender, count: usize) -> Result<()> {
    let network = Network::new()?;
    network.prepare(contender)?;
    mptcp::prepare(&network)?;
    // A move is the same work on every curve, and deriving real keys would take minutes.
    network.use_curve(0)?;
    network.shape(B, "delay 50ms")?;
    let listener = Listener::new(&network, contender)?;
    let mut pairs = listener.pairs(&network.mobile, count)?;
    clock::settle();
    network.lose(A)?;
    network.gain(B)?;

    let (start, busy) = (clock::now(), clock::busy()?);
    match contender {
        Contender::Migrate => {
            for pair in &pairs {
                pair.client.start_migration(B.address.into())?;
            }
            let moved = || Ok(network.mobile.counter("MigrateExtMoveCompleted")? >= count as f64);
            clock::until(30.0, 0.1, moved)?;
        }
        Contender::Mptcp => {
            mptcp::lose(&network)?;
            mptcp::withdraw(&network)?;
            mptcp::join(&network, count)?;
        }
        _ => {
            pairs.drain(..).try_for_each(Pair::abort)?;
            pairs = reconnect(&network, &listener, count)?;
        }
    }
    let elapsed = clock::now() - start;
    // The old paths are forgotten later.
    clock::sleep(20.0);
    let busy = clock::busy()? - busy;

    let up = pass(pairs.iter().collect(), |pair| [&pair.client, &pair.server]);
    let survivors = pass(up, |pair| [&pair.server, &pair.client]).len();
    let (name, case) = (contender.name(), count.to_string());
    run.record("ns", name, &case, busy * 1e9);
    run.record("seconds", name, &case, elapsed);
    run.record("survivors", name, &case, survivors as f64);
    if contender == Contender::Migrate {
        let requests = network.mobile.counter("MigrateExtRequestSent")?;
        run.record("requests", name, &case, requests);
    }
    pairs.into_iter().try_for_each(Pair::abort)
}

pub fn measure(run: &mut Run) -> Result<()> {
    for contender in run.among(&[Contender::Tcp, Contender::Mptcp, Contender::Migrate]) {
        contend(run, contender, 1000)?;
    }
    match run.quick {
        true => Ok(()),
        false => (0..3).try_for_each(|_| contend(run, Contender::Migrate, 10_000)),
    }
}
