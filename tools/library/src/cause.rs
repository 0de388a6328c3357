// SPDX-License-Identifier: GPL-2.0

//! Causes, in words.

use std::{fmt, io};

macro_rules! causes {
    ($($name:ident $cause:literal $advice:literal)*) => {
        /// Why a connection is plain TCP. The order is that of `TCP_MIGRATE_PLAIN_*`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum PlainCause { $(#[doc = $cause] $name),* }

        const CAUSES: &[(PlainCause, &str, &str)] = &[$((PlainCause::$name, $cause, $advice)),*];
    };
}

causes! {
    Unknown "it is not connected, or is older than the module"
        "connect again, and load the module at boot"
    Disabled "migration is off for the socket or its namespace"
        "set net.migrate.enabled=2 and connect again, unless the program itself opts out"
    Loopback "both ends are on this host" "nothing: no change of network can break it"
    Signed "TCP-MD5 or TCP-AO signs its addresses" "connect without signatures if it must move"
    Mptcp "it is a subflow of MPTCP" "let MPTCP's path manager move it"
    FastOpen "it uses TCP Fast Open" "turn Fast Open off in the program, or with net.ipv4.tcp_fastopen=0"
    Repair "TCP_REPAIR made it, without a handshake" "connect again"
    Kernel "it is a socket of the kernel's own" "let its owner reconnect"
    NoTimestamps "curve 1 needs TCP timestamps" "set net.migrate.curve=2 or net.ipv4.tcp_timestamps=1"
    Insecure "curve 0 is not allowed" "set net.migrate.curve=2 on the client"
    NoRoom "other TCP options fill the SYN" "use net.migrate.curve=2, and no extra option from BPF or SMC"
    NoKey "no key was ready" "connect again"
    NoMemory "the kernel was short of memory" "connect again"
    PeerPlain "the peer made no offer, or a middlebox removed it" "load and enable the module on the peer"
    Mirrored "a middlebox sent our own offer back" "use another network, or a tunnel"
    Blocked "only a handshake without the option got through"
        "let TCP options 15 and 16 through the firewall, or use a tunnel"
    Cookie "it began with a SYN cookie, and no key followed" "set net.migrate.curve=2 on the client"
    BadOffer "the peer's offer was malformed, or for another curve"
        "look for a middlebox that rewrites TCP options"
    BadKey "the peer's key is no point of the curve"
        "set net.migrate.curve=2, which survives rewritten timestamps"
    KeyTimeout "the rest of the peer's key never arrived"
        "let TCP option 15 through the firewall on segments other than SYNs"
    Declined "the peer went back to plain TCP" "run migratectl doctor on the peer"
}

impl PlainCause {
    pub(crate) fn from_number(number: u8) -> Self {
        CAUSES
            .get(usize::from(number))
            .map_or(Self::Unknown, |entry| entry.0)
    }

    /// What a user can do about it.
    pub fn advice(self) -> &'static str {
        CAUSES[self as usize].2
    }
}

impl fmt::Display for PlainCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(CAUSES[*self as usize].1)
    }
}

/// What `error` means when a move or a pause ends with it.
pub fn explain(error: &io::Error) -> String {
    let meaning = match error.raw_os_error().unwrap_or(0) {
        libc::ETIMEDOUT => "the peer did not answer",
        libc::ECONNREFUSED => {
            "the host that answered does not know it, or does not take it at that address"
        }
        libc::E2BIG => "no more than four addresses can be announced",
        libc::EPROTO => "a middlebox removes the migrate option on the new path",
        libc::EBADMSG => "the answer had a wrong proof; a middlebox may rewrite sequence numbers",
        libc::ECOMM => "the peer answered, but never confirmed",
        libc::ECANCELED => "a newer request took over",
        libc::ENOKEY => "the key exchange did not finish",
        libc::EOPNOTSUPP => "the connection is plain TCP",
        libc::ENOTCONN | libc::ENOENT => "the connection has closed or changed its name",
        libc::EAFNOSUPPORT => "the address is of the other family",
        libc::EADDRNOTAVAIL => "the address is not this host's, or is still tentative",
        libc::EADDRINUSE => "no port is free on that address",
        libc::ENETUNREACH | libc::EHOSTUNREACH => "no route leads from that address to the peer",
        libc::EINVAL => "the address is not unicast, or a pause has no wait time",
        libc::EACCES => "only its owner or root may do that, or a route prohibits it",
        libc::EPERM => {
            "IPsec, its tunnel or a firewall forbids it, or the socket is another user's"
        }
        libc::EBUSY => "its process is stalled in a call that has the socket locked",
        libc::ENOPROTOOPT => "the tcp_migrate module is not loaded",
        _ => return error.to_string(),
    };
    meaning.into()
}

#[cfg(test)]
mod tests {
    use super::{PlainCause, CAUSES};

    #[test]
    fn numbers_are_those_of_the_header() {
        let header = include_str!("../../../proc/uapi/linux/tcp_migrate.h");
        let mut count = 0;
        for line in header
            .lines()
            .filter_map(|line| line.strip_prefix("#define TCP_MIGRATE_PLAIN_"))
        {
            let words: Vec<_> = line.split_whitespace().collect();
            let cause = PlainCause::from_number(words[1].parse().unwrap());
            assert_eq!(
                format!("{cause:?}").to_uppercase(),
                words[0].replace('_', "")
            );
            count += 1;
        }
        assert_eq!(count, CAUSES.len());
    }
}
