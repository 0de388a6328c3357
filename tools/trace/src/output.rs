// SPDX-License-Identifier: GPL-2.0

//! The two forms of output: one for people, and JSON lines.

use crate::event::{Event, Path};
use crate::histogram::Histogram;
use crate::timeline::{Span, Timing};
use serde_json::{json, Value};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::time::Duration;

/// The version of the JSON format. Adding a field or a type of line does not change it.
const VERSION: u32 = 1;
/// The length of a histogram's longest bar, in characters.
const BAR: u64 = 40;

/// A form of output. Each `time` is a time of day, counted from 1970.
pub trait Output {
    fn step(&mut self, time: Duration, event: &Event, timing: &Timing) -> io::Result<()>;
    fn lost(&mut self, time: Duration, count: u64) -> io::Result<()>;
    fn histogram(&mut self, span: Span, histogram: &Histogram) -> io::Result<()>;
    fn flush(&mut self) -> io::Result<()>;
}

pub struct Text<W> {
    out: W,
    /// The connection that the last heading named. Its further steps need no new heading.
    heading: Option<(u32, Option<u64>, Path)>,
}

impl<W> Text<W> {
    pub fn new(out: W) -> Self {
        Self { out, heading: None }
    }
}

fn time_of_day(time: Duration) -> String {
    let (seconds, mut local) = (time.as_secs() as libc::time_t, MaybeUninit::uninit());
    // SAFETY: Both pointers are valid, and the call returns null or `local`, filled in.
    let local = unsafe { libc::localtime_r(&seconds, local.as_mut_ptr()).as_ref() };
    let (hour, minute, second) = local.map_or((0, 0, 0), |t| (t.tm_hour, t.tm_min, t.tm_sec));
    let micros = time.subsec_micros();
    format!("{hour:02}:{minute:02}:{second:02}.{micros:06}")
}

fn length(time: Duration) -> String {
    match time.as_secs() {
        ..10 => format!("{:.3} ms", time.as_secs_f64() * 1e3),
        _ => format!("{:.3} s", time.as_secs_f64()),
    }
}

fn title(span: Span) -> &'static str {
    match span {
        Span::Move => "move",
        Span::FailedMove => "failed move",
        Span::PeerMove => "peer's move",
        Span::Detour => "detour",
        Span::Repair => "repair",
        Span::Wait => "wait",
    }
}

impl<W: Write> Output for Text<W> {
    fn step(&mut self, time: Duration, event: &Event, timing: &Timing) -> io::Result<()> {
        let Event {
            netns, id, path, ..
        } = *event;
        if self.heading.replace((netns, id, path)) != Some((netns, id, path)) {
            let id = id.map(|id| format!("  id {id}")).unwrap_or_default();
            writeln!(self.out, "{path}  netns {netns}{id}")?;
        }
        let delta = timing.delta.map(|delta| format!("+{}", length(delta)));
        let (time, delta) = (time_of_day(time), delta.unwrap_or_default());
        let mut line = format!("  {time} {delta:>14}  {:<17}", event.step);
        if let Some((span, took)) = timing.span {
            line += &format!("  {} took {}", title(span), length(took));
        }
        if event.via != path {
            line += &format!("  via {}", event.via);
        }
        writeln!(self.out, "{}", line.trim_end())
    }

    fn lost(&mut self, time: Duration, count: u64) -> io::Result<()> {
        self.heading = None;
        writeln!(self.out, "{}  events lost: {count}", time_of_day(time))
    }

    fn histogram(&mut self, span: Span, histogram: &Histogram) -> io::Result<()> {
        write!(self.out, "{}s: {}", title(span), histogram.count())?;
        if let Some([least, mean, most]) = histogram.summary().map(|times| times.map(length)) {
            write!(self.out, "  min {least}  mean {mean}  max {most}")?;
        }
        writeln!(self.out)?;
        let buckets = histogram.buckets();
        let fullest = buckets.iter().map(|bucket| bucket.count).max().unwrap_or(1);
        for bucket in buckets {
            let bar = "#".repeat((bucket.count * BAR).div_ceil(fullest) as usize);
            let (from, to, count) = (bucket.from, bucket.to, bucket.count);
            let line = format!("{from:>7} to {to:>5} ms {count:>7}  {bar}");
            writeln!(self.out, "{}", line.trim_end())?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub struct Json<W>(pub W);

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl<W: Write> Json<W> {
    fn line(&mut self, kind: &str, mut object: Value) -> io::Result<()> {
        object["version"] = VERSION.into();
        object["type"] = kind.into();
        // Write the line in one piece, so that a flush never leaves half a line in a file.
        self.0.write_all(format!("{object}\n").as_bytes())
    }
}

impl<W: Write> Output for Json<W> {
    fn step(&mut self, time: Duration, event: &Event, timing: &Timing) -> io::Result<()> {
        let object = json!({
            "time_us": micros(time),
            "event": event.tracepoint.name(),
            "step": event.step,
            "netns": event.netns,
            "id": event.id,
            "local": event.path.local.to_string(),
            "remote": event.path.remote.to_string(),
            "via_local": event.via.local.to_string(),
            "via_remote": event.via.remote.to_string(),
            "delta_us": timing.delta.map(micros),
            "span": timing.span.map(|(span, _)| span.name()),
            "span_us": timing.span.map(|(_, took)| micros(took)),
        });
        self.line("step", object)
    }

    fn lost(&mut self, time: Duration, count: u64) -> io::Result<()> {
        self.line("lost", json!({ "time_us": micros(time), "count": count }))
    }

    fn histogram(&mut self, span: Span, histogram: &Histogram) -> io::Result<()> {
        let summary = |index: usize| histogram.summary().map(|times| micros(times[index]));
        let buckets = histogram
            .buckets()
            .into_iter()
            .map(|b| json!({ "from_us": b.from * 1000, "to_us": b.to * 1000, "count": b.count }));
        let object = json!({
            "span": span.name(),
            "count": histogram.count(),
            "min_us": summary(0),
            "mean_us": summary(1),
            "max_us": summary(2),
            "buckets": buckets.collect::<Value>(),
        });
        self.line("histogram", object)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
