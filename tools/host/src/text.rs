// SPDX-License-Identifier: GPL-2.0

//! Text that others chose, made safe for a terminal or a log.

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

#[test]
fn escapes_what_a_terminal_would_obey() {
    assert_eq!(
        printable("é 'x'\x1b[2J\n\u{9b}\u{202e}"),
        r"é 'x'\u{1b}[2J\n\u{9b}\u{202e}"
    );
}
