// SPDX-License-Identifier: GPL-2.0

//! The configuration file.

use crate::dns::{self, Key};
use crate::input::{self, Fault};
use hickory_proto::rr::Name;
use migrate_host::selector::Selector;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;
use toml::de::{DeTable, DeValue};
use toml::Spanned;

const DEFAULT_PATH: &str = "/etc/migrated.toml";

/// A link's name, with `*` and `?`.
pub type Pattern = wildmatch::WildMatch;

pub struct Config {
    pub prefer: Vec<Pattern>,
    pub never: Vec<Pattern>,
    pub tunnels: Vec<Pattern>,
    pub hold_down: Duration,
    pub carrier_grace: Duration,
    pub leave_tunnel: bool,
    pub skip_dead_routes: bool,
    pub rules: Vec<Rule>,
    pub dns: Option<dns::Settings>,
}

pub struct Rule {
    pub selector: Selector,
    pub prefer: Option<Vec<Pattern>>,
    pub never: Vec<Pattern>,
    pub moves: bool,
    pub leave_tunnel: Option<bool>,
    pub enter_tunnel: bool,
}

type Value<'a> = Spanned<DeValue<'a>>;

/// A table whose keys are taken one by one, so that those left over are unknown.
struct Table<'a> {
    text: &'a str,
    start: usize,
    entries: DeTable<'a>,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    fn fault(&self, at: usize, cause: String) -> Fault {
        (input::line_after(&self.text.as_bytes()[..at]), cause)
    }

    fn take(&mut self, key: &'static str) -> Option<Value<'a>> {
        self.known.push(key);
        self.entries.remove(key)
    }

    fn convert<T>(
        &self,
        key: &str,
        value: &Value<'a>,
        read: impl Fn(&DeValue<'a>) -> Result<T, String>,
    ) -> Result<T, Fault> {
        read(value.get_ref())
            .map_err(|cause| self.fault(value.span().start, format!("{key}: {cause}")))
    }

    fn one<T>(
        &mut self,
        key: &'static str,
        read: impl Fn(&DeValue<'a>) -> Result<T, String>,
    ) -> Result<Option<T>, Fault> {
        self.take(key)
            .map(|value| self.convert(key, &value, read))
            .transpose()
    }

    /// A list, or a single value in place of one.
    fn many<T>(
        &mut self,
        key: &'static str,
        read: impl Fn(&DeValue<'a>) -> Result<T, String>,
    ) -> Result<Option<Vec<T>>, Fault> {
        let Some(value) = self.take(key) else {
            return Ok(None);
        };
        let items = match value.get_ref() {
            DeValue::Array(items) => &items[..],
            _ => std::slice::from_ref(&value),
        };
        items
            .iter()
            .map(|item| self.convert(key, item, &read))
            .collect::<Result<_, _>>()
            .map(Some)
    }

    /// An empty list would match everything, which is the opposite of what it says.
    fn matcher<T: std::str::FromStr<Err = String>>(
        &mut self,
        key: &'static str,
    ) -> Result<Vec<T>, Fault> {
        match self.many(key, |value| word(value)?.parse())? {
            Some(list) if list.is_empty() => {
                Err(self.fault(self.start, format!("{key}: the list is empty")))
            }
            list => Ok(list.unwrap_or_default()),
        }
    }

    fn nested(&self, value: &Value<'a>, form: &str) -> Result<Self, Fault> {
        let start = value.span().start;
        match value.get_ref() {
            DeValue::Table(entries) => Ok(Self {
                text: self.text,
                start,
                entries: entries.clone(),
                known: Vec::new(),
            }),
            _ => Err(self.fault(
                start,
                format!("write this as a section that starts with {form}"),
            )),
        }
    }

    fn finish(&self) -> Result<(), Fault> {
        match self.entries.keys().min_by_key(|key| key.span().start) {
            Some(key) => {
                let cause = format!(
                    "unknown setting `{}`; here there are {}",
                    key.get_ref(),
                    self.known.join(", ")
                );
                Err(self.fault(key.span().start, cause))
            }
            None => Ok(()),
        }
    }
}

fn string<'a>(value: &'a DeValue<'_>) -> Result<&'a str, String> {
    value
        .as_str()
        .ok_or_else(|| format!("expected text in quotes, found {}", value.type_str()))
}

/// A string or a number, as text.
fn word(value: &DeValue<'_>) -> Result<String, String> {
    match value {
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|error| error.to_string()),
        DeValue::Float(number) => Ok(number.as_str().into()),
        DeValue::String(text) => Ok(text.to_string()),
        _ => Err(format!(
            "expected a number or text in quotes, found {}",
            value.type_str()
        )),
    }
}

fn flag(value: &DeValue<'_>) -> Result<bool, String> {
    value
        .as_bool()
        .ok_or_else(|| "expected true or false, without quotes".into())
}

fn seconds(value: &DeValue<'_>) -> Result<Duration, String> {
    let text = word(value)?;
    let number = text
        .parse()
        .ok()
        .filter(|seconds| (0.0..=3600.0).contains(seconds));
    number
        .map(Duration::from_secs_f64)
        .ok_or_else(|| format!("`{text}` is not a number of seconds from 0 to 3600"))
}

fn pattern(value: &DeValue<'_>) -> Result<Pattern, String> {
    let text = string(value)?;
    let odd = |character: char| character.is_whitespace() || "/:,[".contains(character);
    if text.is_empty() || text.contains(odd) || text.replace('*', "").len() > 15 {
        return Err(format!(
            "`{text}` cannot name an interface; write a list like [\"eth0\", \"wl*\"]"
        ));
    }
    Ok(Pattern::new(text))
}

fn domain(value: &DeValue<'_>) -> Result<Name, String> {
    let text = string(value)?;
    dns::parse_name(text).ok_or_else(|| format!("`{text}` is not a domain name in ASCII"))
}

fn server(value: &DeValue<'_>) -> Result<SocketAddr, String> {
    let text = string(value)?;
    let server = text
        .parse()
        .or_else(|_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53)));
    server
        .ok()
        .filter(|server| server.port() != 0 && !server.ip().is_unspecified())
        .ok_or_else(|| format!("`{text}` is not an address like 192.0.2.53 or [2001:db8::53]:5353"))
}

