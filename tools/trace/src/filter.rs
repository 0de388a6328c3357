// SPDX-License-Identifier: GPL-2.0

//! Choosing connections by port, address and network namespace.

use crate::event::Path;
use clap::Args;
use ipnet::IpNet;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;

/// No namespace has a lower inode number. The kernel allocates them from 0xF0000000, and keeps a
/// few fixed ones just below that.
const FIRST_NAMESPACE: u32 = 0xF000_0000 - 16;

#[derive(Args, Default)]
pub struct Filter {
    /// Only connections with this port or range at either end
    #[arg(short, long, value_delimiter = ',', value_parser = ports)]
    pub port: Vec<RangeInclusive<u16>>,
    /// Only connections with this address or prefix at either end
    #[arg(short, long, value_delimiter = ',', value_parser = prefix)]
    pub address: Vec<IpNet>,
}

/// Whether `list` is empty, or has an entry that fits.
pub fn admits<T>(list: &[T], fits: impl FnMut(&T) -> bool) -> bool {
    list.is_empty() || list.iter().any(fits)
}

impl Filter {
    pub fn matches(&self, path: Path) -> bool {
        let ends = [path.local, path.remote];
        admits(&self.port, |ports| {
            ends.iter().any(|end| ports.contains(&end.port()))
        }) && admits(&self.address, |prefix| {
            ends.iter().any(|end| prefix.contains(&end.ip()))
        })
    }
}

fn ports(text: &str) -> Result<RangeInclusive<u16>, &'static str> {
    let (low, high) = text.split_once('-').unwrap_or((text, text));
    match (low.trim().parse(), high.trim().parse()) {
        (Ok(low), Ok(high)) if 0 < low && low <= high => Ok(low..=high),
        _ => Err("give a port from 1 to 65535, or a range like 6881-6889"),
    }
}

fn prefix(text: &str) -> Result<IpNet, &'static str> {
    let address = |text: &str| {
        let bare = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
        Some(bare.unwrap_or(text).parse::<IpAddr>().ok()?.to_canonical())
    };
    // `IpNet` alone would read 010 as 10, where other programs read 8.
    let prefix = match text.trim().split_once('/') {
        None => address(text.trim()).map(IpNet::from),
        Some((ip, length)) => address(ip).and_then(|ip| IpNet::new(ip, length.parse().ok()?).ok()),
    };
    prefix.ok_or("give an address, or a prefix like 192.0.2.0/24")
}

/// The inode number of the namespace that has this name, file or number.
pub fn namespace(text: &str) -> Result<u32, String> {
    let file = match text.contains('/') {
        true => text.to_owned(),
        false => format!("/run/netns/{text}"),
    };
    let number = text.strip_prefix("net:[").and_then(|t| t.strip_suffix(']'));
    match (fs::metadata(&file), number.unwrap_or(text).parse()) {
        (Ok(found), _) if is_network_namespace(&file, &found) => Ok(found.ino() as u32),
        (Ok(_), _) => Err(format!("{file} is not a network namespace")),
        (_, Ok(number @ FIRST_NAMESPACE..)) => Ok(number),
        (Err(error), _) if error.kind() != ErrorKind::NotFound => Err(format!("{file}: {error}")),
        _ => Err(
            "give a name from `ip netns`, a file like /proc/PID/ns/net, \
             or a number from `lsns -t net`"
                .into(),
        ),
    }
}

fn is_network_namespace(file: &str, found: &Metadata) -> bool {
    let other_kind = fs::read_link(file).is_ok_and(|target| {
        let target = target.to_string_lossy();
        target.contains(":[") && !target.starts_with("net:")
    });
    !other_kind && fs::metadata("/proc/self/ns/net").is_ok_and(|own| own.dev() == found.dev())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_as_typed() {
        assert_eq!(ports(" 22"), Ok(22..=22));
        assert_eq!(ports("1-65535"), Ok(1..=65535));
        for bad in ["", "0", "65536", "9-8", "ssh", "1-2-3"] {
            assert!(ports(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn addresses_as_typed() {
        for (typed, meant) in [
            ("::ffff:192.0.2.2", "192.0.2.2/32"),
            (" [2001:DB8::2]", "2001:db8::2/128"),
            ("192.0.2.0/24", "192.0.2.0/24"),
        ] {
            assert_eq!(prefix(typed), Ok(meant.parse().unwrap()));
        }
        for bad in [
            "",
            "192.0.2",
            "192.0.2.2:80",
            "192.0.2.0/33",
            "010.0.0.0/8",
            "example.org",
        ] {
            assert!(prefix(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn namespaces_as_typed() {
        let own = fs::metadata("/proc/self/ns/net").unwrap().ino() as u32;
        for typed in [
            "/proc/self/ns/net",
            &format!("{own}"),
            &format!("net:[{own}]"),
        ] {
            assert_eq!(namespace(typed), Ok(own));
        }
        // A user may well give a process ID by mistake, so a small number is refused.
        for bad in ["", "1234", "no-such-name", "/", "/proc/self/ns/mnt"] {
            assert!(namespace(bad).is_err(), "{bad}");
        }
    }
}
