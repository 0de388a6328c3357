// SPDX-License-Identifier: GPL-2.0

//! Logs to standard error. If that is the journal, each line has its priority.

use crate::text::printable;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

pub enum Level {
    Error = 3,
    Warning = 4,
    Info = 6,
}

/// Whether standard error is the journal. Children inherit `JOURNAL_STREAM` even when their output
/// is redirected, so the variable counts only if it names our own standard error.
static JOURNAL: LazyLock<bool> = LazyLock::new(|| {
    let stream =
        std::fs::metadata("/proc/self/fd/2").map(|file| format!("{}:{}", file.dev(), file.ino()));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
});

pub fn write(level: Level, text: &str) {
    let text = printable(text);
    let line = match level {
        _ if *JOURNAL => format!("<{}>{text}\n", level as u8),
        Level::Error => format!("error: {text}\n"),
        Level::Warning => format!("warning: {text}\n"),
        Level::Info => format!("{text}\n"),
    };
    // The work goes on even if nobody reads the log.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Logs one line, as in `log!(Warning, "format", arguments)`.
#[macro_export]
macro_rules! log {
    ($level:ident, $($text:tt)*) => {
        $crate::log::write($crate::log::Level::$level, &format!($($text)*))
    };
}
