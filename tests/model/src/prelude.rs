// SPDX-License-Identifier: GPL-2.0

//! Long histories, run once so that a search can start where they end.

use crate::host::Command;
use crate::packet::{Side, CLIENT, SERVER, SIDES};
use crate::scenario::Fault;
use crate::world::{Class, Model, Step, World};
use migrate_protocol::wire::Message;

/// Takes natural steps until nothing is left to do.
fn settle(model: &mut Model<'_>, world: &mut World) {
    loop {
        let mut steps = Vec::new();
        model.steps(world, Class::Natural, &mut steps);
        match steps[0] {
            Step::Ping => return,
            step => model.take(world, step).unwrap(),
        }
    }
}

/// Has `side` ask to move to its first address, and returns the request's number.
fn request(model: &mut Model<'_>, world: &mut World, side: Side) -> u8 {
    let step = Step::Command(side, 0, Command::Move(0));
    model.take(world, step).unwrap();
    let packet = model.table.packet(world.network.lanes[1 - side][0]);
    match packet.segment().message {
        Some(Message::Request { number, .. }) => number.0,
        _ => panic!("{packet:?} is no request"),
    }
}

/// Each host has all its addresses, and the peer has a list of them. A daemon leaves out the one
/// in use.
pub fn listed(model: &mut Model<'_>, world: &mut World) {
    for side in SIDES {
        let all = (1 << model.scenario.places) - 1;
        model
            .take(world, Step::Command(side, 0, Command::Announce(all)))
            .unwrap();
        settle(model, world);
    }
}

/// The next requests of both ends are numbered 255 and 0, and the client's next after those has
/// the number of its very first, of which the third party has a copy.
pub fn near_wrap(model: &mut Model<'_>, world: &mut World) {
    request(model, world, CLIENT);
    model.take(world, Step::Fault(SERVER, Fault::Copy)).unwrap();
    for side in SIDES {
        settle(model, world);
        while request(model, world, side) != 254 {
            settle(model, world);
        }
    }
    settle(model, world);
}

/// The client's next request is the last with a number of its own, and its numbers have wrapped
/// since the only one that the server has seen under this key.
pub fn unanswered(model: &mut Model<'_>, world: &mut World) {
    while request(model, world, CLIENT) != 200 {
        settle(model, world);
    }
    settle(model, world);
    request(model, world, CLIENT);
    model.take(world, Step::Deliver(SERVER, 0)).unwrap();
    model.take(world, Step::Fault(CLIENT, Fault::Hold)).unwrap();
    for _ in 1..99 {
        request(model, world, CLIENT);
        model.take(world, Step::Fault(SERVER, Fault::Lose)).unwrap();
    }
}
