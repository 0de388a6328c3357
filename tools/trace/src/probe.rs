// SPDX-License-Identifier: GPL-2.0

//! The loaded BPF programs, and what they send.

use crate::event::Event;
use crate::tracefs::{self, KERNEL, PRIVILEGES};
use anyhow::{anyhow, Context, Result};
use aya::maps::{MapData, PerCpuArray, RingBuf};
use aya::programs::TracePoint;
use aya::{Ebpf, EbpfLoader};
use migrate_trace_event::{Record, Tracepoint};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::{fs, io};

/// The size of the header that the kernel puts before each record in the ring buffer.
const RING_HEADER: usize = 8;

pub enum Item {
    Event(Event),
    /// Events were lost at this point. The number counts the losses not yet reported, so it is
    /// zero if an earlier gap already included these.
    Gap(u64),
}

pub struct Probe {
    programs: Ebpf,
    records: RingBuf<MapData>,
    /// How many records the ring buffer holds.
    capacity: usize,
    overflows: Overflows,
    /// The `gaps` field of the last record that was read.
    gaps: u64,
    skipped: u64,
}

struct Overflows {
    counts: PerCpuArray<MapData, u64>,
    reported: u64,
    records_since: usize,
}

impl Overflows {
    fn take(&mut self) -> Result<u64> {
        let total = self.counts.get(&0, 0)?.iter().sum();
        self.records_since = 0;
        Ok(total - std::mem::replace(&mut self.reported, total))
    }
}

fn advise(error: anyhow::Error) -> anyhow::Error {
    let errno = error
        .chain()
        .find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    match errno {
        Some(libc::EPERM | libc::EACCES) => {
            anyhow!("no permission to load the probe; {PRIVILEGES}")
        }
        Some(libc::ENOMEM) => anyhow!("no memory for the probe; try a smaller --buffer"),
        _ => anyhow!("this kernel cannot run the probe ({error:#}); {KERNEL}"),
    }
}

impl Probe {
    /// Loads the programs of the ELF `object` and attaches them to `tracepoints`. `buffer` is the
    /// size of the ring buffer in bytes, and must be a power of two.
    pub fn attach(object: &[u8], tracepoints: &[Tracepoint], buffer: u32) -> Result<Self> {
        tracepoints.iter().copied().try_for_each(tracefs::check)?;
        Self::load(object, tracepoints, buffer).map_err(advise)
    }

    fn load(object: &[u8], tracepoints: &[Tracepoint], buffer: u32) -> Result<Self> {
        let mut programs = EbpfLoader::new()
            .map_max_entries("RECORDS", buffer)
            .load(object)?;
        for name in tracepoints.iter().copied().map(tracefs::event_name) {
            let program = programs.program_mut(&name).context("no such program")?;
            let program: &mut TracePoint = program.try_into()?;
            program.load()?;
            program.attach(tracefs::SYSTEM, &name)?;
        }
        let mut map = |name| programs.take_map(name).context("no such map");
        Ok(Self {
            records: map("RECORDS")?.try_into()?,
            overflows: Overflows {
                counts: map("LOST")?.try_into()?,
                reported: 0,
                records_since: 0,
            },
            programs,
            capacity: buffer as usize / (RING_HEADER + size_of::<Record>()),
            gaps: 0,
            skipped: 0,
        })
    }

    /// Passes the waiting events to `sink`. It stops after a buffer's worth, so that a flood of
    /// events cannot keep the caller from noticing a signal.
    ///
    /// While a CPU reads a BPF map for us, the kernel does not run the probe on it, and events are
    /// lost. So the map that counts overflows is read only when the buffer may have been full, or
    /// when `last` says that this is the final call.
    pub fn drain(&mut self, last: bool, mut sink: impl FnMut(Item) -> Result<()>) -> Result<()> {
        for _ in 0..self.capacity {
            let Some(bytes) = self.records.next() else {
                break;
            };
            let bytes: [u8; size_of::<Record>()] = (*bytes).try_into()?;
            // SAFETY: Any bytes are a valid `Record`.
            let record: Record = unsafe { std::mem::transmute(bytes) };
            if std::mem::replace(&mut self.gaps, record.gaps) != record.gaps {
                sink(Item::Gap(self.overflows.take()?))?;
            }
            self.overflows.records_since += 1;
            let event = Event::decode(&record).context("the probe sent a bad record")?;
            sink(Item::Event(event))?;
        }

        let mut lost = self.take_skipped()?;
        if last || self.overflows.records_since >= self.capacity / 2 {
            lost += self.overflows.take()?;
        }
        match lost {
            0 => Ok(()),
            _ => sink(Item::Gap(lost)),
        }
    }

    /// Counts the events since the last call for which the kernel did not run the probe, because
    /// the CPU was already busy with BPF.
    fn take_skipped(&mut self) -> Result<u64> {
        let mut total = 0;
        for fd in self.programs.programs().filter_map(|(_, p)| p.fd().ok()) {
            let file = format!("/proc/self/fdinfo/{}", fd.as_fd().as_raw_fd());
            let info = fs::read_to_string(&file).context(file)?;
            let misses = |line: &str| line.strip_prefix("recursion_misses:")?.trim().parse().ok();
            total += info.lines().find_map(misses).unwrap_or(0u64);
        }
        Ok(total - std::mem::replace(&mut self.skipped, total))
    }
}

/// The descriptor is readable while the ring buffer holds records.
impl AsFd for Probe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.records.as_fd()
    }
}
