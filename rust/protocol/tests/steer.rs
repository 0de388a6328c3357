// SPDX-License-Identifier: GPL-2.0

//! Finding the connection for a segment that its 4-tuple does not lead to.

use migrate_protocol::wire::{Message, Segment, ACK, FIN, RST, SYN};
use migrate_protocol::{steer, Counter, Directory, Found, Path, Steer, Token};

const ID: u8 = 7;
const TOKEN: Token = Token([1; 8]);
const REQUEST: Option<Message> = Some(Message::Request {
    number: 1,
    token: TOKEN,
    proof: [0; 8],
});
const RESPONSE: Option<Message> = Some(Message::Response {
    number: 1,
    token: TOKEN,
    mss: 0,
    proof: [0; 8],
});
const CONFIRM: Option<Message> = Some(Message::Confirm {
    number: 1,
    proof: [0; 8],
});

#[derive(Default)]
struct Table {
    /// How many connections have the token.
    holders: u8,
    alias: bool,
    /// Which connection has the segment's 4-tuple.
    owner: Option<u8>,
    deriving: bool,
    off: bool,
}

impl Directory for Table {
    type Id = u8;

    fn by_token(&mut self, token: Token, port: u16) -> Found<u8> {
        assert_eq!((token, port), (TOKEN, 5000));
        match self.holders {
            0 => Found::None,
            1 => Found::One(ID),
            _ => Found::Many,
        }
    }

    fn by_alias(&mut self, _: &Path) -> Option<u8> {
        self.alias.then_some(ID)
    }

    fn taken_from(&mut self, id: &u8) -> bool {
        self.owner.is_some_and(|owner| owner != *id)
    }

    fn may_learn_token(&mut self) -> bool {
        self.deriving
    }

    fn enabled(&mut self) -> bool {
        !self.off
    }
}

impl Table {
    fn steer(&mut self, flags: u8, message: Option<Message>) -> Steer<u8> {
        let path = Path::parse(b"203.0.113.1:5000->192.0.2.2:40000").unwrap();
        let segment = Segment {
            flags,
            message,
            ..Segment::default()
        };
        steer(&segment, &path, self.owner.is_some(), self)
    }
}

fn table(holders: u8, alias: bool) -> Table {
    Table {
        holders,
        alias,
        ..Table::default()
    }
}

#[test]
fn a_request_goes_to_the_one_holder_of_its_token() {
    let request = |holders| table(holders, false).steer(SYN, REQUEST);
    assert_eq!(request(0), Steer::Reset(Counter::RefusedToken));
    assert_eq!(request(1), Steer::Deliver(ID));
    assert_eq!(request(2), Steer::Reset(Counter::RefusedCollision));
}

#[test]
fn a_request_cannot_take_another_connection_s_tuple() {
    let mut table = table(1, false);
    table.owner = Some(ID);
    assert_eq!(table.steer(SYN, REQUEST), Steer::Deliver(ID));
    table.owner = Some(ID + 1);
    assert_eq!(
        table.steer(SYN, REQUEST),
        Steer::Reset(Counter::RefusedTupleTaken)
    );
}

#[test]
fn with_migration_off_only_live_connections_get_requests() {
    let mut table = table(0, false);
    table.off = true;
    assert_eq!(table.steer(SYN, REQUEST), Steer::Pass);
    table.deriving = true;
    assert_eq!(table.steer(SYN, REQUEST), Steer::Defer);
    table.holders = 1;
    assert_eq!(table.steer(SYN, REQUEST), Steer::Deliver(ID));
}

#[test]
fn a_request_with_fin_or_rst_is_none() {
    for flag in [FIN, RST] {
        assert_eq!(table(1, false).steer(SYN | flag, REQUEST), Steer::Pass);
    }
}

#[test]
fn a_response_is_found_by_its_token_and_never_draws_a_reset() {
    assert_eq!(table(1, false).steer(ACK, RESPONSE), Steer::Deliver(ID));
    for holders in [0, 2] {
        assert_eq!(
            table(holders, false).steer(ACK, RESPONSE),
            Steer::Drop(Counter::RefusedResponse)
        );
    }
}

#[test]
fn an_alias_takes_all_but_a_new_connection() {
    let mut table = table(0, true);
    for flags in [ACK, FIN | ACK, RST, SYN | ACK] {
        assert_eq!(table.steer(flags, None), Steer::Deliver(ID));
    }
    assert_eq!(table.steer(SYN, None), Steer::Pass);
}

#[test]
fn other_connections_segments_are_left_to_tcp() {
    assert_eq!(table(1, false).steer(ACK, CONFIRM), Steer::Pass);
    let mut table = table(1, true);
    table.owner = Some(ID + 1);
    assert_eq!(table.steer(SYN | ACK, None), Steer::Pass);
}
