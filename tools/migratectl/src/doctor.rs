// SPDX-License-Identifier: GPL-2.0

//! `migratectl doctor`: what stands in the way of migration, and what to do about it.

use crate::selection::{Selected, Selection};
use crate::Output;
use migrate_host::network::Network;
use migrate_host::report::Report;
use migrate_host::routes::Routes;
use migrate_host::text::{listed, printable};
use migrate_host::{diagnosis, sysctl};
use serde_json::{json, Value};
use std::io::{self, ErrorKind};
use tcp_migrate::{explain, Addresses, Connection, Migrate, PlainCause, State};

const OK: &str = "ok";
/// A note is worth knowing, but does not keep anything from migrating.
const NOTE: &str = "note";
const PROBLEM: &str = "problem";

const POINT: &str =
    "if the peer has moved: migratectl point ADDRESS, or give migrated its peer_name";

struct Finding {
    level: &'static str,
    subject: String,
    text: String,
    advice: Option<String>,
}

impl Finding {
    fn lines(&self) -> String {
        let advice = self
            .advice
            .iter()
            .map(|advice| format!("{:9}to do: {advice}\n", ""));
        format!("{:9}{}: {}\n", self.level, self.subject, self.text) + &advice.collect::<String>()
    }

    fn object(&self) -> Value {
        json!({
            "level": self.level,
            "subject": self.subject,
            "finding": self.text,
            "advice": self.advice,
        })
    }
}

struct Doctor {
    findings: Vec<Finding>,
    /// What is being examined.
    subject: String,
    report: Option<Report>,
}

impl Doctor {
    fn say(&mut self, level: &'static str, text: impl AsRef<str>, advice: Option<&str>) {
        let (subject, text) = (self.subject.clone(), printable(text.as_ref()));
        self.findings.push(Finding {
            level,
            subject,
            text,
            advice: advice.map(printable),
        });
    }

    fn settings(&mut self) {
        let get = |name: &str| sysctl::get(&format!("migrate/{name}"));
        match get("enabled") {
            Some(0) => self.say(
                PROBLEM,
                "migration is off",
                Some("sysctl net.migrate.enabled=2"),
            ),
            Some(1) => self.say(
                NOTE,
                "only sockets that opt in can migrate",
                Some("sysctl net.migrate.enabled=2"),
            ),
            _ => self.say(
                OK,
                "the module is loaded, and new connections offer migration",
                None,
            ),
        }
        let default_curve = Some("sysctl net.migrate.curve=2");
        match (get("curve"), get("allow_insecure")) {
            (Some(0), Some(0)) => {
                self.say(PROBLEM, "curve 0 is chosen but not allowed", default_curve)
            }
            (Some(0), _) => self.say(
                NOTE,
                "with curve 0, an eavesdropper can take a connection over",
                default_curve,
            ),
            (Some(1), _) if sysctl::get("ipv4/tcp_timestamps") == Some(0) => {
                self.say(PROBLEM, PlainCause::NoTimestamps.to_string(), default_curve)
            }
            _ => {}
        }
        if get("wait_timeout") == Some(0) {
            self.say(
                NOTE,
                "connections do not wait for a peer that is away",
                Some("sysctl net.migrate.wait_timeout=240"),
            );
        }
    }

    fn daemon(&mut self) {
        let Some(Report {
            pid, dns, redirect, ..
        }) = self.report.clone()
        else {
            return self.say(
                NOTE,
                "migrated is not running, so connections move only by hand",
                Some("systemctl enable --now migrated"),
            );
        };
        self.say(OK, format!("migrated is running as process {pid}"), None);
        match dns {
            Some(Ok(text)) => self.say(OK, format!("dns: {text}"), None),
            Some(Err(text)) => self.say(
                PROBLEM,
                format!("dns: {text}"),
                Some("check the name server, and [dns] in the configuration"),
            ),
            None => {}
        }
        match redirect {
            Some(Ok(text)) => self.say(OK, format!("last redirect: {text}"), None),
            Some(Err(text)) => self.say(
                NOTE,
                format!("last redirect: {text}"),
                Some(
                    "check migrate-redirect on that network, and [[redirect]] in the configuration",
                ),
            ),
            None => {}
        }
    }

    fn lists(&mut self, addresses: &Addresses) {
        if !addresses.announced.is_empty() {
            self.say(
                OK,
                format!("it has announced {}", listed(&addresses.announced)),
                None,
            );
        }
        match addresses.peer[..] {
            [] => self.say(
                NOTE,
                "the peer has announced no other address, so if both ends move at once they can lose each other",
                Some("run migrated on the peer, or see peer_name and [[redirect]] in migrated.toml(5)"),
            ),
            _ => self.say(OK, format!("the peer is also at {}", listed(&addresses.peer)), None),
        }
    }

    /// Reports why a connection is plain TCP. That takes a copy of its descriptor, which gives the
    /// socket our `net_cls` and `net_prio` classes, so it is done only for selected connections.
    fn plain(&mut self, selected: &Selected) {
        let status = selected
            .processes
            .iter()
            .find_map(|process| process.socket().ok()?.migration_status().ok());
        match status.map(|status| status.state) {
            Some(State::Plain(cause)) => {
                self.say(PROBLEM, format!("plain TCP: {cause}"), Some(cause.advice()))
            }
            _ => self.say(
                PROBLEM,
                "plain TCP, and the cause is in a socket that is out of reach",
                Some("run as root, or see the Fallback lines of: migratectl counters"),
            ),
        }
    }

