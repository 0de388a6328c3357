// SPDX-License-Identifier: GPL-2.0

//! Finding the connection for a segment that its 4-tuple does not lead to.

use crate::wire::{has_option, Message, Segment, ACK, FIN, KIND_MIGRATE, RST, SYN};
use crate::{Counter, Path, Token};

/// A key under which the host must be able to find a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Route {
    /// A token, on a local port.
    Token(Token, u16),
    /// A 4-tuple that it has just left, or that a move is verifying.
    Alias(Path),
}

/// All of a connection's keys. The same one may appear twice.
pub type Routes = [Option<Route>; 6];

/// The connections that have a token.
pub enum Found<Id> {
    /// None has.
    None,
    /// This one has.
    One(Id),
    /// Several have.
    Many,
}

/// The host's index of one network namespace.
pub trait Directory {
    /// Names a connection.
    type Id;

    /// Looks up a [`Route::Token`]. If no connection has it on that port, any other port counts,
    /// since the peer may not know that a move took a new one.
    fn by_token(&mut self, token: Token, port: u16) -> Found<Self::Id>;
    /// Looks up a [`Route::Alias`].
    fn by_alias(&mut self, path: &Path) -> Option<Self::Id>;
    /// Whether another connection than `id` has the segment's 4-tuple as its own.
    fn taken_from(&mut self, id: &Self::Id) -> bool;
    /// Whether the segment should wait for keys that are yet to be derived.
    fn may_learn_token(&mut self) -> bool;
    /// Whether migration is on at all.
    fn enabled(&mut self) -> bool;
}

/// Where a segment goes.
#[derive(Debug, PartialEq, Eq)]
pub enum Steer<Id> {
    /// Wherever TCP would send it.
    Pass,
    /// To this connection.
    Deliver(Id),
    /// Nowhere.
    Drop(Counter),
    /// It is answered as if no socket existed.
    Reset(Counter),
    /// Derive every outstanding key, then steer it again.
    Defer,
}

/// Whether [`steer`] could do anything but pass a segment with this TCP header. `aliases` says
/// that the directory has any.
pub fn may_steer(header: &[u8], aliases: bool) -> bool {
    let opening = header
        .get(13)
        .is_some_and(|flags| flags & (FIN | SYN | RST | ACK) == SYN);
    (aliases && !opening) || has_option(header, KIND_MIGRATE..=KIND_MIGRATE)
}

/// Steers a SYN, or a segment that matched no connection. `owned` says that one did match.
pub fn steer<D: Directory>(
    segment: &Segment,
    path: &Path,
    owned: bool,
    directory: &mut D,
) -> Steer<D::Id> {
    match segment.message {
        Some(Message::Request { token, .. }) if !segment.has(RST | FIN) => {
            match directory.by_token(token, path.local.port) {
                Found::One(id) if directory.taken_from(&id) => {
                    Steer::Reset(Counter::RefusedTupleTaken)
                }
                Found::One(id) => Steer::Deliver(id),
                // Guessing could hand one connection to the peer of another.
                Found::Many => Steer::Reset(Counter::RefusedCollision),
                Found::None if directory.may_learn_token() => Steer::Defer,
                Found::None if directory.enabled() => Steer::Reset(Counter::RefusedToken),
                Found::None => Steer::Pass,
            }
        }
        _ if owned || segment.flags == SYN => Steer::Pass,
        Some(Message::Response { token, .. }) if segment.flags == ACK => {
            match directory.by_token(token, path.local.port) {
                Found::One(id) => Steer::Deliver(id),
                _ => Steer::Drop(Counter::RefusedResponse),
            }
        }
        _ => directory.by_alias(path).map_or(Steer::Pass, Steer::Deliver),
    }
}
