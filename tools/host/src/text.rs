// SPDX-License-Identifier: GPL-2.0

//! Text for a terminal or a log.

use std::io::{self, ErrorKind, Write};

/// Writes to standard output. It is no error if the reader has closed the pipe, as `head` does.
pub fn print(text: impl AsRef<[u8]>) -> io::Result<()> {
    match io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Spells out control characters, and those that reorder or hide text.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => safe.push(character),
            _ => safe.extend(character.escape_debug()),
        }
    }
    safe
}

/// The items with commas between them, or "none".
pub fn listed(items: &[impl ToString]) -> String {
    match items {
        [] => "none".into(),
        _ => items
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(", "),
    }
}

#[test]
fn escapes_what_a_terminal_would_obey() {
    assert_eq!(
        printable("é 'x'\x1b[2J\n\u{9b}\u{202e}"),
        r"é 'x'\u{1b}[2J\n\u{9b}\u{202e}"
    );
}
