// SPDX-License-Identifier: GPL-2.0

//! Figures 6 and 7 of Snoeren and Balakrishnan, "An End-to-End Approach to Host Mobility".

use crate::rig::network::{A, B, SERVER};
use crate::rig::tap::Tap;
use crate::rig::{clock, Contender, Direction, Network, Transfer};
use crate::run::Run;
use anyhow::{Context, Result};

/// The paper gives neither. With these, the SYN/ACK queues for about its 1.9 s.
const MTU: u32 = 576;
const WINDOW: u32 = 4500;

struct Figure {
    name: &'static str,
    /// Seconds from the start of the transfer.
    move_at: f64,
    losses_at: Option<f64>,
    /// In the paper's traces, the SYN/ACK waits behind what was sent to the old address.
    one_queue: bool,
}

fn repeat(run: &mut Run, figure: &Figure) -> Result<()> {
    let network = Network::new()?;
    network.set_links(&format!("mtu {MTU} gso_max_segs 1"))?;
    for path in [A, B] {
        network.shape(path, "delay 50ms rate 19200bit")?;
    }
    let (path, address) = match figure.one_queue {
        true => (A, A.neighbour(3)),
        false => (B, B.address),
    };
    let route = |link| format!("route replace {SERVER} dev {link} window {WINDOW}");
    network.mobile.ip(&format!(
        "rule del table 1\nrule del table 2\n{}",
        route(A.link)
    ))?;

    let tap = Tap::new(&network.server)?;
    let start = clock::now();
    let mut transfer = Transfer::start(&network, Contender::Migrate, Direction::Download)?;
    if let Some(time) = figure.losses_at {
        clock::sleep(start + time - clock::now());
        network
            .router(A)
            .ip(&format!("route add blackhole {}", A.address))?;
        clock::sleep(0.5);
        network
            .router(A)
            .ip(&format!("route del blackhole {}", A.address))?;
    }
    clock::sleep(start + figure.move_at - clock::now());
    network.lose(A)?;
    let link = path.link;
    network.mobile.ip(&format!(
        "address add {address}/24 dev {link}\n{}",
        route(link)
    ))?;
    let request = clock::now();
    transfer.recover(address)?;
    clock::sleep(8.0);

    let segments = tap.drain()?;
    let first = segments
        .iter()
        .find(|s| s.from == SERVER)
        .context("no SYN/ACK")?;
    let mut record = |metric, value| run.record(metric, "migrate", figure.name, value);
    for segment in segments.iter().filter(|s| s.time > request - 5.0) {
        let (time, number, offset) = match (segment.from == SERVER, segment.payload) {
            _ if segment.syn => continue,
            (true, 0) => continue,
            (true, _) => ("data time", "data offset", segment.sequence),
            (false, _) => ("ack time", "ack offset", segment.acknowledgement),
        };
        record(time, segment.time - start);
        record(number, offset.wrapping_sub(first.sequence).into());
    }
    let answered = segments.iter().find(|s| s.from == address && !s.syn);
    let restart = segments.iter().find(|s| s.to == address && s.payload > 0);
    let deliveries = transfer.meter.deliveries();
    let delivery = deliveries.iter().find(|&&(time, _)| time > request + 0.01);
    record("move", request - start);
    record("answered", answered.context("no Response")?.time - request);
    record("restart", restart.context("no restart")?.time - request);
    record("first byte", delivery.context("no delivery")?.0 - request);
    transfer.finish()
}

pub fn measure(run: &mut Run) -> Result<()> {
    [
        ("6", 4.9, None, true),
        ("7", 27.1, Some(24.9), true),
        ("6, two queues", 4.9, None, false),
        ("7, two queues", 27.1, Some(24.9), false),
    ]
    .into_iter()
    .try_for_each(|(name, move_at, losses_at, one_queue)| {
        let figure = Figure {
            name,
            move_at,
            losses_at,
            one_queue,
        };
        repeat(run, &figure)
    })
}