fn read_rule(mut table: Table<'_>) -> Result<Rule, Fault> {
    let rule = Rule {
        selector: Selector {
            ports: table.matcher("port")?,
            peers: table.matcher("peer")?,
            owners: table.matcher("user")?,
        },
        prefer: table.many("prefer", pattern)?,
        never: table.many("never", pattern)?.unwrap_or_default(),
        moves: table.one("move", flag)?.unwrap_or(true),
        leave_tunnel: table.one("leave_tunnel", flag)?,
        enter_tunnel: table.one("enter_tunnel", flag)?.unwrap_or(false),
    };
    table.finish()?;
    if rule.enter_tunnel && rule.selector.is_empty() {
        let cause =
            "enter_tunnel needs a port, peer or user that leaves out the tunnel's own transport";
        return Err(table.fault(table.start, cause.into()));
    }
    Ok(rule)
}

fn read_dns(mut table: Table<'_>, directory: &Path) -> Result<dns::Settings, Fault> {
    let name = table.one("name", domain)?;
    let zone = table.one("zone", domain)?;
    let servers = table
        .many("server", server)?
        .filter(|servers| !servers.is_empty());
    let key = table.one("key_file", |value| match string(value)? {
        "" => Err("the path is empty".into()),
        path => Key::load(&directory.join(path)),
    })?;
    let interfaces = table.many("interfaces", pattern)?.unwrap_or_default();
    table.finish()?;
    let missing = |key| table.fault(table.start, format!("[dns] needs `{key}`"));
    let name = name.ok_or_else(|| missing("name"))?;
    Ok(dns::Settings {
        zone: zone.unwrap_or_else(|| name.base_name()),
        name,
        servers: servers.ok_or_else(|| missing("server"))?,
        key: key.ok_or_else(|| missing("key_file"))?,
        interfaces,
    })
}

