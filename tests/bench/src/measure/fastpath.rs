// SPDX-License-Identifier: GPL-2.0

//! Whether a bulk transfer keeps TCP's fast paths.

use crate::rig::network::{A, B, SERVER};
use crate::rig::tap::{Segment, Tap};
use crate::rig::{clock, Contender, Listener, Network, Pair};
use crate::run::Run;
use anyhow::Result;
use tcp_migrate::Migrate;

const CHUNKS: usize = 50;

fn observe(run: &mut Run, network: &Network, pair: &Pair, name: &str) -> Result<()> {
    let mut buffer = vec![1; 48 << 10];
    let mut transfer = || (0..CHUNKS).try_for_each(|_| pair.carry(&mut buffer));
    pair.client.set_tcp_nodelay(true)?;
    // No header is predicted while the receiver's window still grows.
    (0..8).try_for_each(|_| transfer())?;

    let predicted_acks = || network.mobile.counter("TcpExtTCPHPAcks");
    let before = predicted_acks()?;
    let (sender, receiver) = (Tap::new(&network.mobile)?, Tap::new(&network.server)?);
    transfer()?;
    let (sent, acks): (Vec<_>, Vec<_>) = sender.drain()?.into_iter().partition(|s| s.to == SERVER);
    let mut received = receiver.drain()?;
    received.retain(|segment| segment.to == SERVER);

    let mean =
        |all: &[Segment]| all.iter().map(|s| s.payload).sum::<usize>() as f64 / all.len() as f64;
    let ours = sent.iter().chain(&acks).filter(|s| s.has_our_option());
    for (metric, value) in [
        ("our options", ours.count() as f64),
        (
            "predicted acks",
            (predicted_acks()? - before) / acks.len() as f64,
        ),
        ("GSO bytes", mean(&sent)),
        ("GRO bytes", mean(&received)),
    ] {
        run.record(metric, name, "", value);
    }
    Ok(())
}

pub fn measure(run: &mut Run) -> Result<()> {
    let network = Network::new()?;
    network.gain(B)?;
    // The routers cut what they forward to the MTU, and the server's GRO joins it again.
    for path in [A, B] {
        network.router(path).ethtool("-K server tso off gso off")?;
        network
            .server
            .ethtool(&format!("-K {} gro on", path.link))?;
    }
    for contender in run.among(&[Contender::Tcp, Contender::Mptcp, Contender::Migrate]) {
        network.prepare(contender)?;
        let listener = Listener::new(&network, contender)?;
        let pair = listener.pairs(&network.mobile, 1)?.remove(0);
        clock::sleep(0.1);
        observe(run, &network, &pair, contender.name())?;
        if contender == Contender::Migrate {
            let moved = listener.pairs(&network.mobile, 1)?.remove(0);
            moved.client.migrate_to(B.address.into())?;
            moved.round_trip()?;
            clock::sleep(0.1);
            observe(run, &network, &moved, "moved")?;
            moved.abort()?;
        }
        pair.abort()?;
    }
    Ok(())
}
