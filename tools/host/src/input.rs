// SPDX-License-Identifier: GPL-2.0

//! Reads text files in the encodings and with the line ends that editors save them in.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const LIMIT: u64 = 1 << 20;

/// An error in a file: the number of its line, and its cause.
pub type Fault = (usize, String);

/// The number of the line that follows `before`.
pub fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|byte| **byte == b'\n').count()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let (pairs, odd) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    text.ok()
        .filter(|_| odd.is_empty())
        .ok_or((1, "broken UTF-16; save the file as UTF-8".into()))
}

fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let not_text = |at: usize| {
        (
            line_after(&bytes[..at]),
            "this is not UTF-8 text; save the file as UTF-8".into(),
        )
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => from_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => from_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| not_text(error.valid_up_to()))?
            .into(),
    };
    if text.contains('\0') {
        return Err(not_text(
            bytes.iter().position(|byte| *byte == 0).unwrap_or(0),
        ));
    }
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// Gives `parse` the text without a byte-order mark, and with `\n` at the end of each line.
pub fn load<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, Fault>) -> Result<T, String> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(LIMIT).read_to_end(&mut bytes)) {
        Err(error) => Err(format!("{}: {error}", path.display())),
        Ok(size) if size as u64 == LIMIT => {
            Err(format!("{}: the file must be under 1 MiB", path.display()))
        }
        Ok(_) => decode(&bytes)
            .and_then(|text| parse(&text))
            .map_err(|(line, cause)| format!("{}: line {line}: {cause}", path.display())),
    }
}
