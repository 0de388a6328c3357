// SPDX-License-Identifier: GPL-2.0

//! The kernel memory that one end of an idle connection holds.

use crate::rig::network::B;
use crate::rig::{clock, mptcp, Contender, Listener, Network, Pair};
use crate::run::Run;
use anyhow::{ensure, Result};
use std::collections::BTreeMap;
use std::fs;
use tcp_migrate::Migrate;

const PAGE: f64 = 4096.0;

/// Sums the numbers that follow `label` at the start of a line.
fn total(text: &str, label: &str) -> f64 {
    let numbers = text.lines().filter_map(|line| {
        let rest = line.trim_start().strip_prefix(label)?;
        rest.split_whitespace().next()?.parse::<f64>().ok()
    });
    numbers.sum()
}

struct Usage {
    /// The bytes of live objects in each slab cache, and those of vmalloc.
    objects: BTreeMap<String, f64>,
    /// The bytes of all pages that are neither free nor a process's or a file's.
    pages: f64,
}

impl Usage {
    fn read() -> Result<Self> {
        // A slab that a CPU holds counts as full until it is given back.
        for cache in fs::read_dir("/sys/kernel/slab")? {
            let cache = cache?;
            if cache.file_type()?.is_dir() {
                fs::write(cache.path().join("shrink"), "1")?;
            }
        }
        let cache = |line: &str| {
            let words: Vec<_> = line.split_whitespace().collect();
            let number = |column: usize| words.get(column)?.parse::<f64>().ok();
            Some((words.first()?.to_string(), number(1)? * number(3)?))
        };
        let slabs = fs::read_to_string("/proc/slabinfo")?;
        let memory = fs::read_to_string("/proc/meminfo")?;
        let bytes = |label| total(&memory, label) * 1024.0;
        let per_cpu = total(&fs::read_to_string("/proc/zoneinfo")?, "count:") * PAGE;
        let mut objects: BTreeMap<_, _> = slabs.lines().filter_map(cache).collect();
        objects.insert("vmalloc".into(), bytes("VmallocUsed:"));
        let others = bytes("MemFree:") + per_cpu + bytes("AnonPages:") + bytes("Cached:");
        Ok(Self {
            objects,
            pages: bytes("MemTotal:") - others,
        })
    }
}

fn contend(run: &mut Run, network: &Network, contender: Contender, count: usize) -> Result<()> {
    let name = contender.name();
    network.prepare(contender)?;
    mptcp::prepare(network)?;
    let listener = Listener::new(network, contender)?;
    // The table of descriptors and these files grow only once, which is no contender's doing.
    drop(Vec::from_iter((0..3 * count).map(|_| fs::File::open("/"))));
    Usage::read()?;
    clock::settle();
    let before = Usage::read()?;
    let mut record = |case| -> Result<()> {
        let (now, ends) = (Usage::read()?, 2.0 * count as f64);
        let growth = now.objects.iter().map(|(cache, bytes)| {
            (
                cache,
                (bytes - before.objects.get(cache).unwrap_or(&0.0)) / ends,
            )
        });
        if run.trace {
            let large = growth.clone().filter(|(_, bytes)| bytes.abs() >= 4.0);
            println!("{name}, {case}: {:.0?}", large.collect::<Vec<_>>());
        }
        run.record("objects", name, case, growth.map(|(_, bytes)| bytes).sum());
        run.record("pages", name, case, (now.pages - before.pages) / ends);
        Ok(())
    };

    let derived = network.counter("MigrateExtKeyDerived")?;
    let pairs = listener.pairs(&network.mobile, count)?;
    // For the delayed acknowledgements, which free the last segments.
    clock::sleep(0.25);
    record("first second")?;
    let early = network.counter("MigrateExtKeyDerived")? - derived;
    ensure!(early == 0.0, "{early} keys were derived before the reading");
    clock::sleep(15.0);
    record("at rest")?;
    pairs.iter().try_for_each(Pair::round_trip)?;
    clock::sleep(0.25);
    record("in use")?;

    match contender {
        Contender::Migrate => pairs
            .iter()
            .try_for_each(|pair| pair.client.migrate_to(B.address.into()))?,
        Contender::Mptcp => {
            mptcp::join(network, count)?;
            mptcp::lose(network)?;
        }
        _ => {}
    }
    clock::sleep(1.0);
    record("just moved")?;
    clock::settle();
    record("moved, at rest")?;
    pairs.into_iter().try_for_each(Pair::abort)
}

pub fn measure(run: &mut Run) -> Result<()> {
    let network = Network::new()?;
    network.gain(B)?;
    let count = if run.quick { 300 } else { 1000 };
    run.among(&[Contender::Tcp, Contender::Mptcp, Contender::Migrate])
        .into_iter()
        .try_for_each(|contender| contend(run, &network, contender, count))
}
