// SPDX-License-Identifier: GPL-2.0

//! What goes into a [`Connection`](crate::Connection), and what comes out.

use crate::key::Nonce;
use crate::wire::{Message, Segment};
use crate::{
    Addresses, Counter, Counters, Duration, Endpoint, Error, Fallback, HostSecret, Instant, Key,
    Path,
};
use arrayvec::ArrayVec;

/// The socket, as it is when an event happens.
#[derive(Clone, Copy, Debug)]
pub struct Tcp {
    /// Its 4-tuple.
    pub path: Path,
    /// The oldest unacknowledged sequence number.
    pub snd_una: u32,
    /// The next one to send.
    pub snd_nxt: u32,
    /// The next one to receive.
    pub rcv_nxt: u32,
    /// The smoothed round-trip time, or zero.
    pub srtt: Duration,
    /// How many segments it has received.
    pub segs_in: u32,
    /// How much longer the application's own limit lets it go unanswered.
    pub patience: Option<Duration>,
    /// Written data awaits acknowledgement.
    pub sending: bool,
    /// The application will neither write nor read any more.
    pub shut: bool,
    /// The peer's stream has ended.
    pub fin_received: bool,
}

/// What comes with every event.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The time.
    pub now: Instant,
    /// The socket.
    pub tcp: Tcp,
    /// How long it may stay in MIGRATE_WAIT.
    pub wait: Duration,
    /// What the host makes challenges from.
    pub secret: &'a HostSecret,
}

/// A segment that reached the socket.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Incoming {
    /// Its header.
    pub segment: Segment,
    /// The 4-tuple that it arrived on.
    pub path: Path,
    /// TCP would accept data with its sequence and acknowledgement numbers.
    pub in_window: bool,
}

/// Something that happened to a connection.
pub enum Event<'a> {
    /// TCP's handshake is over.
    Established,
    /// A SYN, a reset or one of our options arrived.
    Segment(&'a Incoming),
    /// TCP is about to obey this reset, unless the verdict is [`Verdict::Drop`].
    Reset(&'a Incoming),
    /// TCP's timer fired after `count` unanswered transmissions.
    Stalled {
        /// How many.
        count: u32,
        /// TCP is about to give up, unless the verdict is [`Verdict::Drop`].
        expired: bool,
    },
    /// The application shut the socket down, or closed it.
    Shutdown,
    /// The socket has closed.
    Closed,
    /// [`deadline`](crate::Connection::deadline) may have passed.
    Timer,
    /// A user asks for a move to this local endpoint, which the host has found usable.
    Move(Endpoint),
    /// A user asks for a move to this path, whose remote end may be new too.
    Point(Path),
    /// A user names our other addresses.
    Announce(Addresses),
    /// A Migrate SYN that went to an address which we have left has been passed on to us.
    Forwarded(&'a Incoming),
    /// A user asks for a pause.
    Pause,
    /// The host or the application gives migration up.
    Abandon(Fallback),
    /// The answer to [`Action::Derive`].
    Derived(Option<Key>),
    /// The answer to [`Action::Rebind`], with a positive errno on failure.
    Rebound(Rebinding, Result<(), i32>),
    /// The answer to [`Action::PickPort`].
    Port(Option<u16>),
}

/// A segment without data, for the host to send past TCP's queues.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Outgoing {
    /// The 4-tuple to send it on.
    pub path: Path,
    /// SYN, ACK or both.
    pub flags: u8,
    /// Its sequence number.
    pub seq: u32,
    /// Its acknowledgement number.
    pub ack: u32,
    /// The timestamp to echo, or 0 for the usual one.
    pub echo: u32,
    /// A limit for its MSS option, or 0.
    pub max_mss: u16,
    /// Our option.
    pub message: Option<Message>,
}

/// How TCP goes on after a move: with fresh congestion, RTT and MSS state, and these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Restart {
    /// What the peer has received.
    pub ack: u32,
    /// What it has sent.
    pub peer_nxt: u32,
    /// The new path's round-trip time, if it was measured.
    pub rtt: Option<Duration>,
    /// The peer's MSS, or 0.
    pub mss: u16,
    /// What is in flight is lost.
    pub resend: bool,
    /// The path may swallow large packets.
    pub probe_mtu: bool,
    /// The peer's SYN had SACK-permitted, so middleboxes on the path follow SACK blocks.
    pub sack: bool,
}

/// A request to change the socket's 4-tuple, which the host hands back with the result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rebinding {
    /// The new 4-tuple.
    pub path: Path,
    pub(crate) from: Path,
    pub(crate) then: Then,
}

/// What follows a rebinding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Then {
    /// We moved: answer the challenge.
    Respond {
        nonce: Nonce,
        echo: u32,
        restart: Restart,
    },
    /// The peer moved: confirm it on the path that its response took.
    Confirm {
        path: Path,
        message: Message,
        echo: u32,
        restart: Restart,
    },
    /// Our move failed, and we went back.
    Probe,
}

/// Something for the host to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send this.
    Send(Outgoing),
    /// Change the socket's 4-tuple, then report [`Event::Rebound`].
    Rebind(Rebinding),
    /// Start TCP over, then let it transmit.
    Restart(Restart),
    /// Find another local port for this path, then report [`Event::Port`].
    PickPort(Path),
    /// At this time have a worker run [`agreement`](crate::Connection::agreement), then report
    /// [`Event::Derived`]. Replaces an earlier request.
    Derive(Instant),
    /// The user's move or pause has ended.
    Finish(Result<(), Error>),
    /// Close the socket in silence, as if it were reset or had timed out.
    Expire {
        /// The cause was a reset.
        reset: bool,
    },
    /// Drop the connection's state and leave the socket to plain TCP.
    Fallback(Fallback),
}

/// What becomes of the segment, or of TCP's own reaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    /// TCP goes on.
    #[default]
    Pass,
    /// TCP does not.
    Drop,
    /// The segment is answered as if no socket existed.
    Reset,
}

/// All that follows from one event. The host first brings its copy of the connection's
/// [`gate`](crate::Connection::gate), [`routes`](crate::Connection::routes) and
/// [`deadline`](crate::Connection::deadline) up to date, then takes the actions in order.
#[derive(Debug, Default)]
pub struct Output {
    /// At most one of these has an answer, whose output then decides the verdict.
    pub actions: ArrayVec<Action, 8>,
    /// See [`Verdict`].
    pub verdict: Verdict,
    /// What to count.
    pub counters: Counters,
}

impl Output {
    /// The path of the last segment that is to be sent.
    pub fn sent_on(&self) -> Option<Path> {
        self.actions.iter().rev().find_map(|action| match action {
            Action::Send(outgoing) => Some(outgoing.path),
            _ => None,
        })
    }

    pub(crate) fn act(&mut self, action: Action) {
        let pushed = self.actions.try_push(action);
        debug_assert!(pushed.is_ok(), "no event has that many actions");
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.counters.add(counter);
    }

    pub(crate) fn refuse(&mut self, counter: Counter, verdict: Verdict) {
        self.count(counter);
        self.verdict = verdict;
    }
}
