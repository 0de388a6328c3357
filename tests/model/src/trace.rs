// SPDX-License-Identifier: GPL-2.0

//! A counterexample as people read it.

use crate::host::Command;
use crate::packet::{endpoint, name, Replay, NAMES, SIDES};
use crate::scenario::Fault;
use crate::search::Counterexample;
use crate::world::{Model, Step, World};

fn describe(model: &Model<'_>, world: &World, step: Step) -> String {
    let network = &world.network;
    let lane = |side: usize, index: usize| model.table.packet(network.lanes[side][index]);
    match step {
        Step::Deliver(side, index) => format!("{} arrives", lane(side, index)),
        Step::Release(index, how) => {
            let packet = model.table.packet(network.held[index]).replayed(how);
            match how {
                Replay::Unchanged => format!("{packet} arrives late"),
                Replay::Claimed => format!("{packet} is replayed"),
                Replay::Reflected => format!("{packet} is reflected"),
            }
        }
        Step::Timer(side) => format!("{}'s timer", NAMES[side]),
        Step::Resume(side) => format!("{} ends the pause", NAMES[side]),
        Step::Ping => "both write".into(),
        Step::Command(side, command) => {
            let at = |place| name(endpoint(side, place));
            let deed = match command {
                Command::Move(to) => format!("moves to {}", at(to)),
                Command::Jump(to) => format!("loses its address, moves to {}", at(to)),
                Command::Lose => "loses its address".into(),
                Command::Point(to) => format!("is pointed at {}", name(endpoint(1 - side, to))),
                Command::Announce(places) => format!("announces {places:#b}"),
                Command::Pause => "pauses".into(),
                Command::Write => "writes".into(),
            };
            format!("{} {deed}", NAMES[side])
        }
        Step::Fault(side, fault) => match fault {
            Fault::Lose => format!("{} is lost", lane(side, 0)),
            Fault::Hold => format!("{} is held up", lane(side, 0)),
            Fault::Copy => format!("{} is copied", lane(side, 0)),
            Fault::Outage(seconds) => {
                format!("nothing reaches the {} for {seconds} s", NAMES[side])
            }
            Fault::Late => format!("{}'s timer, before packets arrive", NAMES[side]),
        },
    }
}

/// A line for each step: the time, what happens, both sockets after it, and what it sends.
pub fn lines(model: &mut Model<'_>, first: &World, example: &Counterexample) -> Vec<String> {
    let (mut world, mut now, mut lines) = (first.clone(), 0, Vec::new());
    for (index, step) in example.steps.iter().enumerate() {
        if example.cycle == Some(index) {
            lines.push("and then for ever:".into());
        }
        if let Step::Timer(side) | Step::Fault(side, Fault::Late) = step {
            now += model.table.due(world.hosts[*side]).unwrap().0;
        }
        let (what, mut before) = (describe(model, &world, *step), world.network.lanes.concat());
        // Only the last step can fail, and the verdict says how.
        let _ = model.take(&mut world, *step);
        let sockets = SIDES.map(|side| {
            let host = model.host(&world, side);
            let (local, remote) = (name(host.path.local), name(host.path.remote));
            format!("{:15}", format!("{local}>{remote} {:?}", host.state()))
        });
        let mut sent = Vec::new();
        for packet in world.network.lanes.concat() {
            match before.iter().position(|old| *old == packet) {
                Some(old) => drop(before.remove(old)),
                None => sent.push(model.table.packet(packet).to_string()),
            }
        }
        let (seconds, sockets, sent) = (now / 1_000_000, sockets.concat(), sent.join(", "));
        let line = format!("{seconds:4} s  {what:42} {sockets} {sent}");
        lines.push(line.trim_end().into());
    }
    lines
}
