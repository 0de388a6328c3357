// SPDX-License-Identifier: GPL-2.0

//! The memory that a mock host lends to the engine, or refuses to.
//!
//! [`Platform::lend`] takes no host, so the host that is running keeps its [`Shortage`] in a
//! variable of the thread.

use crate::Packet;
use migrate_protocol::{Map, NoMemory, Platform};
use std::cell::Cell;
use std::ops::{Deref, DerefMut};

/// Which of a host's coming allocations fail: after `granted` more have succeeded, the next
/// `refused` do not. By default none fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Shortage {
    pub granted: u16,
    pub refused: u16,
}

thread_local! {
    static SHORTAGE: Cell<Shortage> = Cell::default();
    static CLONED: Cell<usize> = const { Cell::new(0) };
}

impl Shortage {
    /// Every allocation fails, for longer than any test runs.
    pub const TOTAL: Self = Self {
        granted: 0,
        refused: u16::MAX,
    };

    /// Runs `f` under this shortage, and keeps what is left of it.
    pub(crate) fn during<R>(&mut self, f: impl FnOnce() -> R) -> R {
        SHORTAGE.set(*self);
        let result = f();
        *self = SHORTAGE.take();
        result
    }
}

/// Asks for one allocation.
pub(crate) fn allocate() -> Result<(), NoMemory> {
    let mut left = SHORTAGE.get();
    let fails = left.granted == 0 && left.refused > 0;
    left.granted = left.granted.saturating_sub(1);
    left.refused -= u16::from(fails);
    SHORTAGE.set(left);
    if fails {
        Err(NoMemory)
    } else {
        Ok(())
    }
}

/// How many boxes and map entries `owner` holds. Its fields are private, but a clone of it clones
/// each of them.
pub fn count_lent(owner: &impl Clone) -> usize {
    CLONED.set(0);
    drop(owner.clone());
    CLONED.get()
}

#[derive(PartialEq, Eq, Hash)]
pub struct Lent<T>(Box<T>);

impl<T: Clone> Clone for Lent<T> {
    fn clone(&self) -> Self {
        CLONED.set(CLONED.get() + 1);
        Self(self.0.clone())
    }
}

impl<T> Deref for Lent<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Lent<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A map in a sorted vector, which is smaller and quicker to clone than a tree.
#[derive(PartialEq, Eq, Hash)]
pub struct Sorted<K, V>(Vec<(K, V)>);

impl<K: Clone, V: Clone> Clone for Sorted<K, V> {
    fn clone(&self) -> Self {
        CLONED.set(CLONED.get() + self.0.len());
        Self(self.0.clone())
    }
}

impl<K, V> Default for Sorted<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Ord, V> Sorted<K, V> {
    fn find(&self, key: &K) -> Result<usize, usize> {
        self.0.binary_search_by(|(has, _)| has.cmp(key))
    }
}

impl<K: Ord + Copy, V> Map<K, V> for Sorted<K, V> {
    /// As the kernel's tree does, this allocates even to replace an entry.
    fn insert(&mut self, key: K, value: V) -> Result<(), NoMemory> {
        allocate()?;
        match self.find(&key) {
            Ok(at) => self.0[at].1 = value,
            Err(at) => self.0.insert(at, (key, value)),
        }
        Ok(())
    }

    fn get(&mut self, key: &K) -> Option<&mut V> {
        self.find(key).ok().map(|at| &mut self.0[at].1)
    }

    fn first_from(&mut self, from: &K) -> Option<K> {
        let (Ok(at) | Err(at)) = self.find(from);
        self.0.get(at).map(|(key, _)| *key)
    }

    fn remove(&mut self, key: &K) {
        if let Ok(at) = self.find(key) {
            self.0.remove(at);
        }
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The mock's [`Platform`].
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Memory;

impl Platform for Memory {
    type Box<T> = Lent<T>;
    type Map<K: Ord + Copy, V> = Sorted<K, V>;
    /// The socket's place in [`Host::sockets`](crate::Host::sockets).
    type Handle = usize;
    type Packet = Packet;

    fn lend<T>(make: impl FnOnce() -> T) -> Result<Lent<T>, NoMemory> {
        allocate().map(|()| Lent(Box::new(make())))
    }
}
