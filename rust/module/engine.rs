// SPDX-License-Identifier: GPL-2.0

//! Where a connection's protocol state is kept: whole while it is busy, packed while it rests.

use core::mem::size_of;
use kernel::prelude::*;
use migrate_protocol::{Connection, Extras, Resting};

pub(crate) struct Packed {
    resting: Resting,
    extras: Option<KBox<Extras>>,
}

// One byte more would take the allocator's next size.
static_assert!(size_of::<Connection>() <= 1024);
static_assert!(size_of::<Packed>() <= 192 && size_of::<Extras>() <= 192);

pub(crate) enum Engine {
    Awake(KBox<Connection>),
    Packed(KBox<Packed>),
    /// The socket closed when there was no memory to unpack it.
    Gone,
}

/// For any context. `make` runs once there is room for its result.
pub(crate) fn boxed<T>(make: impl FnOnce() -> T) -> Option<KBox<T>> {
    Some(
        KBox::new_uninit(GFP_ATOMIC | __GFP_NOWARN)
            .ok()?
            .write(make()),
    )
}

impl Packed {
    fn unpack(&self) -> Connection {
        self.resting.wake(self.extras.as_deref())
    }

    /// Not inlined, as these two take much stack.
    #[inline(never)]
    fn wake(&self) -> Option<KBox<Connection>> {
        boxed(|| self.unpack())
    }

    #[inline(never)]
    fn view<R>(&self, f: impl FnOnce(&Connection) -> R) -> R {
        f(&self.unpack())
    }
}

impl Engine {
    /// Fails for want of memory.
    pub(crate) fn wake(&mut self) -> Option<&mut Connection> {
        if let Self::Packed(packed) = self {
            *self = Self::Awake(packed.wake()?);
        }
        match self {
            Self::Awake(connection) => Some(connection),
            _ => None,
        }
    }

    /// Never allocates.
    pub(crate) fn view<R>(&self, f: impl FnOnce(&Connection) -> R) -> Option<R> {
        match self {
            Self::Awake(connection) => Some(f(connection)),
            Self::Packed(packed) => Some(packed.view(f)),
            Self::Gone => None,
        }
    }

    pub(crate) fn is_packed(&self) -> bool {
        matches!(self, Self::Packed(_))
    }

    /// Does nothing to a busy connection, or without memory.
    #[inline(never)]
    pub(crate) fn pack(&mut self) -> Option<()> {
        let Self::Awake(connection) = self else {
            return None;
        };
        let (resting, extras) = connection.rest()?;
        let extras = match extras {
            Some(extras) => Some(boxed(|| extras)?),
            None => None,
        };
        *self = Self::Packed(boxed(|| Packed { resting, extras })?);
        Some(())
    }
}
