// SPDX-License-Identifier: GPL-2.0

//! The descriptors through which the daemon's parts wake its event loop.

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// Many descriptors behind one, which is readable while any of them has an event.
pub struct PollSet(Epoll);

impl PollSet {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Watches `fd` until it is closed. Its events carry `token`.
    pub fn add(&self, fd: impl AsFd, flags: EpollFlags, token: u64) -> io::Result<()> {
        Ok(self.0.add(fd, EpollEvent::new(flags, token))?)
    }

    /// Watches `fd` again after it has had its one event under `EPOLLONESHOT`.
    pub fn rearm(&self, fd: impl AsFd, flags: EpollFlags, token: u64) -> io::Result<()> {
        Ok(self.0.modify(fd, &mut EpollEvent::new(flags, token))?)
    }

    /// Waits for events, and returns up to 256 of them.
    pub fn wait(&self, timeout: EpollTimeout) -> io::Result<Vec<EpollEvent>> {
        let mut events = [EpollEvent::empty(); 256];
        let count = self.0.wait(&mut events, timeout)?;
        Ok(events[..count].to_vec())
    }

    /// The events that there are now.
    pub fn ready(&self) -> io::Result<Vec<EpollEvent>> {
        self.wait(EpollTimeout::ZERO)
    }
}

impl AsFd for PollSet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0 .0.as_fd()
    }
}

/// A descriptor that a thread writes to when it has a result for the event loop.
pub fn eventfd() -> io::Result<EventFd> {
    Ok(EventFd::from_flags(
        EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK,
    )?)
}
