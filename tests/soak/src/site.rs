// SPDX-License-Identifier: GPL-2.0

//! Two hosts on a bad link, from their making to their deletion.

use crate::connection::{Connection, Dialer};
use crate::host::{Host, STEADY};
use crate::{machine, meddler, nap, or_exit, spawn, tally, Scale};
use anyhow::Result;
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

/// Each way. The jitter reorders too.
const LINK: &str = "delay 3ms 2ms loss 1% duplicate 1% reorder 5%";
const FIRST_PORT: u16 = 5000;

pub struct Site {
    hosts: [Host; 2],
}

/// A thread that stayed in a namespace would keep it alive.
fn go_home() -> Result<()> {
    migrate_netns::Namespace::initial()?.enter()
}

impl Site {
    pub fn new() -> Result<Self> {
        let hosts = [Host::new(1)?, Host::new(2)?];
        // Different indices make the kernel report the carrier at once.
        let peer = format!("peer name wire index 11 netns {}", hosts[1].path());
        let mut commands = format!("link add name wire index 10 type veth {peer}\n");
        for host in &hosts {
            commands += "link set dev wire up\n";
            commands.extend((0..=STEADY).map(|index| host.change("add", index)));
            host.run("ip", &std::mem::take(&mut commands))?;
            host.run("tc", &format!("qdisc add dev wire root netem {LINK}\n"))?;
        }
        Ok(Self { hosts })
    }

    /// Runs its connections, and is deleted while the last of them move.
    pub fn live(self, rng: &mut Rng, scale: Scale) -> Result<()> {
        let (site, done) = (&self, &AtomicBool::new(false));
        let requests = &AtomicU64::new(scale.requests_per_site);
        let last = thread::scope(|scope| {
            spawn(scope, rng, |rng| meddler::meddle(rng, &site.hosts, done));
            spawn(scope, rng, |rng| site.flap_addresses(rng, done));
            let owners: Vec<_> = (FIRST_PORT..FIRST_PORT + scale.connections)
                .map(|port| spawn(scope, rng, move |rng| site.own(rng, port, requests)))
                .collect();
            let last: Vec<_> = owners.into_iter().flat_map(|owner| owner.join()).collect();
            done.store(true, Relaxed);
            last
        });

        for host in &self.hosts {
            host.collect_counters()?;
            // Closed sockets keep their namespace until they give up.
            host.sysctl("migrate/wait_timeout", 1)?;
            host.sysctl("ipv4/tcp_orphan_retries", 1)?;
        }
        thread::scope(|scope| -> Result<()> {
            if rng.bool() {
                spawn(scope, rng, |_| {
                    site.hosts[0].run("ip", "link del dev wire\n")
                });
            }
            last.into_iter().try_for_each(|last| last.start_move(rng))
        })?;
        tally::add("namespaces deleted", 2);
        go_home()
    }

    /// One connection after another, while requests are left. The last stays open.
    fn own(&self, rng: &mut Rng, port: u16, requests: &AtomicU64) -> Result<Connection<'_>> {
        let dialer = Dialer::new(&self.hosts, port)?;
        let take = |left: u64| left.checked_sub(1);
        loop {
            let mut connection = dialer.connect(rng)?;
            for _ in 0..rng.u32(..30) {
                if requests.fetch_update(Relaxed, Relaxed, take).is_err() {
                    connection.prove_alive(rng)?;
                    return Ok(connection);
                }
                connection.step(rng)?;
            }
            connection.finish(rng)?;
        }
    }

    /// Takes an address from under the connections that use it, and gives it back.
    fn flap_addresses(&self, rng: &mut Rng, done: &AtomicBool) -> Result<()> {
        let mut batches = [self.hosts[0].batch("ip")?, self.hosts[1].batch("ip")?];
        while !done.load(Relaxed) {
            let side = rng.usize(..2);
            for (verb, longest_ms) in [("del", 400), ("add", 3000)] {
                batches[side].send(&self.hosts[side].change(verb, STEADY))?;
                nap(rng, longest_ms);
            }
            tally::count("addresses lost");
        }
        batches.into_iter().try_for_each(|batch| batch.finish())
    }

    /// The module can go only between connections, so these are short, and may be plain TCP.
    pub fn reload_under_traffic(self, rng: &mut Rng, reloads: u32) -> Result<()> {
        let (site, done) = (&self, &AtomicBool::new(false));
        thread::scope(|scope| {
            spawn(scope, rng, |rng| meddler::meddle(rng, &site.hosts, done));
            for port in [FIRST_PORT, FIRST_PORT + 1] {
                spawn(scope, rng, move |rng| site.visit(rng, port, done));
            }
            for _ in 0..reloads {
                nap(rng, 500);
                or_exit(machine::unload());
                nap(rng, 100);
                or_exit(machine::load());
            }
            done.store(true, Relaxed);
        });
        go_home()
    }

    fn visit(&self, rng: &mut Rng, port: u16, done: &AtomicBool) -> Result<()> {
        let dialer = Dialer::new(&self.hosts, port)?;
        while !done.load(Relaxed) {
            let start = Instant::now();
            let mut connection = dialer.connect(rng)?;
            connection.step(rng)?;
            connection.prove_alive(rng)?;
            connection.abort()?;
            nap(rng, (2 * start.elapsed().as_millis() as u64).min(5000));
        }
        Ok(())
    }
}
