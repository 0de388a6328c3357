// SPDX-License-Identifier: GPL-2.0

//! Tracing, from the first event until a signal or the time limit.

use crate::clock::Clock;
use crate::filter::{self, admits, Filter};
use crate::histogram::Histogram;
use crate::output::{Json, Output, Text};
use crate::probe::{Item, Probe};
use crate::timeline::{Span, Timelines};
use anyhow::Result;
use clap::builder::{PossibleValuesParser, RangedI64ValueParser};
use clap::Args;
use migrate_trace_event::Tracepoint;
use nix::errno::Errno;
use nix::poll::{ppoll, PollFd, PollFlags};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use std::io::{self, BufWriter};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

#[derive(Args)]
#[group(skip)]
pub struct Options {
    #[command(flatten)]
    filter: Filter,
    /// Only in this network namespace: a name, a file or an inode number
    #[arg(short, long, value_delimiter = ',', value_parser = filter::namespace)]
    netns: Vec<u32>,
    /// Only these tracepoints
    #[arg(short, long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(Tracepoint::ALL.map(Tracepoint::name)))]
    event: Vec<String>,
    /// Print no steps, but a histogram of handoff times at the end
    #[arg(short = 'H', long)]
    histogram: bool,
    /// Print JSON lines
    #[arg(short, long)]
    json: bool,
    /// Stop after this long
    #[arg(short, long, value_name = "SECONDS", value_parser = crate::seconds)]
    duration: Option<Duration>,
    /// The kernel's buffer, rounded up to a power of two; an event takes 136 bytes
    #[arg(short, long, value_name = "KIB", default_value_t = 8192)]
    #[arg(value_parser = RangedI64ValueParser::<u32>::new().range(4..=1 << 20))]
    buffer: u32,
}

struct Session<'a> {
    options: &'a Options,
    clock: Clock,
    timelines: Timelines<'a>,
    histograms: [(Span, Histogram); 4],
    output: Box<dyn Output>,
    lost: u64,
}

impl<'a> Session<'a> {
    fn new(options: &'a Options) -> Self {
        let out = BufWriter::new(io::stdout().lock());
        Self {
            options,
            clock: Clock::default(),
            timelines: Timelines::new(&options.filter),
            histograms: [Span::Move, Span::PeerMove, Span::Detour, Span::FailedMove]
                .map(|span| (span, Histogram::default())),
            output: match options.json {
                true => Box::new(Json(out)),
                false => Box::new(Text::new(out)),
            },
            lost: 0,
        }
    }

    fn drain(&mut self, probe: &mut Probe, last: bool) -> Result<()> {
        let now = self.clock.read()?;
        probe.drain(last, |item| Ok(self.take(item, now)?))?;
        Ok(self.output.flush()?)
    }

    fn take(&mut self, item: Item, now: Duration) -> io::Result<()> {
        match item {
            Item::Gap(count) => {
                self.timelines.gap();
                self.lost += count;
                if count > 0 {
                    self.output.lost(now, count)?;
                }
            }
            Item::Event(event) if admits(&self.options.netns, |netns| *netns == event.netns) => {
                let Some(timing) = self.timelines.add(&event) else {
                    return Ok(());
                };
                if !self.options.histogram {
                    self.output
                        .step(self.clock.booted + event.time, &event, &timing)?;
                }
                for (wanted, histogram) in &mut self.histograms {
                    if let Some((_, took)) = timing.span.filter(|(span, _)| span == wanted) {
                        histogram.add(took);
                    }
                }
            }
            Item::Event(_) => {}
        }
        Ok(())
    }

    fn finish(mut self) -> io::Result<()> {
        if self.options.histogram {
            for (span, histogram) in &self.histograms {
                self.output.histogram(*span, histogram)?;
            }
        }
        self.output.flush()?;
        if self.lost > 0 {
            eprintln!(
                "migrate-trace: events lost in all: {}; try a larger --buffer, or --event",
                self.lost
            );
        }
        Ok(())
    }
}

pub fn run(options: &Options, programs: &[u8]) -> Result<()> {
    let stops = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    stops.thread_block()?;
    let signals = SignalFd::with_flags(&stops, SfdFlags::SFD_NONBLOCK)?;

    let mut tracepoints = Tracepoint::ALL.to_vec();
    tracepoints.retain(|tracepoint| admits(&options.event, |name| name == tracepoint.name()));
    let buffer = options.buffer.next_power_of_two() << 10;
    let mut probe = Probe::attach(programs, &tracepoints, buffer)?;
    eprintln!("migrate-trace: tracing; Ctrl-C stops");

    let (mut session, started) = (Session::new(options), Instant::now());
    loop {
        let left = options
            .duration
            .map(|d| d.saturating_sub(started.elapsed()));
        let last = left == Some(Duration::ZERO) || signals.read_signal()?.is_some();
        session.drain(&mut probe, last)?;
        if last {
            return Ok(session.finish()?);
        }
        let mut fds = [probe.as_fd(), signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let timeout = left.map(|left| left.min(Duration::from_secs(86_400)).into());
        match ppoll(&mut fds, timeout, None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}
