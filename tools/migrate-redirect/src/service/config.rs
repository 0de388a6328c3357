// SPDX-License-Identifier: GPL-2.0

//! The configuration file.

use migrate_host::input::{self, Fault};
use migrate_host::selector::Prefix;
use migrate_host::settings::{count, endpoint, file, string, DeValue, Table};
use migrate_host::text::listed;
use migrate_redirect::cache::Limits;
use migrate_redirect::key::Key;
use migrate_redirect::PORT;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

pub struct Config {
    pub listen: Vec<SocketAddr>,
    /// The link on which to answer ARP and neighbour discovery. A router needs none.
    pub interface: Option<String>,
    pub limits: Limits,
    pub hosts: Vec<Host>,
}

/// A key, and the addresses that it may register.
pub struct Host {
    pub key: Key,
    pub addresses: Vec<Prefix>,
}

fn interface(value: &DeValue<'_>) -> Result<String, String> {
    let text = string(value)?;
    let odd = |character: char| character.is_whitespace() || "/:,*".contains(character);
    match (1..=15).contains(&text.len()) && !text.contains(odd) {
        true => Ok(text.into()),
        false => Err(format!("`{text}` is not the name of one interface")),
    }
}

fn read_host(mut table: Table<'_>, directory: &Path, earlier: &[Host]) -> Result<Host, Fault> {
    let key = table.one("key_file", |value| {
        let key = input::load(&file(value, directory)?, Key::parse)?;
        match earlier.iter().any(|host| host.key == key) {
            true => Err("an earlier [[host]] has this key; list all its addresses there".into()),
            false => Ok(key),
        }
    })?;
    let addresses = table.matcher("addresses")?;
    table.finish()?;
    match key {
        Some(key) if !addresses.is_empty() => Ok(Host { key, addresses }),
        _ => Err(table.error("[[host]] needs `key_file` and `addresses`".into())),
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, String> {
        input::load(path, |text| {
            Self::parse(text, path.parent().unwrap_or(path))
        })
    }

    fn parse(text: &str, directory: &Path) -> Result<Self, Fault> {
        let mut table = Table::parse(text)?;
        let listen = table.many("listen", |value| endpoint(value, PORT))?;
        let interface = table.one("interface", interface)?;
        let mut number = |key, usual, most| {
            Ok::<_, Fault>(table.one(key, |value| count(value, most))?.unwrap_or(usual))
        };
        let limits = Limits {
            lifetime: Duration::from_secs(number("lifetime", 10, 60)?.into()),
            entries: number("max_entries", 256, 4096)?,
            rate: number("rate", 100, 10_000)?,
        };
        let mut hosts = Vec::new();
        for host in table.sections("host")? {
            hosts.push(read_host(host, directory, &hosts)?);
        }
        table.finish()?;
        match listen.filter(|listen| !listen.is_empty()) {
            None => Err(table.error("`listen` must give an address of this host".into())),
            Some(_) if hosts.is_empty() => Err(table.error("there is no [[host]]".into())),
            Some(listen) => Ok(Self {
                listen,
                interface,
                limits,
                hosts,
            }),
        }
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "listen: {}", listed(&self.listen))?;
        writeln!(f, "interface: {}", listed(self.interface.as_slice()))?;
        writeln!(f, "lifetime: {:?}", self.limits.lifetime)?;
        writeln!(f, "max_entries: {}", self.limits.entries)?;
        writeln!(f, "rate: {}", self.limits.rate)?;
        for host in &self.hosts {
            writeln!(f, "key {}: {}", host.key, listed(&host.addresses))?;
        }
        Ok(())
    }
}
