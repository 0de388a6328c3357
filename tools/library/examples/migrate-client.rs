// SPDX-License-Identifier: GPL-2.0

//! Connects to HOST and PORT, then obeys commands from standard input, answering each in a line:
//! `status`, `move ADDRESS`, `start ADDRESS`, `pause`, `wait SECONDS`, `watch SECONDS`, `off`,
//! `announce ADDRESS...`, `addresses`, `point ADDRESS`, and `list`, which counts connections.

use std::error::Error;
use std::net::TcpStream;
use std::time::Duration;
use std::{env, io, process};
use tcp_migrate::{explain, Connection, Connector, Migrate, Name, State};

type Outcome<T> = Result<T, Box<dyn Error>>;

fn obey(line: &str, stream: &TcpStream, connection: &mut Connection) -> Outcome<String> {
    let (command, argument) = line.split_once(' ').unwrap_or((line, ""));
    let seconds = || argument.parse().map(Duration::from_secs);
    match command {
        "status" => {}
        "move" => stream.migrate_to(argument.parse()?)?,
        "start" => stream.start_migration(argument.parse()?)?,
        "pause" => stream.pause_for_migration()?,
        "wait" => stream.set_migration_wait(Some(seconds()?))?,
        "off" => stream.set_migration(Some(false))?,
        "announce" => {
            let list: Result<Vec<_>, _> = argument.split_whitespace().map(str::parse).collect();
            connection.announce(&list?)?
        }
        "list" => return Ok(format!("{:?}", Connection::list()?.len())),
        "addresses" => return Ok(format!("{:?}", connection.addresses()?)),
        "point" => {
            connection.start_pointing(argument.parse()?, None)?;
            connection.finish()?;
        }
        "watch" => {
            return Ok(match connection.wait_for_move(Some(seconds()?))? {
                Some(_) => format!("moved: {}", Name::of(stream)?),
                None => "no move".into(),
            })
        }
        _ => return Err("unknown command".into()),
    }
    let status = stream.migration_status()?;
    Ok(match status.state {
        State::Plain(cause) => format!("plain enabled={}: {cause}", stream.migration()?),
        state => format!(
            "{state} moves={} wait={:?}",
            status.moves,
            stream.migration_wait()?
        ),
    })
}

fn run() -> Outcome<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [host, port] = &arguments[..] else {
        return Err("usage: migrate-client HOST PORT".into());
    };
    let stream = Connector::new()
        .migration(true)
        .lookups(20)
        .connect(host, port.parse()?)?;
    let mut connection = Connection::of(&stream)?;
    println!("connected: {}", Name::of(&stream)?);
    for line in io::stdin().lines() {
        match obey(&line?, &stream, &mut connection) {
            Ok(answer) => println!("{answer}"),
            Err(error) => println!(
                "error: {}",
                error.downcast_ref().map_or(error.to_string(), explain)
            ),
        }
    }
    Ok(())
}

fn main() {
    if let Err(error) = run() {
        eprintln!("migrate-client: {error}");
        process::exit(1);
    }
}
