// SPDX-License-Identifier: GPL-2.0

//! Notification of new and moved connections, so that a daemon need not keep listing them.

use crate::connection::{await_news, DIRECTORY};
use std::fs::File;
use std::io::{self, Seek};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

/// `/proc/net/migrate` itself, for an event loop.
///
/// The descriptor has `POLLPRI` at first, and whenever a connection has moved or become long-lived
/// since [`acknowledge`](Self::acknowledge). It has `POLLHUP` once the module is unloaded. It is
/// always readable, so ask for `POLLPRI` alone.
#[derive(Debug)]
pub struct Directory(File);

impl Directory {
    /// Opens the directory. Fails with `ENOENT` if the module is not loaded.
    pub fn open() -> io::Result<Self> {
        File::open(DIRECTORY).map(Self)
    }

    /// Clears `POLLPRI`. Call it before looking at the connections, so that none is missed.
    pub fn acknowledge(&self) -> io::Result<()> {
        (&self.0).rewind()?;
        // The kernel clears `POLLPRI` when a listing starts. This buffer holds only `.` and `..`,
        // so the call is cheap however many connections there are.
        let mut entries = [0u64; 6];
        let (fd, length) = (self.0.as_raw_fd(), size_of_val(&entries));
        // SAFETY: the kernel writes at most `length` bytes, which `entries` has.
        match unsafe { libc::syscall(libc::SYS_getdents64, fd, entries.as_mut_ptr(), length) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }

    /// Whether the descriptor has `POLLPRI` now. If not, no connection has changed its name since
    /// `acknowledge`.
    pub fn has_news(&self) -> io::Result<bool> {
        await_news(&self.0, 0)
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
