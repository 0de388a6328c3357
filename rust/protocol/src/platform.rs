// SPDX-License-Identifier: GPL-2.0

//! The memory that a host lends to the engine, which cannot allocate any itself.

use core::ops::DerefMut;

/// The host had no memory to lend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// The types in which a host keeps the engine's state.
pub trait Platform: Sized {
    /// Owns a `T`, and gives its memory back when dropped.
    type Box<T>: DerefMut<Target = T>;
    /// An ordered map.
    type Map<K: Ord + Copy, V>: Map<K, V>;
    /// A counted reference to a socket.
    type Handle: Clone;
    /// A segment that is kept to be received again.
    type Packet;

    /// Boxes what `make` returns. `make` runs only once there is room, so that its result can be
    /// built in place. This must not sleep.
    fn lend<T>(make: impl FnOnce() -> T) -> Result<Self::Box<T>, NoMemory>;
}

/// An ordered map whose insertions can fail. No method may sleep.
pub trait Map<K, V>: Default {
    /// Adds an entry, or replaces the one that has this key.
    fn insert(&mut self, key: K, value: V) -> Result<(), NoMemory>;
    /// The value for `key`.
    fn get(&mut self, key: &K) -> Option<&mut V>;
    /// The lowest key that is not below `from`.
    fn first_from(&mut self, from: &K) -> Option<K>;
    /// Drops an entry where it lies, so that a value which wipes itself leaves no copy behind.
    fn remove(&mut self, key: &K);
    /// Whether it has no entries.
    fn is_empty(&self) -> bool;
}
