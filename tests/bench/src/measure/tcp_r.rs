// SPDX-License-Identifier: GPL-2.0

//! Tables 2 and 3 of the TCP-R paper, on its network: 10 Mbit/s, and one hop.

use crate::rig::network::{A, B};
use crate::rig::tap::Tap;
use crate::rig::{clock, Contender, Direction, Listener, Network, Pair, Transfer};
use crate::run::Run;
use anyhow::{Context, Result};

const LINK: &str = "rate 10mbit";

/// Curve 0 stands for TCP-R's "primary" form, and P-256 for the authenticated one.
const VARIANTS: [(&str, Contender, u32); 3] = [
    ("tcp", Contender::Tcp, 2),
    ("curve 0", Contender::Migrate, 0),
    ("curve 2", Contender::Migrate, 2),
];

/// An active open is the call to `connect()`. A passive one runs from the arrival of the SYN
/// until `accept()` returns.
fn setup(run: &mut Run, network: &Network) -> Result<()> {
    let tap = Tap::new(&network.server)?;
    for _ in 0..9 {
        for (name, contender, curve) in VARIANTS {
            network.prepare(contender)?;
            network.use_curve(curve)?;
            let listener = Listener::new(network, contender)?;
            let client = network.mobile.inside(|| listener.unconnected())?;
            tap.drain()?;
            let start = clock::now();
            client.connect(listener.address())?;
            let connected = clock::now();
            let server = listener.accept()?;
            let accepted = clock::now();
            let syn = tap.drain()?.into_iter().find(|s| s.syn).context("no SYN")?;
            run.record("active open", name, "", (connected - start) * 1e3);
            run.record("passive open", name, "", (accepted - syn.time) * 1e3);
            Pair { client, server }.abort()?;
            clock::sleep(0.5);
        }
    }
    Ok(())
}

fn reconnection(run: &mut Run, network: &Network) -> Result<()> {
    for round in 0..2 {
        for (name, contender, curve) in VARIANTS {
            network.lose(B)?;
            network.gain(A)?;
            network.shape(A, LINK)?;
            network.use_curve(curve)?;
            let mut transfer = Transfer::start(network, contender, Direction::Download)?;
            clock::sleep(0.1 + 0.037 * f64::from(round));
            network.cut(A)?;
            clock::sleep(2.0);
            network.gain(B)?;
            let base = transfer.meter.length_at(f64::INFINITY);
            let request = clock::now();
            transfer.recover(B.address)?;
            let first = transfer.meter.reached(base + 1, 60.0)?;
            run.record("reconnection", name, "", (first - request) * 1e3);
            transfer.finish()?;
        }
    }
    Ok(())
}

pub fn measure(run: &mut Run) -> Result<()> {
    let network = Network::new()?;
    network.set_links("gso_max_segs 1")?;
    for path in [A, B] {
        network.shape(path, LINK)?;
    }
    setup(run, &network)?;
    reconnection(run, &network)
}
