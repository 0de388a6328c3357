// SPDX-License-Identifier: GPL-2.0

//! The errno for each way that a move can fail.

use crate::sys::c;
use migrate_protocol::Error;

pub(crate) const BUSY: Error = Error::Host(c::EBUSY as i32);
pub(crate) const NO_MEMORY: Error = Error::Host(c::ENOMEM as i32);

/// A positive errno.
pub(crate) fn number(error: Error) -> i32 {
    let errno = match error {
        Error::Host(errno) => return errno,
        Error::Syntax | Error::Address | Error::NoWait => c::EINVAL,
        Error::TooMany => c::E2BIG,
        Error::Denied => c::EPERM,
        Error::NotMigratable => c::EOPNOTSUPP,
        Error::Family => c::EAFNOSUPPORT,
        Error::NoKey => c::ENOKEY,
        Error::Refused => c::ECONNREFUSED,
        Error::Stripped => c::EPROTO,
        Error::BadProof => c::EBADMSG,
        Error::TimedOut => c::ETIMEDOUT,
        Error::Unconfirmed => c::ECOMM,
        Error::Superseded => c::ECANCELED,
        Error::Closed => c::ENOTCONN,
    };
    errno as i32
}

/// A kernel error, from a positive errno.
pub(crate) fn to_error(errno: u32) -> kernel::error::Error {
    kernel::error::Error::from_errno((errno as i32).saturating_neg())
}

/// The name of a positive errno that a started move can end with.
pub(crate) fn name(errno: i32) -> Option<&'static str> {
    macro_rules! names {
        ($($name:ident)*) => {
            match errno as u32 {
                $(c::$name => Some(stringify!($name)),)*
                _ => None,
            }
        };
    }
    names! {
        EINVAL EPERM EOPNOTSUPP ENOKEY ECONNREFUSED EPROTO EBADMSG ETIMEDOUT ECOMM ECANCELED
        ENOTCONN EADDRINUSE EADDRNOTAVAIL ENETUNREACH EHOSTUNREACH EACCES ENOMEM
    }
}
