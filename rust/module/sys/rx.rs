// SPDX-License-Identifier: GPL-2.0

//! Segments on their way in.

use super::convert::path;
use super::{c, Net, Skb};
use core::marker::PhantomData;
use core::ptr::NonNull;
use migrate_protocol::wire::Segment;
use migrate_protocol::Incoming;

/// A segment that TCP is receiving.
///
/// # Invariants
///
/// `skb` is valid for `'a`, and nobody else uses it meanwhile.
pub(crate) struct Rx<'a> {
    pub(crate) incoming: Incoming,
    pub(super) skb: *mut c::sk_buff,
    lifetime: PhantomData<&'a mut c::sk_buff>,
}

impl Rx<'_> {
    /// # Safety
    ///
    /// `raw` must be what TCP passed to a callback that lasts as long as the result.
    pub(super) unsafe fn from_raw(raw: *const c::tcp_migrate_rx) -> Option<Self> {
        // SAFETY: The caller's promise is the same.
        unsafe { Self::from_raw_if(raw, |_| true) }
    }

    /// Spares the parsing of a TCP header that is not `wanted`.
    ///
    /// # Safety
    ///
    /// As for [`Self::from_raw`].
    #[inline]
    pub(super) unsafe fn from_raw_if(
        raw: *const c::tcp_migrate_rx,
        wanted: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Self> {
        // SAFETY: TCP has pulled `header_len` bytes of header into the buffer's linear part.
        let (raw, header) = unsafe {
            (
                &*raw,
                core::slice::from_raw_parts((*raw).header, (*raw).header_len as usize),
            )
        };
        if !wanted(header) {
            return None;
        }
        let incoming = Incoming {
            segment: Segment::parse(header)?,
            path: path(&raw.path),
            in_window: raw.in_window,
        };
        Some(Self {
            incoming,
            skb: raw.skb,
            lifetime: PhantomData,
        })
    }

    /// A copy for [`Net::replay`].
    pub(crate) fn keep(&self) -> Option<Skb> {
        // SAFETY: The buffer is valid by the invariant.
        NonNull::new(unsafe { c::tm_skb_keep(self.skb) }).map(Skb)
    }

    pub(crate) fn is_replay(&self, net: Net<'_>) -> bool {
        net.is_replaying(self.skb)
    }
}
