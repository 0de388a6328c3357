// SPDX-License-Identifier: GPL-2.0

//! A network namespace with one link and several addresses of each family.

use crate::tally;
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use migrate_netns::Namespace;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;
use std::process::{Child, Command, Stdio};

pub const FILES: &str = "/proc/thread-self/net/migrate";

/// Each host has this many addresses that stay, and after them one that comes and goes.
pub const STEADY: u8 = 3;

pub struct Host {
    namespace: Namespace,
    number: u8,
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Host {
    /// The two hosts of a link have different numbers.
    pub fn new(number: u8) -> Result<Self> {
        let namespace = Namespace::new()?;
        let host = Self { namespace, number };
        host.sysctl("ipv6/conf/default/accept_dad", 0)?;
        Ok(host)
    }

    pub fn address(&self, v6: bool, index: u8) -> IpAddr {
        let last = self.number * 10 + index;
        match v6 {
            false => Ipv4Addr::new(192, 0, 2, last).into(),
            true => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last.into()).into(),
        }
    }

    pub fn steady_address(&self, rng: &mut Rng, v6: bool) -> IpAddr {
        self.address(v6, rng.u8(..STEADY))
    }

    pub fn any_address(&self, rng: &mut Rng, v6: bool) -> IpAddr {
        self.address(v6, rng.u8(..=STEADY))
    }

    /// The `ip` commands that `add` or `del` an address of each family.
    pub fn change(&self, verb: &str, index: u8) -> String {
        let (v4, v6) = (self.address(false, index), self.address(true, index));
        format!("address {verb} {v4}/24 dev wire\naddress {verb} {v6}/64 dev wire\n")
    }

    /// Starts `ip` or `tc`.
    pub fn batch(&self, program: &str) -> Result<Batch> {
        self.enter()?;
        let mut command = Command::new(program);
        command.args(["-batch", "-"]).stdin(Stdio::piped());
        Ok(Batch(command.spawn().context(program.to_owned())?))
    }

    pub fn run(&self, program: &str, commands: &str) -> Result<()> {
        let mut batch = self.batch(program)?;
        batch.send(commands)?;
        batch.finish()
    }

    /// Adds the module's counters to the tally.
    pub fn collect_counters(&self) -> Result<()> {
        for (name, value) in self.counters("MigrateExt")? {
            tally::add(&name, value.try_into()?);
        }
        Ok(())
    }
}

/// A program that takes commands line by line.
pub struct Batch(Child);

impl Batch {
    pub fn send(&mut self, commands: &str) -> Result<()> {
        let input = self.0.stdin.as_mut().context("no input")?;
        Ok(input.write_all(commands.as_bytes())?)
    }

    pub fn finish(mut self) -> Result<()> {
        ensure!(self.0.wait()?.success(), "a command of ip or tc failed");
        Ok(())
    }
}
