// SPDX-License-Identifier: GPL-2.0

//! The kernel's boxes and trees, as the engine borrows them.

use super::sys::{Skb, SockRef};
use kernel::prelude::*;
use kernel::rbtree::RBTree;
use migrate_protocol::{Connection, Instant, Map, NoMemory, Platform};

pub(crate) struct Kernel;

// One byte more in any part would take the allocator's next size.
static_assert!({
    let [exchange, migration, lists] = Connection::<Kernel>::PART_SIZES;
    exchange <= 128 && migration <= 512 && lists <= 256
});

/// The endpoint's reference to the socket of an open connection.
#[derive(Clone)]
pub(crate) struct SocketEntry {
    pub(crate) sock: SockRef,
    /// Since when callers from `/proc` have been finding the socket locked.
    pub(crate) locked_since: Option<Instant>,
}

impl Platform for Kernel {
    type Box<T> = KBox<T>;
    type Map<K: Ord + Copy, V> = Tree<K, V>;
    type Handle = SocketEntry;
    type Packet = Skb;

    #[inline(always)]
    fn lend<T>(make: impl FnOnce() -> T) -> Result<KBox<T>, NoMemory> {
        let room = KBox::new_uninit(GFP_ATOMIC | __GFP_NOWARN).map_err(|_| NoMemory)?;
        Ok(room.write(make()))
    }
}

pub(crate) struct Tree<K, V>(RBTree<K, V>);

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Self(RBTree::new())
    }
}

impl<K: Ord + Copy, V> Map<K, V> for Tree<K, V> {
    fn insert(&mut self, key: K, value: V) -> Result<(), NoMemory> {
        let replaced = self
            .0
            .try_create_and_insert(key, value, GFP_ATOMIC | __GFP_NOWARN);
        replaced.map(drop).map_err(|_| NoMemory)
    }

    fn get(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    fn first_from(&mut self, from: &K) -> Option<K> {
        let cursor = self.0.cursor_lower_bound(from)?;
        Some(*cursor.current().0)
    }

    fn remove(&mut self, key: &K) {
        self.0.remove_node(key);
    }

    fn is_empty(&self) -> bool {
        self.0.keys().next().is_none()
    }
}
