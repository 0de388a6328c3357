// SPDX-License-Identifier: GPL-2.0

//! One daemon to a namespace.

use migrate_host::report;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;

/// Returns the lock that keeps a second daemon out, or `None` if there is nowhere to keep files.
pub fn claim() -> io::Result<Option<File>> {
    let opened = fs::create_dir_all(report::DIRECTORY).and_then(|()| {
        File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(report::path("lock")?)
    });
    let file = match opened {
        Ok(file) => file,
        Err(error) => {
            log!(
                Warning,
                "{}: {error}; a restart will forget which addresses were a tunnel's, and without \
                 CAP_NET_ADMIN only this user's connections can move",
                report::DIRECTORY
            );
            return Ok(None);
        }
    };
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Err(io::Error::other(
            "migrated is already running in this network namespace",
        )),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
