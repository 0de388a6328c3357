// SPDX-License-Identifier: GPL-2.0

//! Detours: requests on a path that no user of ours chose, when the usual one gives no answer.
//!
//! Its addresses come from the two lists, from an invitation, or from where the peer's last
//! request came from. None of them is verified, so every detour is paid for from one budget.

use super::attempt::{Attempt, Phase, Purpose};
use super::Connection;
use crate::key::{proves, Label, Proof};
use crate::wire::Message;
use crate::{
    Action, Address, Context, Counter, Duration, Endpoint, Instant, Key, Output, Path, Role,
};
use core::iter::once;

/// Unanswered detours come no faster than this, after a burst of [`BURST`].
const COST: Duration = Duration::secs(8);
const BURST: u64 = 12;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Detours {
    /// When the budget will be whole again.
    pub(super) debt: Instant,
    /// How many the present search has taken, if there is one.
    taken: Option<u8>,
    /// Where a user last asked us to be, until we get there.
    pub(super) wanted: Option<Address>,
}

impl Detours {
    /// A stalled connection stays whole, as its host must not lack memory when TCP gives up.
    pub(super) fn rest(&self) -> Option<Self> {
        self.taken.is_none().then(|| self.clone())
    }

    fn can_pay(&self, now: Instant) -> bool {
        self.debt.max(now).after(COST) <= now.after(COST.times(BURST))
    }

    fn pay(&mut self, now: Instant, out: &mut Output) -> bool {
        let paid = self.can_pay(now);
        if paid {
            self.debt = self.debt.max(now).after(COST);
        } else {
            out.count(Counter::DetourLimited);
        }
        paid
    }

    /// The peer answered a detour, so it troubled nobody else.
    pub(super) fn refund(&mut self) {
        self.debt = Instant(self.debt.0.saturating_sub(COST.0));
    }

    /// The usual path has given no answer.
    pub(super) fn begin_search(&mut self) {
        self.taken.get_or_insert(0);
    }

    pub(super) fn end_search(&mut self) {
        self.taken = None;
    }

    /// There is a better guess than those that are left.
    pub(super) fn rewind(&mut self) {
        self.taken = self.taken.map(|_| 0);
    }
}

impl Connection {
    /// Whether the peer may bring the connection to this address of ours.
    pub(super) fn welcomes(&self, cx: &Context<'_>, Endpoint { address, port }: Endpoint) -> bool {
        port == cx.tcp.path.local.port
            && (self.detours.wanted == Some(address) || self.lists.shelf.own.contains(&address))
    }

    /// Where to ask the peer whose request came from `source`. Its tokens are good only on the
    /// port that it has, which a NAT may stand in for at the active opener's end.
    pub(super) fn way_back(&self, cx: &Context<'_>, source: Endpoint) -> Endpoint {
        match self.role {
            Role::Active => Endpoint {
                port: cx.tcp.path.remote.port,
                ..source
            },
            Role::Passive => source,
        }
    }