impl Config {
    /// Only the default file may be absent.
    pub fn load(path: Option<&Path>) -> Result<Self, String> {
        let absent = path.is_none() && matches!(Path::new(DEFAULT_PATH).try_exists(), Ok(false));
        let path = path.unwrap_or(Path::new(DEFAULT_PATH));
        let text = if absent {
            String::new()
        } else {
            input::read(path)?
        };
        Self::parse(&text, path.parent().unwrap_or(path))
            .map_err(|fault| input::locate(path, fault))
    }

    /// A syntax error never quotes its line, in case this is the key file by mistake.
    fn parse(text: &str, directory: &Path) -> Result<Self, Fault> {
        let entries = DeTable::parse(text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start.min(text.len()));
            let line = input::line_after(&text.as_bytes()[..at]);
            let pasted = text
                .lines()
                .nth(line - 1)
                .is_some_and(|line| line.contains(['\u{a0}', '“', '”', '‘', '’']));
            let hint = if pasted {
                "; the line has a no-break space or a curly quote"
            } else {
                ""
            };
            (line, format!("{}{hint}", error.message()))
        })?;
        let mut table = Table {
            text,
            start: 0,
            entries: entries.into_inner(),
            known: Vec::new(),
        };
        let mut config = Self {
            prefer: table.many("prefer", pattern)?.unwrap_or_default(),
            never: table.many("never", pattern)?.unwrap_or_default(),
            tunnels: table.many("tunnels", pattern)?.unwrap_or_default(),
            hold_down: table
                .one("hold_down", seconds)?
                .unwrap_or(Duration::from_secs(3)),
            carrier_grace: table
                .one("carrier_grace", seconds)?
                .unwrap_or(Duration::from_secs(1)),
            leave_tunnel: table.one("leave_tunnel", flag)?.unwrap_or(false),
            skip_dead_routes: table.one("skip_dead_routes", flag)?.unwrap_or(true),
            rules: Vec::new(),
            dns: None,
        };
        if let Some(rules) = table.take("rule") {
            let DeValue::Array(list) = rules.get_ref() else {
                return Err(
                    table.fault(rules.span().start, "each rule starts with [[rule]]".into())
                );
            };
            for rule in list.iter() {
                config
                    .rules
                    .push(read_rule(table.nested(rule, "[[rule]]")?)?);
            }
        }
        if let Some(dns) = table.take("dns") {
            config.dns = Some(read_dns(table.nested(&dns, "[dns]")?, directory)?);
        }
        table.finish().map(|()| config)
    }
}

/// The items with commas between them, or "none".
pub fn listed(items: &[impl ToString]) -> String {
    match items {
        [] => "none".into(),
        _ => items
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(", "),
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "prefer: {}", listed(&self.prefer))?;
        writeln!(f, "never: {}", listed(&self.never))?;
        writeln!(f, "tunnels: {}", listed(&self.tunnels))?;
        writeln!(f, "hold_down: {:?}", self.hold_down)?;
        writeln!(f, "carrier_grace: {:?}", self.carrier_grace)?;
        writeln!(f, "leave_tunnel: {}", self.leave_tunnel)?;
        writeln!(f, "skip_dead_routes: {}", self.skip_dead_routes)?;
        for rule in &self.rules {
            writeln!(
                f,
                "rule for {}: prefer {}; never {}; move {}; leave_tunnel {}; enter_tunnel {}",
                rule.selector,
                listed(rule.prefer.as_ref().unwrap_or(&self.prefer)),
                listed(&[&self.never[..], &rule.never].concat()),
                rule.moves,
                rule.leave_tunnel.unwrap_or(self.leave_tunnel),
                rule.enter_tunnel
            )?;
        }
        self.dns.as_ref().map_or(Ok(()), |dns| {
            writeln!(
                f,
                "dns: {} in {} at {}, key {}",
                dns.name,
                dns.zone,
                listed(&dns.servers),
                dns.key
            )
        })
    }
}
