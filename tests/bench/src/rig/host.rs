// SPDX-License-Identifier: GPL-2.0

//! A network namespace.

use anyhow::{ensure, Context, Result};
use nix::sched::{setns, unshare, CloneFlags};
use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::process::{self, Child, ChildStdout, Command, Stdio};

fn current() -> Result<File> {
    Ok(File::open("/proc/thread-self/ns/net")?)
}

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
    namespace: File,
}

impl Host {
    pub fn new() -> Result<Self> {
        let outside = current()?;
        unshare(CloneFlags::CLONE_NEWNET)?;
        let host = Self {
            ip: Batch::start("ip -oneline", "link show dev lo")?.into(),
            tc: None.into(),
            namespace: current()?,
        };
        setns(outside, CloneFlags::CLONE_NEWNET)?;
        host.sysctl("ipv6/conf/default/disable_ipv6", 1)?;
        // No connection learns from an earlier one.
        host.sysctl("ipv4/tcp_no_metrics_save", 1)?;
        host.ip("link set dev lo up")?;
        Ok(host)
    }

    /// How `ip` names it.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.namespace.as_raw_fd())
    }

    pub fn inside<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let outside = current()?;
        setns(&self.namespace, CloneFlags::CLONE_NEWNET)?;
        let result = work();
        setns(outside, CloneFlags::CLONE_NEWNET)?;
        result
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

    pub fn sysctl(&self, name: &str, value: u32) -> Result<()> {
        let path = format!("/proc/sys/net/{name}");
        self.inside(|| fs::write(&path, value.to_string()).context(path))
    }

    /// A counter, named as `nstat` does.
    pub fn counter(&self, name: &str) -> Result<f64> {
        let file = if name.contains("Ext") {
            "netstat"
        } else {
            "snmp"
        };
        let text =
            self.inside(|| Ok(fs::read_to_string(format!("/proc/thread-self/net/{file}"))?))?;
        let lines: Vec<_> = text.lines().collect();
        let value = lines.chunks_exact(2).find_map(|pair| {
            let (group, names) = pair[0].split_once(": ")?;
            let wanted = name.strip_prefix(group)?;
            let column = names.split(' ').position(|name| name == wanted)?;
            pair[1].split(' ').nth(column + 1)?.parse().ok()
        });
        value.with_context(|| format!("no counter {name}"))
    }
}