    /// The paths to try beside the attempt's own, best first. A user's move keeps its local end,
    /// and a request for a certain remote end has none.
    fn alternatives<'a>(
        &'a self,
        cx: &Context<'_>,
        attempt: &Attempt,
    ) -> impl Iterator<Item = Path> + 'a {
        let usual = attempt.path;
        let open = usual.remote == cx.tcp.path.remote
            && matches!(attempt.purpose, Purpose::Move | Purpose::Probe);
        let own = match attempt.purpose {
            Purpose::Probe => &self.lists.shelf.own[..],
            _ => &[],
        };
        let others = |list: &'a [Address], end: Endpoint| {
            let list = list.iter().filter(move |address| **address != end.address);
            list.map(move |&address| Endpoint { address, ..end })
        };
        let heard = self
            .responder
            .candidate()
            .map(|path| self.way_back(cx, path.remote));
        let remotes = once(usual.remote)
            .chain(heard.filter(|heard| *heard != usual.remote))
            .chain(
                others(&self.lists.shelf.peer, usual.remote).filter(move |end| Some(*end) != heard),
            );
        once(usual.local)
            .chain(others(own, usual.local))
            .flat_map(move |local| remotes.clone().map(move |remote| Path { local, remote }))
            .filter(move |path| open && *path != usual)
    }

    /// How many alternatives the search has yet to take once, if it can pay for one.
    pub(super) fn untried(&self, cx: &Context<'_>) -> usize {
        let attempt = self.mover.attempt.as_ref();
        let count = attempt
            .filter(|_| self.detours.can_pay(cx.now))
            .map_or(0, |attempt| self.alternatives(cx, attempt).count());
        count.saturating_sub(self.detours.taken.unwrap_or(0).into())
    }

    /// The next path of the search, once the last has had time to answer.
    pub(super) fn next_detour(&mut self, cx: &Context<'_>, out: &mut Output) -> Option<Path> {
        let (taken, attempt) = (self.detours.taken?, self.mover.attempt.as_ref()?);
        if attempt.detour.is_some_and(|(_, until)| cx.now < until) {
            return None;
        }
        let index = usize::from(taken).checked_rem(self.alternatives(cx, attempt).count())?;
        let path = self.alternatives(cx, attempt).nth(index)?;
        self.detours.pay(cx.now, out).then(|| {
            self.detours.taken = Some(taken.wrapping_add(1));
            path
        })
    }

    /// There is word that the peer is at `path.remote`, so ask there now.
    pub(super) fn reach(&mut self, cx: &Context<'_>, path: Path, out: &mut Output) {
        let running = self.mover.attempt.as_ref();
        match running.map(|attempt| (attempt.purpose, attempt.phase, attempt.path)) {
            Some((_, Phase::Responded { .. }, _) | (Purpose::Pause, ..)) => {}
            Some((Purpose::Move, _, usual)) => {
                let detour = Path {
                    local: usual.local,
                    ..path
                };
                if detour != usual && self.detours.pay(cx.now, out) {
                    // A copy on the usual path could be forwarded in turn, and so on.
                    self.transmit_request(cx, false, Some(detour), out);
                }
            }
            _ if path == cx.tcp.path || !self.detours.pay(cx.now, out) => {}
            Some((Purpose::Reach, _, usual)) if usual == path => self.transmit_attempt(cx, out),
            _ => self.start(cx, Purpose::Reach, path, out),
        }
    }

    /// A NAT in front of the active opener lets no SYN of ours in, but it passes one of the
    /// opener's out.
    pub(super) fn may_invite(&self, cx: &Context<'_>) -> bool {
        self.role == Role::Passive
            && self.mover.attempt.as_ref().is_some_and(|attempt| {
                attempt.purpose == Purpose::Move
                    && attempt.path.local.address != cx.tcp.path.local.address
                    && attempt.path.remote == cx.tcp.path.remote
            })
    }

    /// Names our new address over the old path.
    pub(super) fn invite(&mut self, cx: &Context<'_>, out: &mut Output) {
        if self.detours.taken.is_none() || !self.may_invite(cx) {
            return;
        }
        let (Some(attempt), Some(keys)) = (&self.mover.attempt, self.keys.get()) else {
            return;
        };
        let (number, address) = (self.mover.numbers.latest, attempt.path.local.address);
        let fields: [&[u8]; 2] = [&[number], &address.0];
        out.count(Counter::InviteSent);
        out.act(Action::Send(
            cx.ack(Message::Invite {
                number,
                address,
                proof: keys
                    .own
                    .proof(self.sequences, Label::Invite, self.role, &fields),
            }),
        ));
    }

    pub(super) fn on_invite(
        &mut self,
        cx: &Context<'_>,
        number: u8,
        address: Address,
        proof: &Proof,
        out: &mut Output,
    ) {
        // Without the key this copy is lost, and the next one finds it.
        if !self.keys.is_derived() {
            return self.hurry_derivation(cx, out);
        }
        let (sequences, peer) = (self.sequences, self.role.peer());
        let fields: [&[u8]; 2] = [&[number], &address.0];
        let check = |key: &Key| proves(proof, &key.proof(sequences, Label::Invite, peer, &fields));
        if !self.authenticate(None, check, out)
            || !address.may_stand_for(cx.tcp.path.remote.address)
        {
            return out.count(Counter::RefusedInvite);
        }
        if !self.responder.admit(number, cx.now) {
            return out.count(Counter::RefusedOld);
        }
        out.count(Counter::InviteReceived);
        let mut path = cx.tcp.path;
        path.remote.address = address;
        if !self.responder.is_challenging(address) {
            self.reach(cx, path, out);
        }
    }
}
