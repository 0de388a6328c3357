// SPDX-License-Identifier: GPL-2.0

//! One namespace's connections, and the ways to find them.

use crate::sys::{Skb, SockRef};
use core::num::NonZeroU32;
use kernel::prelude::*;
use kernel::rbtree::RBTree;
use migrate_protocol::{Found, Instant, Key, Path, Route, Token};

/// Names a connection within its namespace. Never reused.
pub(crate) type Id = usize;

/// To procfs, the directory itself. No connection has it.
pub(crate) const DIRECTORY: Id = 0;

/// The version that follows `version`. To procfs, zero means gone.
pub(crate) fn next_version(version: NonZeroU32) -> NonZeroU32 {
    version.checked_add(1).unwrap_or(NonZeroU32::MIN)
}

/// How many Migrate SYNs may wait for keys.
const MAX_DEFERRED: usize = 128;

pub(crate) struct Table {
    /// Changes when a connection has moved, or has lived long enough to get its key.
    version: NonZeroU32,
    /// How many sockets are changing their 4-tuples.
    renaming: usize,
    last_id: Id,
    sockets: RBTree<Id, SockRef>,
    tokens: RBTree<(Token, u16, Id), ()>,
    aliases: RBTree<(Path, Id), ()>,
    /// Connections whose key is yet to be derived, by when.
    underived: RBTree<(Instant, Id), ()>,
    /// Keys that were derived while their socket was busy.
    parked: RBTree<Id, Option<Key>>,
    /// Sockets that the last caller from `/proc` could not lock, and since when.
    locked: RBTree<Id, Instant>,
    deferred: KVec<Skb>,
    /// How many connections lack an entry, for want of memory.
    incomplete: usize,
    /// The worker's last run had to pass a busy socket by.
    pub(crate) lagging: bool,
}

fn insert<K: Ord, V>(tree: &mut RBTree<K, V>, key: K, value: V) -> Result {
    tree.try_create_and_insert(key, value, GFP_ATOMIC | __GFP_NOWARN)
        .map(drop)
}

fn first_from<K: Ord + Copy, V>(tree: &mut RBTree<K, V>, from: &K) -> Option<K> {
    tree.cursor_lower_bound(from)
        .map(|cursor| *cursor.current().0)
}

impl Table {
    pub(crate) fn new() -> Self {
        Self {
            version: NonZeroU32::MIN,
            renaming: 0,
            last_id: DIRECTORY,
            sockets: RBTree::new(),
            tokens: RBTree::new(),
            aliases: RBTree::new(),
            underived: RBTree::new(),
            parked: RBTree::new(),
            locked: RBTree::new(),
            deferred: KVec::new(),
            incomplete: 0,
            lagging: false,
        }
    }

    pub(crate) fn touch(&mut self) {
        self.version = next_version(self.version);
    }

    /// No reading is like the last while a socket is renamed, since one who lists sockets takes
    /// no socket's lock, and may have missed it or seen either name.
    pub(crate) fn version(&mut self) -> NonZeroU32 {
        if self.renaming > 0 {
            self.touch();
        }
        self.version
    }

    pub(crate) fn begin_renaming(&mut self) {
        self.renaming = self.renaming.saturating_add(1);
    }

    pub(crate) fn end_renaming(&mut self) {
        self.renaming = self.renaming.saturating_sub(1);
        self.touch();
    }

    pub(crate) fn add(&mut self, sock: SockRef) -> Result<Id> {
        self.last_id = self.last_id.checked_add(1).ok_or(ENOSPC)?;
        insert(&mut self.sockets, self.last_id, sock)?;
        Ok(self.last_id)
    }

    pub(crate) fn remove(&mut self, id: Id) {
        self.sockets.remove(&id);
        self.locked.remove_node(&id);
        self.parked.remove_node(&id);
    }

    pub(crate) fn get(&self, id: Id) -> Option<SockRef> {
        self.sockets.get(&id).cloned()
    }

    /// The first connection whose id is not below `id`.
    pub(crate) fn next(&mut self, id: Id) -> Option<(Id, SockRef)> {
        let id = first_from(&mut self.sockets, &id)?;
        Some((id, self.get(id)?))
    }

