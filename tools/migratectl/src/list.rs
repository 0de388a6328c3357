// SPDX-License-Identifier: GPL-2.0

//! `migratectl list`.

use crate::selection::{Selected, Selection};
use crate::Output;
use migrate_host::report::Report;
use serde_json::{json, Value};
use std::io;
use tcp_migrate::{Connection, Status};

const HEADINGS: [&str; 6] = ["CONNECTION", "STATE", "MOVES", "HANDOFF", "PROCESS", "NOTE"];

fn row(selected: &Selected, status: &Status, trouble: Option<&String>) -> [String; 6] {
    let process = selected.processes.first();
    [
        selected.socket.name.to_string(),
        status.state.to_string(),
        status.moves.to_string(),
        match status.moves {
            0 => "-".into(),
            _ => format!("{:.1} ms", status.last_handoff.as_secs_f64() * 1e3),
        },
        process.map_or("-".into(), |process| {
            format!("{}[{}]", process.name, process.pid)
        }),
        trouble
            .cloned()
            .or(status
                .last_error_name()
                .map(|name| format!("last error: {name}")))
            .unwrap_or_default(),
    ]
}

fn object(selected: &Selected, status: &Status, trouble: Option<&String>) -> Value {
    let (name, process) = (selected.socket.name, selected.processes.first());
    json!({
        "connection": name.to_string(),
        "local": name.local.to_string(),
        "remote": name.remote.to_string(),
        "state": status.state.to_string(),
        "curve": status.curve,
        "moves": status.moves,
        "last_handoff_us": status.last_handoff.as_micros() as u64,
        "last_error": status.last_error_name(),
        "uid": selected.socket.flow.uid,
        "pid": process.map(|process| process.pid),
        "process": process.map(|process| &process.name),
        "note": trouble,
    })
}

fn table(rows: &[[String; 6]]) -> String {
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; 6] = std::array::from_fn(width);
    let line = |row: &[String; 6]| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn run(selection: &Selection) -> io::Result<Output> {
    let report = Report::current().unwrap_or_default();
    let (mut rows, mut objects) = (vec![HEADINGS.map(String::from)], Vec::new());
    for selected in selection.find()? {
        let Ok(status) =
            Connection::open(&selected.socket.name).and_then(|connection| connection.status())
        else {
            continue;
        };
        let trouble = report.troubles.get(&selected.socket.cookie);
        rows.push(row(&selected, &status, trouble));
        objects.push(object(&selected, &status, trouble));
    }
    Ok(Output {
        text: table(&rows),
        json: objects.into(),
        success: true,
    })
}
