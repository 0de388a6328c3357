// SPDX-License-Identifier: GPL-2.0

//! Where the peer's handshake takes the socket, and what then becomes of a handshake of our own.

use super::attempt::{Attempt, Phase, Purpose, Standing};
use super::{Connection, PREVIOUS_LINGER};
use crate::{Context, Counter, Output, Path, Restart, Role, Verdict};

impl Connection {
    /// Where a valid response on `path` takes the socket, if anywhere.
    ///
    /// Each end owns its half of the path, and gives it up only for an address that it welcomes.
    /// If both ends ask that of each other at once, the active opener has its way.
    pub(super) fn path_after_response(
        &self,
        cx: &Context<'_>,
        path: &Path,
        number: u8,
    ) -> Option<Path> {
        let present = cx.tcp.path;
        let passive = self.role == Role::Passive;
        let just_left = self
            .previous
            .is_some_and(|(previous, _)| previous.local == path.local)
            || matches!(self.mover.standing, Standing::Back { abandoned } if abandoned.local == path.local);
        // An opener behind a NAT can hear of our move only on a path that it has used.
        let retreats =
            passive && just_left && matches!(self.mover.standing, Standing::Ahead { .. });
        let yields = (!self.mover.awaits_confirmation() || (passive && !just_left))
            && self.responder.is_current(number)
            && self.welcomes(cx, path.local);
        if retreats || yields {
            Some(*path)
        } else {
            (path.local == present.local || just_left).then_some(Path {
                remote: path.remote,
                ..present
            })
        }
    }

    /// The socket has gone from `from` to the address that answered on `path`.
    pub(super) fn peer_moved(
        &mut self,
        cx: &Context<'_>,
        from: Path,
        path: Path,
        restart: Restart,
        out: &mut Output,
    ) {
        let began = self.responder.complete().unwrap_or(cx.now);
        let adopted = from.local != cx.tcp.path.local;
        // The peer may yet act on a response of ours. Only a newer request of ours rules that out.
        let overruled =
            self.mover.awaits_confirmation() || self.mover.standing != Standing::Confirmed;
        self.waiting.stop_probing();
        self.resume(cx, restart, out);
        let arrived = self.follow_peer(cx, from, path, out);

        if from == cx.tcp.path {
            out.count(Counter::PeerRepaired);
        } else {
            if !arrived {
                self.record_move(cx.now.since(began));
            }
            self.waiting.forget_repairs();
        }
        if from.remote != cx.tcp.path.remote {
            out.count(Counter::PeerMoved);
        }
        if adopted {
            out.count(Counter::Adopted);
        }

        if path == cx.tcp.path {
            // Its acknowledgement may be the one that ends a closing state.
            out.verdict = Verdict::Pass;
        } else if from == cx.tcp.path {
            // The peer stays there until our probe can start, and gives up if no data arrives.
            self.previous = Some((path, cx.now.after(PREVIOUS_LINGER)));
        }
        // Or the peer reached us at an address that we have left.
        if overruled || path != cx.tcp.path {
            self.put_peer_right(cx, out);
        }
    }

    /// The peer's handshake on `path` has taken the socket away from `from`, or left it there. So a probe
    /// has nothing left to find, and a move has a new destination, or has arrived. Returns whether
    /// it has.
    fn follow_peer(&mut self, cx: &Context<'_>, from: Path, path: Path, out: &mut Output) -> bool {
        let now = cx.tcp.path;
        let adopted = now.local != from.local;
        match &mut self.mover.standing {
            Standing::Confirmed => {}
            standing if adopted => *standing = Standing::Unsure,
            Standing::Ahead { origin } => origin.remote = now.remote,
            _ => {}
        }
        let Some(attempt) = self.mover.attempt.clone() else {
            return false;
        };
        if adopted
            && attempt.purpose == Purpose::Move
            && attempt.path.local.address == now.local.address
        {
            self.complete_move(cx, attempt.started, out);
            self.end_attempt(Ok(()), out);
            return true;
        }
        // The peer is bound elsewhere, whatever it has said to our response.
        let astray = path != now && self.mover.awaits_confirmation();
        let same_peer =
            !adopted && !astray && (from.remote == now.remote || attempt.path.remote == now.remote);
        if same_peer && (self.mover.awaits_confirmation() || attempt.purpose.is_users()) {
            return false;
        }
        self.drop_attempt();
        if attempt.purpose.is_users() {
            self.mover.attempt = Some(Attempt {
                path: Path {
                    remote: now.remote,
                    ..attempt.path
                },
                detour: None,
                phase: Phase::Starting,
                ..attempt
            });
            self.transmit_attempt(cx, out);
        }
        false
    }
}
