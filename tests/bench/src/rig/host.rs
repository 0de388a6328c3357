// SPDX-License-Identifier: GPL-2.0

//! A network namespace, and the programs that configure it.

use anyhow::{ensure, Context, Result};
use migrate_netns::Namespace;
use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::ops::Deref;
use std::process::{Child, ChildStdout, Command, Stdio};

/// A running `ip -batch` or `tc -batch`. Starting one for each command would take longer than
/// some of the moves that are measured.
struct Batch {
    child: Child,
    output: BufReader<ChildStdout>,
    /// A command that prints one line, to show that those before it are done.
    marker: &'static str,
}

impl Batch {
    fn start(program: &str, marker: &'static str) -> Result<Self> {
        let mut child = Command::new("stdbuf")
            .arg("-oL")
            .args(program.split(' '))
            .args(["-batch", "-"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot start {program}"))?;
        let output = BufReader::new(child.stdout.take().context("no pipe")?);
        Ok(Self {
            child,
            output,
            marker,
        })
    }

    fn run(&mut self, commands: &str) -> Result<()> {
        let input = self.child.stdin.as_mut().context("no pipe")?;
        input.write_all(format!("{commands}\n{}\n", self.marker).as_bytes())?;
        let answered = self.output.read_line(&mut String::new())? > 0;
        ensure!(answered, "failed: {commands}");
        Ok(())
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.child.wait();
    }
}

pub struct Host {
    ip: RefCell<Batch>,
    tc: RefCell<Option<Batch>>,
    namespace: Namespace,
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Host {
    pub fn new() -> Result<Self> {
        let namespace = Namespace::new()?;
        let ip = namespace.inside(|| Batch::start("ip -oneline", "link show dev lo"))?;
        let host = Self {
            ip: ip.into(),
            tc: None.into(),
            namespace,
        };
        host.sysctl("ipv6/conf/default/disable_ipv6", 1)?;
        // No connection learns from an earlier one.
        host.sysctl("ipv4/tcp_no_metrics_save", 1)?;
        host.ip("link set dev lo up")?;
        Ok(host)
    }

    /// Runs commands, one on each line.
    pub fn ip(&self, commands: &str) -> Result<()> {
        self.ip.borrow_mut().run(commands)
    }

    pub fn tc(&self, commands: &str) -> Result<()> {
        let mut slot = self.tc.borrow_mut();
        let batch = match slot.take() {
            Some(batch) => batch,
            None => self.inside(|| Batch::start("tc", "qdisc show dev lo"))?,
        };
        slot.insert(batch).run(commands)
    }

    pub fn ethtool(&self, arguments: &str) -> Result<()> {
        let mut command = Command::new("ethtool");
        let output = self.inside(|| Ok(command.args(arguments.split(' ')).output()?))?;
        ensure!(output.status.success(), "ethtool {arguments}: {output:?}");
        Ok(())
    }

    /// A counter, named as `nstat` does.
    pub fn counter(&self, name: &str) -> Result<f64> {
        let group = name.find("Ext").map_or("Tcp", |at| &name[..at + 3]);
        let found = self
            .counters(group)?
            .into_iter()
            .find(|(has, _)| has == name);
        Ok(found.with_context(|| format!("no counter {name}"))?.1 as f64)
    }
}
