// SPDX-License-Identifier: GPL-2.0

//! Visiting every state of a scenario.
//!
//! Each new state is first followed through all its natural steps, depth first. Those are the runs
//! in which nobody moves any more and the network has healed, and every one of them must end well.
//! A step back to a state on the stack is a run that never ends. No fairness is assumed.
//!
//! Faults come last, one more in each round, so a state is found with as few as can reach it.

use crate::monitor::Violation;
use crate::table::HostId;
use crate::world::{Class, History, Model, Network, Step, World};
use indexmap::map::Entry;
use indexmap::{IndexMap, IndexSet};
use rustc_hash::FxBuildHasher;

/// A [`World`] with its network by number.
#[derive(PartialEq, Eq, Hash)]
struct Packed {
    hosts: [HostId; 2],
    network: u32,
    history: History,
}

struct Visit {
    parent: u32,
    on_stack: bool,
}

/// A run from the first state that breaks a property.
pub struct Counterexample {
    pub violation: Violation,
    pub steps: Vec<Step>,
    /// Where in `steps` a cycle begins.
    pub cycle: Option<usize>,
}

pub struct Search<'a> {
    pub model: Model<'a>,
    states: IndexMap<Packed, Visit, FxBuildHasher>,
    networks: IndexSet<Network, FxBuildHasher>,
    pub transitions: u64,
}

impl<'a> Search<'a> {
    pub fn new(model: Model<'a>) -> Self {
        Self {
            model,
            states: IndexMap::default(),
            networks: IndexSet::default(),
            transitions: 0,
        }
    }

    pub fn states(&self) -> usize {
        self.states.len()
    }

    pub fn run(&mut self, first: &World) -> Result<(), Counterexample> {
        self.enter(first, 0);
        self.follow(0)?;
        let mut next = 0;
        for faults in 0..=self.model.scenario.faults {
            let round = next;
            while next < self.states.len() {
                self.branch(next, Class::User)?;
                next += 1;
            }
            if faults < self.model.scenario.faults {
                (round..next).try_for_each(|state| self.branch(state, Class::Fault))?;
            }
        }
        Ok(())
    }

    fn pack(&mut self, world: &World) -> Packed {
        Packed {
            hosts: world.hosts,
            network: self.networks.insert_full(world.network.clone()).0 as u32,
            history: world.history,
        }
    }

    fn world(&self, state: usize) -> World {
        let (packed, _) = self.states.get_index(state).unwrap();
        World {
            hosts: packed.hosts,
            network: self.networks[packed.network as usize].clone(),
            history: packed.history,
        }
    }

    /// The number of `world`, and whether it is new.
    fn enter(&mut self, world: &World, parent: usize) -> (usize, bool) {
        let packed = self.pack(world);
        match self.states.entry(packed) {
            Entry::Occupied(entry) => (entry.index(), false),
            Entry::Vacant(entry) => {
                let state = entry.index();
                entry.insert(Visit {
                    parent: parent as u32,
                    on_stack: false,
                });
                (state, true)
            }
        }
    }

    fn take(&mut self, state: usize, step: Step) -> Result<(usize, bool), Counterexample> {
        self.transitions += 1;
        let mut world = self.world(state);
        match self.model.take(&mut world, step) {
            Ok(()) => Ok(self.enter(&world, state)),
            Err(violation) => Err(self.blame(violation, state, Some(step))),
        }
    }

    fn branch(&mut self, state: usize, class: Class) -> Result<(), Counterexample> {
        let mut steps = Vec::new();
        self.model.steps(&self.world(state), class, &mut steps);
        for step in steps {
            if let (next, true) = self.take(state, step)? {
                self.follow(next)?;
            }
        }
        Ok(())
    }

    /// Explores all natural runs from a new state.
    fn follow(&mut self, first: usize) -> Result<(), Counterexample> {
        // Each state on the stack, with where its untried steps begin.
        let mut stack: Vec<(usize, usize)> = Vec::new();
        let mut steps = Vec::new();
        let mut fresh = Some(first);
        loop {
            if let Some(state) = fresh.take() {
                let (world, start) = (self.world(state), steps.len());
                self.model.steps(&world, Class::Natural, &mut steps);
                if steps.len() == start && !self.model.is_done(&world) {
                    return Err(self.blame(Violation::Deadlock, state, None));
                }
                self.states[state].on_stack = true;
                stack.push((state, start));
            }
            let Some(&(state, start)) = stack.last() else {
                return Ok(());
            };
            if steps.len() == start {
                self.states[state].on_stack = false;
                stack.pop();
                continue;
            }
            let step = steps.pop().unwrap();
            match self.take(state, step)? {
                (next, true) => fresh = Some(next),
                (next, false) if self.states[next].on_stack => {
                    return Err(Counterexample {
                        cycle: Some(self.steps_to(next).len()),
                        ..self.blame(Violation::Cycle, state, Some(step))
                    });
                }
                _ => {}
            }
        }
    }

    fn blame(&mut self, violation: Violation, state: usize, last: Option<Step>) -> Counterexample {
        let mut steps = self.steps_to(state);
        steps.extend(last);
        Counterexample {
            violation,
            steps,
            cycle: None,
        }
    }

    fn steps_to(&mut self, mut state: usize) -> Vec<Step> {
        let mut path = Vec::new();
        while state != 0 {
            let parent = self.states[state].parent as usize;
            let (from, mut steps) = (self.world(parent), Vec::new());
            for class in [Class::Natural, Class::User, Class::Fault] {
                self.model.steps(&from, class, &mut steps);
            }
            let step = steps.into_iter().find(|step| {
                let mut world = from.clone();
                self.model.take(&mut world, *step).is_ok() && {
                    let packed = self.pack(&world);
                    self.states.get_index_of(&packed) == Some(state)
                }
            });
            path.push(step.expect("a step leads from a parent to its child"));
            state = parent;
        }
        path.reverse();
        path
    }
}
