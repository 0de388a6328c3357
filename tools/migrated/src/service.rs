// SPDX-License-Identifier: GPL-2.0

//! Being a service: one to a namespace, and known to its manager.

use migrate_host::report;
use std::fs::{self, File, TryLockError};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

/// Sends `state` as sd_notify(3) does.
pub fn notify(state: &str) {
    let Some(path) = env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match path.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&path),
    };
    let sent = address.and_then(|address| {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address)
    });
    if let Err(error) = sent {
        log!(Warning, "cannot notify the service manager: {error}");
    }
}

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
