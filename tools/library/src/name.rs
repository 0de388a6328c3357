// SPDX-License-Identifier: GPL-2.0

//! The name of a connection.

use std::net::{SocketAddr, TcpStream};
use std::str::FromStr;
use std::{fmt, io};

/// The two ends of a connection, written as its file is named: `local->remote`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    /// This host's end.
    pub local: SocketAddr,
    /// The peer's end.
    pub remote: SocketAddr,
}

impl Name {
    /// Drops IPv6 scopes and turns IPv4-mapped addresses into IPv4, as the kernel does.
    pub fn new(local: SocketAddr, remote: SocketAddr) -> Self {
        let plain = |end: SocketAddr| SocketAddr::new(end.ip().to_canonical(), end.port());
        Self {
            local: plain(local),
            remote: plain(remote),
        }
    }

    /// The name that `stream` has now. A move by either end changes it.
    pub fn of(stream: &TcpStream) -> io::Result<Self> {
        Ok(Self::new(stream.local_addr()?, stream.peer_addr()?))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}->{}", self.local, self.remote)
    }
}

impl FromStr for Name {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let ends = text.split_once("->");
        ends.and_then(|(local, remote)| {
            Some(Self::new(
                local.trim().parse().ok()?,
                remote.trim().parse().ok()?,
            ))
        })
        .ok_or_else(|| {
            let help = "expected a name like '192.0.2.2:40000->203.0.113.2:22', in quotes";
            io::Error::new(io::ErrorKind::InvalidInput, help)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Name;

    #[test]
    fn is_spelled_as_the_kernel_does() {
        for (given, spelled) in [
            (
                "[::ffff:192.0.2.2]:1->[::ffff:192.0.2.3]:2",
                "192.0.2.2:1->192.0.2.3:2",
            ),
            ("[FE80:0::1%3]:1->[fe80::2%3]:2", "[fe80::1]:1->[fe80::2]:2"),
        ] {
            assert_eq!(given.parse::<Name>().unwrap().to_string(), spelled);
        }
        assert!("192.0.2.2:1-".parse::<Name>().is_err());
    }
}
