// SPDX-License-Identifier: GPL-2.0

//! Follows each connection from event to event, and times its steps.

use crate::event::{Event, Path};
use crate::filter::Filter;
use std::collections::HashMap;
use std::time::Duration;

/// No event tells of a close, so a connection is forgotten once this many others, or up to twice
/// as many, have had events since its last.
const REMEMBERED: usize = 100_000;

/// Steps that belong together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Span {
    Move,
    FailedMove,
    PeerMove,
    Detour,
    Repair,
    Wait,
}

impl Span {
    pub fn name(self) -> &'static str {
        match self {
            Self::Move => "move",
            Self::FailedMove => "failed_move",
            Self::PeerMove => "peer_move",
            Self::Detour => "detour",
            Self::Repair => "repair",
            Self::Wait => "wait",
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Timing {
    /// Since the connection's previous step.
    pub delta: Option<Duration>,
    /// What this step ends, and how long that took.
    pub span: Option<(Span, Duration)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Numbered(u32, u64),
    Opening(u32, Path),
}

/// When things began that have not ended.
#[derive(Default)]
struct Starts {
    step: Option<Duration>,
    own: Option<Duration>,
    peers: Option<Duration>,
    /// The next challenge answers a copy of an earlier request.
    duplicate: bool,
    /// The last step completed our own move, which an adoption can do.
    arrived: bool,
    probe: Option<Duration>,
    detour: Option<Duration>,
    wait: Option<Duration>,
}

impl Starts {
    fn advance(&mut self, step: &str, now: Duration) -> Timing {
        let since = |start: Duration| now.saturating_sub(start);
        match step {
            "MoveStarted" => self.own = Some(now),
            "FailedSuperseded" => self.own = None,
            "ChallengeSent" if !self.duplicate => self.peers = Some(now),
            "ChallengeSent" => self.peers = self.peers.or(Some(now)),
            "ProbeSent" => self.probe = Some(now),
            "DetourSent" => self.detour = Some(now),
            "Adopted" if self.arrived => self.peers = None,
            "WaitReset" | "WaitTimeout" | "WaitPause" => self.wait = self.wait.or(Some(now)),
            _ => {}
        }
        self.duplicate = step == "RequestDuplicate";
        self.arrived = step == "MoveCompleted";
        let ended = match step {
            "MoveCompleted" => Some((Span::Move, &mut self.own)),
            // The other failures can be another request's, and leave the move running.
            "FailedTimedOut" | "FailedRefused" | "FailedStripped" | "FailedBadProof"
            | "FailedUnconfirmed" | "FailedNoKey" => Some((Span::FailedMove, &mut self.own)),
            "PeerMoved" | "Adopted" => Some((Span::PeerMove, &mut self.peers)),
            "Detoured" => Some((Span::Detour, &mut self.detour)),
            "PeerRepaired" => Some((Span::Repair, &mut self.peers)),
            "Repaired" => Some((Span::Repair, &mut self.probe)),
            "WaitResumed" | "WaitExpired" => Some((Span::Wait, &mut self.wait)),
            _ => None,
        };
        Timing {
            span: ended.and_then(|(span, start)| Some((span, since(start.take()?)))),
            delta: self.step.replace(now).map(since),
        }
    }
}

struct Connection {
    path: Path,
    starts: Starts,
    /// The gap that `starts` comes after.
    gap: u64,
}

/// Holds the connections that have matched the filter. They stay chosen wherever they move.
pub struct Timelines<'a> {
    filter: &'a Filter,
    recent: HashMap<Key, Connection>,
    older: HashMap<Key, Connection>,
    gaps: u64,
}

impl<'a> Timelines<'a> {
    pub fn new(filter: &'a Filter) -> Self {
        Self {
            filter,
            recent: HashMap::new(),
            older: HashMap::new(),
            gaps: 0,
        }
    }

    /// Nothing is timed across lost events.
    pub fn gap(&mut self) {
        self.gaps += 1;
    }

    fn take(&mut self, key: Key) -> Option<Connection> {
        self.recent.remove(&key).or_else(|| self.older.remove(&key))
    }