    /// Unless it was `asked` about, a connection is mentioned only if something is wrong with it.
    fn connection(
        &mut self,
        selected: &Selected,
        asked: bool,
        network: &Network,
        routes: &mut Routes,
    ) {
        let (socket, before) = (&selected.socket, self.findings.len());
        let (local, peer) = (socket.name.local.ip(), socket.name.remote.ip());
        self.subject = match selected.processes.first() {
            Some(process) => format!("{} ({})", socket.name, process.name),
            None => socket.name.to_string(),
        };
        let read = |connection: Connection| Ok((connection.status()?, connection.addresses()?));
        let (status, addresses) = match Connection::open(&socket.name).and_then(read) {
            Ok(found) => found,
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                return self.say(PROBLEM, explain(&error), Some("see what it is waiting for"))
            }
            Err(_) if asked => return self.plain(selected),
            Err(_) if routes.is_local(peer) => return,
            Err(_) => {
                let advice = format!("for the cause: migratectl doctor '{}'", socket.name);
                return self.say(NOTE, "plain TCP", Some(&advice));
            }
        };

        let report = self.report.as_ref();
        let trouble = report.and_then(|report| report.troubles.get(&socket.cookie).cloned());
        let held = report.is_some_and(|report| report.held.contains(&socket.cookie));
        // The clients of a service address must follow that address, so no move is advised.
        let left_behind = held && report.is_some_and(|it| it.is_service(socket.cookie, local));
        if let Some(reason) = trouble.as_ref().filter(|_| held) {
            self.say(NOTE, format!("migrated: {reason}"), None);
        }
        if let Some(trouble) = trouble.filter(|_| !held) {
            self.say(
                PROBLEM,
                format!("migrated: {trouble}"),
                Some("remove the cause and it moves by itself, or use: migratectl move"),
            );
        } else if !(socket.transparent || left_behind || routes.is_local(local)) {
            self.say(
                PROBLEM,
                format!("{local} is no longer this host's"),
                Some(&format!("migratectl move auto '{}'", socket.name)),
            );
        }
        match status.state {
            State::Negotiating => self.say(
                NOTE,
                "the keys are still being exchanged",
                Some("ask again in a moment"),
            ),
            State::Waiting => self.say(
                PROBLEM,
                "the peer is unreachable",
                Some(&format!(
                    "wait for it to return, or move to an address that reaches it; {POINT}"
                )),
            ),
            State::Paused => self.say(NOTE, "it is paused", Some("migratectl resume")),
            _ => {}
        }
        if let Err(error) = status.result() {
            self.say(
                NOTE,
                format!("its last move failed: {}", explain(&error)),
                Some(POINT).filter(|_| {
                    matches!(
                        error.kind(),
                        ErrorKind::TimedOut | ErrorKind::ConnectionRefused
                    )
                }),
            );
        }
        if asked {
            self.lists(&addresses);
        }
        if asked || status.last_error.is_some() {
            for (address, _) in network
                .usable_in(local.is_ipv4())
                .filter(|(_, link)| !link.loopback)
            {
                if let Some(filter) = diagnosis::reverse_path(network, routes, address.ip, peer) {
                    self.say(
                        NOTE,
                        format!("it cannot use {}: {filter}", address.ip),
                        None,
                    );
                }
            }
        }
        if asked
            && self.findings[before..]
                .iter()
                .all(|finding| finding.level != PROBLEM)
        {
            self.say(OK, "it can migrate", None);
        }
    }

    fn examine(&mut self, selection: &Selection) -> io::Result<()> {
        if !tcp_migrate::is_available() {
            let advice =
                "modprobe tcp_migrate; if there is none, boot a kernel that has CONFIG_TCP_MIGRATE";
            self.say(
                PROBLEM,
                "the tcp_migrate module is not loaded",
                Some(advice),
            );
            return Ok(());
        }
        self.settings();
        self.daemon();
        let (network, mut routes) = (Network::read()?, Routes::open()?);
        let all = selection.find(|_| Some(()))?;
        let asked = !selection.is_everything();
        if asked && all.is_empty() {
            return Err(io::Error::other("no connection matches"));
        }
        if network.usable().next().is_none() {
            self.say(
                PROBLEM,
                "no link that works has an address",
                Some("join a network"),
            );
        }
        for (selected, ()) in &all {
            self.connection(selected, asked, &network, &mut routes);
        }
        Ok(())
    }
}

pub fn run(selection: &Selection) -> io::Result<Output> {
    let mut doctor = Doctor {
        findings: Vec::new(),
        subject: "host".into(),
        report: Report::current(),
    };
    doctor.examine(selection)?;
    let findings = &doctor.findings;
    Ok(Output {
        text: findings.iter().map(Finding::lines).collect(),
        json: findings.iter().map(Finding::object).collect(),
        success: findings.iter().all(|finding| finding.level != PROBLEM),
    })
}