    pub(crate) fn add_route(&mut self, route: Route, id: Id) -> Result {
        match route {
            Route::Token(token, port) => insert(&mut self.tokens, (token, port, id), ()),
            Route::Alias(path) => insert(&mut self.aliases, (path, id), ()),
        }
    }

    pub(crate) fn remove_route(&mut self, route: Route, id: Id) {
        match route {
            Route::Token(token, port) => self.tokens.remove(&(token, port, id)),
            Route::Alias(path) => self.aliases.remove(&(path, id)),
        };
    }

    /// Those on `port` come before those on any other.
    pub(crate) fn by_token(&mut self, token: Token, port: u16) -> Found<SockRef> {
        let mut holder_from = |port, id| {
            let (found, port, id) = first_from(&mut self.tokens, &(token, port, id))?;
            (found == token).then_some((port, id))
        };
        let exact = holder_from(port, 0).filter(|(found, _)| *found == port);
        let Some((at, id)) = exact.or_else(|| holder_from(0, 0)) else {
            return Found::None;
        };
        match holder_from(at, id.saturating_add(1)) {
            Some((next, _)) if exact.is_none() || next == port => Found::Many,
            _ => self.get(id).map_or(Found::None, Found::One),
        }
    }

    pub(crate) fn has_aliases(&self) -> bool {
        self.aliases.keys().next().is_some()
    }

    fn alias_holder(&mut self, path: &Path, from: Id) -> Option<Id> {
        let (found, id) = first_from(&mut self.aliases, &(*path, from))?;
        (found == *path).then_some(id)
    }

    pub(crate) fn by_alias(&mut self, path: &Path) -> Option<SockRef> {
        let id = self.alias_holder(path, 0)?;
        self.get(id)
    }

    /// Whether a connection other than `id` has `path` as an alias.
    pub(crate) fn is_claimed(&mut self, path: &Path, id: Id) -> bool {
        [0, id.saturating_add(1)].into_iter().any(|from| {
            self.alias_holder(path, from)
                .is_some_and(|other| other != id)
        })
    }

    pub(crate) fn add_underived(&mut self, due: Instant, id: Id) -> Result {
        insert(&mut self.underived, (due, id), ())
    }

    pub(crate) fn remove_underived(&mut self, due: Instant, id: Id) {
        self.underived.remove(&(due, id));
    }

    pub(crate) fn first_underived(&self) -> Option<(Instant, Id)> {
        self.underived.keys().next().copied()
    }

    pub(crate) fn underived_from(&mut self, from: (Instant, Id)) -> Option<(Instant, Id)> {
        first_from(&mut self.underived, &from)
    }

    /// Without memory, the key is derived again.
    pub(crate) fn park(&mut self, id: Id, key: Option<Key>) {
        if self.sockets.get(&id).is_some() {
            let _ = insert(&mut self.parked, id, key);
        }
    }

    /// Dropping the node whole wipes its copy.
    pub(crate) fn unpark(&mut self, id: Id) -> Option<Option<Key>> {
        let key = self.parked.get(&id).cloned()?;
        self.parked.remove_node(&id);
        Some(key)
    }

    pub(crate) fn locked_since(&self, id: Id) -> Option<Instant> {
        self.locked.get(&id).copied()
    }

    /// Without memory, the next caller waits as long again.
    pub(crate) fn set_locked_since(&mut self, id: Id, since: Option<Instant>) {
        self.locked.remove_node(&id);
        if let Some(since) = since.filter(|_| self.sockets.get(&id).is_some()) {
            let _ = insert(&mut self.locked, id, since);
        }
    }

    pub(crate) fn note_incomplete(&mut self, was: bool, is: bool) {
        self.incomplete = self
            .incomplete
            .saturating_add(is.into())
            .saturating_sub(was.into());
    }

    /// Whether a token that is missing even after a run of the worker may yet be a real one.
    pub(crate) fn is_behind(&self) -> bool {
        (self.lagging && self.first_underived().is_some()) || self.incomplete > 0
    }

    pub(crate) fn defer(&mut self, keep: impl FnOnce() -> Option<Skb>) -> bool {
        self.deferred.len() < MAX_DEFERRED
            && keep().is_some_and(|skb| self.deferred.push(skb, GFP_ATOMIC | __GFP_NOWARN).is_ok())
    }

    pub(crate) fn take_deferred(&mut self) -> KVec<Skb> {
        core::mem::take(&mut self.deferred)
    }
}
