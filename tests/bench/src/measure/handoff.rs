// SPDX-License-Identifier: GPL-2.0

//! How long a move interrupts a transfer that fills the link.

use crate::rig::network::{A, B};
use crate::rig::tap::Tap;
use crate::rig::{clock, Contender, Direction, Meter, Network, Transfer};
use crate::run::Run;
use anyhow::Result;

const RTT: f64 = 0.1;
const MIB: usize = 1 << 20;
const CONTENDERS: [Contender; 5] = [
    Contender::Tcp,
    Contender::Mptcp,
    Contender::MptcpCareful,
    Contender::Quic,
    Contender::Migrate,
];

/// Seconds after which a transfer counts as dead.
const PATIENCE: f64 = 120.0;

/// The most runs for a contender. Plain TCP's do not differ.
fn rounds(contender: Contender) -> usize {
    match contender {
        Contender::Tcp => 1,
        Contender::Migrate => usize::MAX,
        _ => 2,
    }
}

struct Course {
    network: Network,
    link: &'static str,
    runs: usize,
}

impl Course {
    fn new(run: &Run) -> Result<Self> {
        let network = Network::new()?;
        // In real time, an emulated CPU cannot fill the faster link.
        let (link, runs) = match (run.icount, run.quick) {
            (true, false) => ("delay 50ms rate 20mbit", 3),
            (true, true) => ("delay 50ms rate 20mbit", 1),
            (false, false) => ("delay 50ms rate 2mbit", 2),
            (false, true) => ("delay 50ms rate 2mbit", 1),
        };
        Ok(Self {
            network,
            link,
            runs,
        })
    }

    /// Returns once the transfer is up to speed. Each round takes another time over it, so that
    /// the move meets the contender's timers and windows in another state.
    fn start(
        &self,
        contender: Contender,
        direction: Direction,
        round: usize,
    ) -> Result<Transfer<'_>> {
        self.network.lose(B)?;
        self.network.gain(A)?;
        for path in [A, B] {
            self.network.shape(path, self.link)?;
        }
        let transfer = Transfer::start(&self.network, contender, direction)?;
        clock::sleep(1.0 + 0.137 * round as f64);
        Ok(transfer)
    }

    /// Watches the sender, if the run wants a trace.
    fn tap(&self, run: &Run, direction: Direction) -> Result<Option<Tap>> {
        let sender = match direction {
            Direction::Download => &self.network.server,
            Direction::Upload => &self.network.mobile,
        };
        run.trace.then(|| Tap::new(sender)).transpose()
    }
}

/// Keeps a coarse curve of the bytes delivered around a move, for a plot.
fn record_progress(run: &mut Run, meter: &Meter, name: &str, case: &str, request: f64) {
    let base = meter.length_at(request) as f64;
    for step in 0..=120 {
        let time = f64::from(step) / 100.0;
        let kib = (meter.length_at(request + time) as f64 - base) / 1024.0;
        run.record("curve time", name, case, time);
        run.record("curve KiB", name, case, kib.round());
    }
}

fn lost(run: &mut Run, direction: Direction) -> Result<()> {
    let course = Course::new(run)?;
    let network = &course.network;
    let absences: &[u32] = match (run.icount, run.quick) {
        (true, false) => &[0, 2, 10, 60],
        (true, true) => &[0, 10],
        (false, _) => &[0],
    };
    for (&away, round) in absences
        .iter()
        .flat_map(|away| (0..course.runs).map(move |round| (away, round)))
    {
        for contender in run.among(&CONTENDERS) {
            if round >= rounds(contender) {
                continue;
            }
            let (name, case) = (contender.name(), away.to_string());
            let mut transfer = course.start(contender, direction, round)?;
            let tap = course.tap(run, direction)?;
            network.cut(A)?;
            transfer.notice_loss()?;
            clock::sleep(away.into());
            network.gain(B)?;

            let request = clock::now();
            transfer.recover(B.address)?;
            // Nothing can cross the new path yet, so this much came over the old one.
            let old = request + 0.4 * RTT;
            clock::sleep(old - clock::now());
            let base = transfer.meter.length_at(old);
            let first = transfer.meter.reached(base + 1, PATIENCE)?;
            run.record("first byte", name, &case, (first - request) / RTT);
            if run.icount {
                let more = transfer.meter.reached(base + MIB, PATIENCE)?;
                run.record("1 MiB", name, &case, (more - request) / RTT);
            } else {
                clock::sleep(2.0 * RTT);
            }
            if run.icount && (away, round) == (2, 0) {
                clock::sleep(request + 1.2 - clock::now());
                record_progress(run, &transfer.meter, name, &case, request);
            }
            if let Some(tap) = tap {
                println!("--- {name}, {} after {away} s away", direction.name());
                tap.print(request)?;
            }
            transfer.finish()?;
        }
    }
    Ok(())
}

pub fn download(run: &mut Run) -> Result<()> {
    lost(run, Direction::Download)
}

pub fn upload(run: &mut Run) -> Result<()> {
    lost(run, Direction::Upload)
}

pub fn planned(run: &mut Run) -> Result<()> {
    const WATCH: f64 = 1.0;
    let course = Course::new(run)?;
    let runs = if run.icount { course.runs } else { 1 };
    for direction in [Direction::Download, Direction::Upload] {
        for round in 0..runs {
            for contender in run.among(&CONTENDERS) {
                // With both paths up, nothing is lost for MPTCP to be careful about.
                if contender == Contender::MptcpCareful || round >= rounds(contender) {
                    continue;
                }
                let (name, case) = (contender.name(), direction.name());
                let transfer = course.start(contender, direction, round)?;
                let tap = course.tap(run, direction)?;
                course.network.gain(B)?;
                let before = transfer.retransmissions()?;

                let request = clock::now();
                transfer.switch()?;
                clock::sleep(request + WATCH - clock::now());
                let meter = &transfer.meter;
                let gap = meter.longest_gap(request, request + WATCH);
                let bytes = meter.length_at(request + WATCH) - meter.length_at(request);
                run.record("gap", name, case, gap / RTT);
                run.record(
                    "retransmissions",
                    name,
                    case,
                    transfer.retransmissions()? - before,
                );
                run.record("Mbit/s", name, case, bytes as f64 * 8e-6 / WATCH);
                if let Some(tap) = tap {
                    println!("--- {name}, planned move of a {case}");
                    tap.print(request)?;
                }
                transfer.finish()?;
            }
        }
    }
    Ok(())
}
