// SPDX-License-Identifier: GPL-2.0

//! Why a connection is plain TCP, and why a move fails.

use crate::Counter;

macro_rules! fallbacks {
    ($($(#[$doc:meta])* $name:ident = $number:literal, $counter:ident;)*) => {
        /// Why a connection cannot migrate. The numbers are part of the user interface.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Fallback { $($(#[$doc])* $name = $number),* }

        impl Fallback {
            /// The cause with that number.
            pub fn from_number(number: u8) -> Option<Self> {
                match number {
                    $($number => Some(Self::$name),)*
                    _ => None,
                }
            }

            /// What counts it.
            pub fn counter(self) -> Counter {
                match self { $(Self::$name => Counter::$counter),* }
            }
        }
    };
}

fallbacks! {
    /// The namespace or the socket has migration off.
    Disabled = 1, FallbackDisabled;
    /// Both ends are on this host.
    Loopback = 2, FallbackLoopback;
    /// TCP-MD5 or TCP-AO signs the addresses.
    Signed = 3, FallbackSigned;
    /// It is a subflow of MPTCP.
    Mptcp = 4, FallbackMptcp;
    /// It uses TCP Fast Open.
    FastOpen = 5, FallbackFastOpen;
    /// TCP_REPAIR made it, with no handshake.
    Repair = 6, FallbackRepair;
    /// It is a kernel socket that can outlive its namespace.
    Kernel = 7, FallbackKernel;
    /// Curve 1 needs the timestamp option.
    NoTimestamps = 8, FallbackNoTimestamps;
    /// Curve 0 is not allowed.
    Insecure = 9, FallbackInsecure;
    /// Other options fill the SYN.
    NoRoom = 10, FallbackNoRoom;
    /// The pool had no key.
    NoKey = 11, FallbackNoKey;
    /// An allocation failed.
    NoMemory = 12, FallbackNoMemory;
    /// The peer's SYN or SYN/ACK had no offer.
    PeerPlain = 13, FallbackPeerPlain;
    /// Our own offer came back.
    Mirrored = 14, FallbackMirrored;
    /// Only a SYN or SYN/ACK without the option got through.
    Blocked = 15, FallbackBlocked;
    /// A SYN cookie kept no state, and no key followed it.
    Cookie = 16, FallbackCookie;
    /// The peer's offer was malformed, or for another curve.
    BadOffer = 17, FallbackBadOffer;
    /// The peer's key is no point of the curve.
    BadKey = 18, FallbackBadKey;
    /// The rest of a key never arrived.
    KeyTimeout = 19, FallbackKeyTimeout;
    /// The peer went back to plain TCP.
    Declined = 20, FallbackDeclined;
}

/// Why a move or a pause failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Error {
    /// What was written is no address.
    Syntax,
    /// It is more addresses than a list holds.
    TooMany,
    /// The caller is neither the owner nor an administrator.
    Denied,
    /// The connection is plain TCP.
    NotMigratable,
    /// The address is of the other family.
    Family,
    /// The address is not unicast, or is link-local and meant for the peer.
    Address,
    /// The host cannot use the path, and gave this positive errno.
    Host(i32),
    /// A pause needs a wait time.
    NoWait,
    /// The key exchange did not finish.
    NoKey,
    /// The request drew a reset.
    Refused,
    /// The request drew an ordinary SYN/ACK.
    Stripped,
    /// Only challenges with a wrong proof came.
    BadProof,
    /// Nothing came.
    TimedOut,
    /// The response was never confirmed.
    Unconfirmed,
    /// A newer request took over.
    Superseded,
    /// The connection is not open.
    Closed,
}

impl Error {
    /// What counts it.
    pub fn counter(self) -> Counter {
        match self {
            Self::Syntax | Self::TooMany => Counter::FailedSyntax,
            Self::Denied => Counter::FailedDenied,
            Self::NotMigratable => Counter::FailedNotMigratable,
            Self::Family => Counter::FailedFamily,
            Self::Address => Counter::FailedAddress,
            Self::Host(_) => Counter::FailedHost,
            Self::NoWait => Counter::FailedNoWait,
            Self::NoKey => Counter::FailedNoKey,
            Self::Refused => Counter::FailedRefused,
            Self::Stripped => Counter::FailedStripped,
            Self::BadProof => Counter::FailedBadProof,
            Self::TimedOut => Counter::FailedTimedOut,
            Self::Unconfirmed => Counter::FailedUnconfirmed,
            Self::Superseded => Counter::FailedSuperseded,
            Self::Closed => Counter::FailedClosed,
        }
    }
}
