// SPDX-License-Identifier: GPL-2.0

//! TCP sockets.

use super::convert::{path, raw_path};
use super::{c, Net, Rx};
use crate::conn::Conn;
use core::marker::PhantomData;
use core::ptr::NonNull;
use kernel::prelude::*;
use migrate_protocol::{Duration, Outgoing, Path, Restart};

/// A negative errno becomes a positive one.
fn errno_result(ret: i32) -> Result<i32, i32> {
    if ret < 0 {
        Err(ret.saturating_neg())
    } else {
        Ok(ret)
    }
}

/// A full TCP socket whose lock is not held.
///
/// # Invariants
///
/// The socket is alive for as long as this is, and so is its namespace.
#[derive(PartialEq)]
#[repr(transparent)]
pub(crate) struct Sock(NonNull<c::sock>);

impl Sock {
    /// # Safety
    ///
    /// `sk` must be null or meet the type's invariant.
    pub(super) unsafe fn from_raw(sk: *mut c::sock) -> Option<Self> {
        NonNull::new(sk).map(Self)
    }

    fn raw(&self) -> *mut c::sock {
        self.0.as_ptr()
    }

    pub(crate) fn net(&self) -> Net<'_> {
        // SAFETY: By the invariant the socket and its namespace are alive.
        unsafe { Net::from_raw(c::tm_sock_net(self.raw())) }
    }

    pub(super) fn is(&self, other: *const c::sock) -> bool {
        core::ptr::eq(self.raw(), other)
    }

    /// Runs `f`, which must not sleep, with the socket locked. The caller may have to.
    pub(crate) fn lock<R>(&self, f: impl FnOnce(&mut Locked<'_>) -> R) -> R {
        // SAFETY: The socket is alive by the invariant, and locked while the `Locked` exists.
        unsafe {
            let slow = c::tm_sock_lock(self.raw());
            let result = f(&mut Locked::from_raw(self.raw()));
            c::tm_sock_unlock(self.raw(), slow);
            result
        }
    }

    /// The same for a socket that the caller does not have open, and whose owner may never let go.
    pub(crate) fn try_lock<R>(
        &self,
        patience: Duration,
        f: impl FnOnce(&mut Locked<'_>) -> R,
    ) -> Option<R> {
        // SAFETY: The socket is alive by the invariant, and locked while the `Locked` exists.
        unsafe {
            c::tm_sock_try_lock(self.raw(), patience.0).then(|| {
                let result = f(&mut Locked::from_raw(self.raw()));
                c::tm_sock_try_unlock(self.raw());
                result
            })
        }
    }

    /// Its 4-tuple and owner. As in `/proc/net/tcp`, a change may show half done.
    pub(crate) fn peek(&self) -> (Path, u32) {
        let mut state = c::tcp_migrate_state::default();
        // SAFETY: The socket is alive by the invariant, and only its own numbers are read.
        unsafe { c::tcp_migrate_get_state(self.raw(), &mut state) };
        (path(&state.path), state.uid)
    }

    /// Whether the calling process owns the socket or administers its namespace.
    pub(crate) fn is_callers(&self) -> bool {
        // SAFETY: The socket is alive by the invariant.
        unsafe { c::tm_sock_is_callers(self.raw()) }
    }
}

/// A counted reference to a socket.
///
/// # Invariants
///
/// It owns one count of the socket's.
pub(crate) struct SockRef(Sock);

impl SockRef {
    /// # Safety
    ///
    /// `sk` must be null, or a full TCP socket with a count that the caller gives up. Its
    /// namespace must outlive the result, as it does if the socket is attached.
    pub(super) unsafe fn from_raw(sk: *mut c::sock) -> Option<Self> {
        // SAFETY: The count keeps it alive.
        unsafe { Sock::from_raw(sk) }.map(Self)
    }

    pub(super) fn into_raw(self) -> *mut c::sock {
        core::mem::ManuallyDrop::new(self).raw()
    }
}

impl core::ops::Deref for SockRef {
    type Target = Sock;

    fn deref(&self) -> &Sock {
        &self.0
    }
}

impl Clone for SockRef {
    fn clone(&self) -> Self {
        // SAFETY: Our own count keeps the socket alive.
        unsafe { c::tm_sock_hold(self.raw()) };
        Self(Sock(self.0 .0))
    }
}

impl Drop for SockRef {
    fn drop(&mut self) {
        // SAFETY: We own a count, by the invariant.
        unsafe { c::tm_sock_put(self.raw()) }
    }
}

/// What a socket keeps even when it is plain TCP.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) wait: u32,
    pub(crate) mode: u8,
    pub(crate) cause: u8,
}

/// A locked TCP socket.
///
/// Whatever makes TCP act takes `&mut self`, because TCP may call back into the module, or
/// release the connection. No borrow of the [`Conn`] can be alive then.
///
/// # Invariants
///
/// For `'a` the socket and its namespace are alive, and this thread has the socket to itself.
/// Its `conn` is null, or a `KBox<Conn>` that it owns.
pub(crate) struct Locked<'a>(*mut c::sock, PhantomData<&'a mut Conn>);

impl<'a> Locked<'a> {
    /// # Safety
    ///
    /// `sk` must meet the type's invariant.
    pub(super) unsafe fn from_raw(sk: *mut c::sock) -> Self {
        Self(sk, PhantomData)
    }

