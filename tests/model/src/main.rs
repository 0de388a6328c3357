// SPDX-License-Identifier: GPL-2.0

//! Checks the migration engine in every state that two hosts can reach within a scenario's bounds.
//! `Documentation/checking.rst` describes the method.

mod fingerprint;
mod host;
mod monitor;
mod mutant;
mod packet;
mod prelude;
mod scenario;
mod search;
mod table;
mod trace;
mod world;

use migrate_protocol::Counter;
use scenario::Scenario;
use search::Search;
use std::process::ExitCode;
use std::time::Instant;
use world::Model;

/// How many lines to print from the beginning of a long trace, and from its end.
const HEAD: usize = 70;
const TAIL: usize = 20;

fn print_trace(lines: &[String]) {
    for (index, line) in lines.iter().enumerate() {
        if index < HEAD || index + TAIL >= lines.len() {
            println!("    {line}");
        } else if index == HEAD {
            println!("    ({} more steps)", lines.len() - HEAD - TAIL);
        }
    }
}

/// Returns whether the scenario ended as it should. `verbose` prints an expected trace too.
fn check(scenario: &Scenario, verbose: bool) -> bool {
    let started = Instant::now();
    let (model, first) = Model::new(scenario);
    let mut search = Search::new(model);
    let example = search.run(&first).err();
    let lines = example.as_ref().map_or(Vec::new(), |example| {
        trace::lines(&mut search.model, &first, example)
    });

    let found = example.map(|example| example.violation);
    let (expected, shown) = scenario.expected.unzip();
    let text = lines.concat();
    let mut marks = shown.unwrap_or_default().iter();
    let rest = marks.try_fold(&text[..], |text, mark| Some(text.split_once(mark)?.1));
    let names = scenario
        .reaches
        .iter()
        .map(|counter| Counter::NAMES[*counter as usize]);
    let missed: Vec<_> = names
        .filter(|name| !search.model.table.counted.contains(name))
        .collect();
    let passed = found == expected && rest.is_some() && missed.is_empty();
    println!(
        "{:4} {:14} {:2} moves {} faults {:9} states {:9} steps {:4.0} s  {}",
        if passed { "ok" } else { "FAIL" },
        scenario.name,
        scenario.moves,
        scenario.faults,
        search.states(),
        search.transitions,
        started.elapsed().as_secs_f32(),
        found.map_or("holds".into(), |violation| format!("finds {violation:?}")),
    );
    if !missed.is_empty() {
        println!("    no run raised {}", missed.join(" or "));
    }
    if verbose || !passed {
        print_trace(&lines);
    }
    passed
}

/// The scenarios that the arguments choose, and whether they name any.
fn choose(arguments: &[String]) -> Result<(Vec<Scenario>, bool), String> {
    let mut all = scenario::all(arguments.iter().any(|argument| argument == "full"));
    let known: Vec<_> = all.iter().map(|scenario| scenario.name).collect();
    let mut names = Vec::new();
    for argument in arguments.iter().filter(|argument| *argument != "full") {
        let bound = argument.split_once('=');
        match bound.map(|(name, value)| (name, value.parse())) {
            Some(("moves", Ok(n @ ..=100))) => all.iter_mut().for_each(|each| each.moves = n),
            Some(("faults", Ok(n @ ..=5))) => all.iter_mut().for_each(|each| each.faults = n),
            None if known.contains(&argument.as_str()) => names.push(argument.as_str()),
            _ => {
                return Err(format!(
                    "{argument:?} is not full, moves=0..100, faults=0..5 or one of {}",
                    known.join(", ")
                ))
            }
        }
    }
    all.retain(|scenario| names.is_empty() || names.contains(&scenario.name));
    Ok((all, !names.is_empty()))
}

fn main() -> ExitCode {
    match choose(&std::env::args().skip(1).collect::<Vec<_>>()) {
        Ok((scenarios, named)) => {
            let failed = scenarios.iter().filter(|scenario| !check(scenario, named));
            ExitCode::from(u8::from(failed.count() > 0))
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}
