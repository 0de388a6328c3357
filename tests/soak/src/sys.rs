// SPDX-License-Identifier: GPL-2.0

//! The system calls that the standard library lacks.

use std::ffi::CStr;
use std::fs::File;
use std::io::{Error, Result};
use std::os::fd::AsRawFd;

fn check(status: impl Into<i64>) -> Result<()> {
    match status.into() {
        ..0 => Err(Error::last_os_error()),
        _ => Ok(()),
    }
}

pub fn set_tcp_option(socket: &impl AsRawFd, name: i32, value: &[u8]) -> Result<()> {
    let (fd, length) = (socket.as_raw_fd(), value.len() as u32);
    // SAFETY: `value` is readable for its length.
    check(unsafe { libc::setsockopt(fd, libc::IPPROTO_TCP, name, value.as_ptr().cast(), length) })
}

pub fn get_tcp_option(socket: &impl AsRawFd, name: i32, value: &mut [u8]) -> Result<()> {
    let (fd, mut length) = (socket.as_raw_fd(), value.len() as u32);
    let value = value.as_mut_ptr().cast();
    // SAFETY: `value` is writable for `length`.
    check(unsafe { libc::getsockopt(fd, libc::IPPROTO_TCP, name, value, &mut length) })
}

/// Makes a connected socket unconnected, with a reset.
pub fn disconnect(socket: &impl AsRawFd) -> Result<()> {
    let nowhere = libc::sockaddr {
        sa_family: libc::AF_UNSPEC as u16,
        sa_data: [0; 14],
    };
    // SAFETY: The address is readable for that length.
    check(unsafe { libc::connect(socket.as_raw_fd(), &nowhere, size_of_val(&nowhere) as u32) })
}

pub fn poll(file: &impl AsRawFd, events: i16, timeout_ms: i32) -> Result<()> {
    let mut entry = libc::pollfd {
        fd: file.as_raw_fd(),
        events,
        revents: 0,
    };
    // SAFETY: There is one entry, and it is writable.
    check(unsafe { libc::poll(&mut entry, 1, timeout_ms) })
}

pub fn load_module(file: &File) -> Result<()> {
    // SAFETY: The parameters are a C string.
    check(unsafe { libc::syscall(libc::SYS_finit_module, file.as_raw_fd(), c"".as_ptr(), 0) })
}

pub fn unload_module(name: &CStr) -> Result<()> {
    // SAFETY: The name is a C string.
    check(unsafe { libc::syscall(libc::SYS_delete_module, name.as_ptr(), libc::O_NONBLOCK) })
}