    pub(crate) fn net(&self) -> Net<'a> {
        // SAFETY: By the invariant the socket and its namespace are alive.
        unsafe { Net::from_raw(c::tm_sock_net(self.0)) }
    }

    /// Only for an attached socket, which pins its namespace.
    pub(crate) fn to_ref(&self) -> Option<SockRef> {
        // SAFETY: The socket is alive by the invariant, and the new count goes to the result.
        unsafe {
            if (*self.fields()).conn.is_null() {
                return None;
            }
            c::tm_sock_hold(self.0);
            SockRef::from_raw(self.0)
        }
    }

    fn fields(&self) -> *mut c::tcp_migrate_sock {
        // SAFETY: The socket is alive by the invariant.
        unsafe { c::tcp_migrate_sock(self.0) }
    }

    pub(crate) fn settings(&self) -> Settings {
        // SAFETY: The fields are written only under the lock, which we hold.
        let c::tcp_migrate_sock {
            wait, mode, cause, ..
        } = unsafe { *self.fields() };
        Settings { wait, mode, cause }
    }

    pub(crate) fn change_settings(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings();
        change(&mut settings);
        let fields = self.fields();
        // SAFETY: We hold the lock. TCP reads a listener's fields without it, hence volatile.
        unsafe {
            core::ptr::addr_of_mut!((*fields).wait).write_volatile(settings.wait);
            core::ptr::addr_of_mut!((*fields).mode).write_volatile(settings.mode);
            core::ptr::addr_of_mut!((*fields).cause).write_volatile(settings.cause);
        }
    }

    pub(crate) fn conn(&mut self) -> Option<&mut Conn> {
        // SAFETY: By the invariant the pointer is null or a box that only this thread can reach.
        // Another `Locked` for the socket is made only by a callback, and the borrow of `self`
        // keeps out every call that leads to one.
        unsafe { (*self.fields()).conn.cast::<Conn>().as_mut() }
    }

    /// Gives the socket `conn`, and pins the module.
    pub(crate) fn attach(&mut self, conn: KBox<Conn>) -> bool {
        let conn = KBox::into_raw(conn);
        // SAFETY: The socket is locked. It owns the box from now on, or else we take it back.
        unsafe {
            let attached = c::tcp_migrate_attach(self.0, conn.cast());
            if !attached {
                drop(KBox::from_raw(conn));
            }
            attached
        }
    }

    /// # Safety
    ///
    /// Only for the `release` callback, after which TCP clears the pointer.
    pub(super) unsafe fn free_conn(self) {
        // SAFETY: The socket is attached, so by the invariant this is its box.
        drop(unsafe { KBox::<Conn>::from_raw((*self.fields()).conn.cast()) });
    }

    pub(crate) fn state(&self) -> c::tcp_migrate_state {
        let mut state = c::tcp_migrate_state::default();
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_get_state(self.0, &mut state) };
        state
    }

    pub(crate) fn traits(&self) -> u32 {
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_traits(self.0) }
    }

    pub(crate) fn is_nonblocking(&self) -> bool {
        // SAFETY: The socket is locked, which keeps it from being orphaned meanwhile.
        unsafe { c::tm_sock_is_nonblocking(self.0) }
    }

    pub(crate) fn detach(&mut self) {
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_detach(self.0) }
    }

    pub(crate) fn set_gate(&mut self, gate: u32) {
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_set_gate(self.0, gate as u8) }
    }

    pub(crate) fn set_timer(&mut self, delay: Duration) {
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_set_timer(self.0, delay.0) }
    }

    pub(crate) fn push(&mut self) {
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_push(self.0) }
    }

    pub(crate) fn abort(&mut self, errno: u32) {
        // SAFETY: The socket is locked, and whoever locked it holds a count past its death.
        unsafe { c::tcp_migrate_abort(self.0, errno as i32) }
    }

    pub(crate) fn check_path(&mut self, path: &Path) -> Result<(), i32> {
        // SAFETY: The socket is locked, by the invariant.
        errno_result(unsafe { c::tcp_migrate_check_path(self.0, &raw_path(path)) }).map(drop)
    }

    pub(crate) fn pick_port(&mut self, path: &Path) -> Option<u16> {
        // SAFETY: The socket is locked, by the invariant.
        unsafe { c::tcp_migrate_pick_port(self.0, &raw_path(path)) }
            .try_into()
            .ok()
    }

    pub(crate) fn rebind(&mut self, path: &Path) -> Result<(), i32> {
        // SAFETY: The socket is locked, by the invariant.
        errno_result(unsafe { c::tcp_migrate_rebind(self.0, &raw_path(path)) }).map(drop)
    }

    pub(crate) fn send(&mut self, outgoing: &Outgoing) -> Result<(), i32> {
        let mut tx = c::tcp_migrate_tx {
            path: raw_path(&outgoing.path),
            seq: outgoing.seq,
            ack: outgoing.ack,
            tsecr: outgoing.echo,
            max_mss: outgoing.max_mss,
            flags: outgoing.flags,
            option: Default::default(),
        };
        if let Some(message) = &outgoing.message {
            tx.option.set(message);
        }
        // SAFETY: The socket is locked, by the invariant.
        errno_result(unsafe { c::tcp_migrate_send(self.0, &tx) }).map(drop)
    }

    /// `rx` is the segment that the socket's `input` callback was given.
    pub(crate) fn restart(&mut self, rx: &Rx<'_>, restart: &Restart) {
        let how = c::tcp_migrate_fresh {
            ack: restart.ack,
            rtt_us: restart
                .rtt
                .map_or(0, |rtt| rtt.0.clamp(1, u32::MAX.into()) as u32),
            mss: restart.mss,
            resend: restart.resend,
            probe_mtu: restart.probe_mtu,
        };
        // SAFETY: The socket is locked and the buffer is ours, by their invariants.
        unsafe { c::tcp_migrate_restart(self.0, rx.skb, &how) }
    }
}