    /// Returns nothing for an event that the filter leaves out.
    pub fn add(&mut self, event: &Event) -> Option<Timing> {
        let opening = Key::Opening(event.netns, event.path);
        let key = event
            .id
            .map_or(opening, |id| Key::Numbered(event.netns, id));
        // A new namespace can get a dead one's inode, and then numbers its connections alike.
        let known = self
            .take(key)
            .filter(|known| known.path == event.path || event.step != "Negotiated");
        let known = known.or_else(|| self.take(opening));
        if known.is_none() && !self.filter.matches(event.path) && !self.filter.matches(event.via) {
            return None;
        }
        let known = known.filter(|known| known.gap == self.gaps);
        let mut connection = Connection {
            path: event.path,
            starts: known.map(|known| known.starts).unwrap_or_default(),
            gap: self.gaps,
        };
        let timing = connection.starts.advance(&event.step, event.time);
        if self.recent.len() >= REMEMBERED {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(key, connection);
        Some(timing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use migrate_trace_event::Tracepoint;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn event(id: u64, local: &str, time: u64, step: &str) -> Event {
        let path = Path {
            local: local.parse().unwrap(),
            remote: "203.0.113.2:80".parse().unwrap(),
        };
        Event {
            time: ms(time),
            tracepoint: Tracepoint::Move,
            netns: 1,
            id: Some(id).filter(|id| *id != 0),
            path,
            via: path,
            step: step.into(),
        }
    }

    /// The spans of one connection whose steps are 10 ms apart. `-` is a gap.
    fn spans(steps: &str) -> Vec<(Span, u128)> {
        let filter = Filter::default();
        let mut timelines = Timelines::new(&filter);
        let mut spans = Vec::new();
        for (index, step) in (0..).zip(steps.split(' ')) {
            match step {
                "-" => timelines.gap(),
                _ => {
                    let timing = timelines.add(&event(1, "192.0.2.2:9", index * 10, step));
                    spans.extend(timing.unwrap().span);
                }
            }
        }
        let in_ms = |(span, time): (Span, Duration)| (span, time.as_millis());
        spans.into_iter().map(in_ms).collect()
    }

    #[test]
    fn a_move_outlasts_other_requests_failures_and_unknown_steps() {
        let steps = "MoveStarted FailedSuperseded MoveStarted FailedFamily Novel MoveCompleted";
        assert_eq!(spans(steps), [(Span::Move, 30)]);
        // A pause took over, and it is the pause that failed.
        assert_eq!(spans("MoveStarted FailedSuperseded FailedTimedOut"), []);
    }

    #[test]
    fn the_peers_move_begins_with_the_first_copy_of_its_last_request() {
        let steps = "ChallengeSent ChallengeSent RequestDuplicate ChallengeSent PeerMoved";
        assert_eq!(spans(steps), [(Span::PeerMove, 30)]);
    }

    #[test]
    fn an_adoption_ends_one_move() {
        for (steps, span) in [
            (
                "MoveStarted ChallengeSent MoveCompleted Adopted",
                Span::Move,
            ),
            ("ChallengeSent ListSent PeerMoved Adopted", Span::PeerMove),
            ("ChallengeSent ListSent Adopted", Span::PeerMove),
        ] {
            assert_eq!(spans(steps), [(span, 20)]);
        }
    }

    #[test]
    fn spans_overlap() {
        let steps = "WaitReset ProbeSent WaitPause ProbeSent WaitResumed Repaired";
        assert_eq!(spans(steps), [(Span::Wait, 40), (Span::Repair, 20)]);
    }

    #[test]
    fn nothing_is_timed_across_a_gap_or_without_its_start() {
        let steps = "PeerMoved MoveStarted - MoveCompleted MoveStarted FailedRefused";
        assert_eq!(spans(steps), [(Span::FailedMove, 10)]);
    }

    #[test]
    fn a_connection_stays_chosen_as_it_gets_a_number_and_moves() {
        let filter = Filter {
            address: vec!["192.0.2.2/32".parse().unwrap()],
            ..Filter::default()
        };
        let mut timelines = Timelines::new(&filter);
        let mut delta = |event| timelines.add(&event).map(|timing| timing.delta);
        assert_eq!(delta(event(0, "192.0.2.2:9", 1, "Offered")), Some(None));
        let (old, new) = ("192.0.2.2:9", "198.51.100.2:9");
        assert_eq!(delta(event(7, old, 3, "Negotiated")), Some(Some(ms(2))));
        assert_eq!(delta(event(8, new, 4, "MoveStarted")), None);
        assert_eq!(delta(event(7, new, 8, "MoveStarted")), Some(Some(ms(5))));
        let in_a_later_namespace = event(7, "198.51.100.2:10", 9, "Negotiated");
        assert_eq!(delta(in_a_later_namespace), None);
    }

    #[test]
    fn memory_is_bounded_and_an_active_connection_is_kept() {
        let filter = Filter::default();
        let mut timelines = Timelines::new(&filter);
        let active = event(1, "192.0.2.2:9", 0, "ProbeSent");
        let mut other = event(2, "192.0.2.2:10", 0, "Negotiated");
        timelines.add(&active);
        for id in 2..4 * REMEMBERED as u64 {
            other.id = Some(id);
            timelines.add(&other);
            if id % 90_000 == 0 {
                assert!(timelines.add(&active).unwrap().delta.is_some());
            }
        }
        assert!(timelines.recent.len() + timelines.older.len() <= 2 * REMEMBERED);
    }
}
