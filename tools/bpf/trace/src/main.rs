// SPDX-License-Identifier: GPL-2.0

//! Copies each event to a ring buffer, and counts those that do not fit.

#![no_std]
#![no_main]

use aya_ebpf::helpers::bpf_ktime_get_boot_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use aya_ebpf::programs::TracePointContext;
use core::ffi::c_void;
use migrate_trace_event::{Record, Tracepoint, FIELDS_OFFSET};

/// The events, on their way to user space. The tracer sets the size when it loads the probe.
#[map]
static RECORDS: RingBuf = RingBuf::with_byte_size(0, 0);

/// How many events did not fit in `RECORDS`.
#[map]
static LOST: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// Changes whenever an event is lost. Each record carries its value, which shows the tracer where
/// the losses were. CPUs update it without a lock, so it is not an exact count.
#[map]
static GAPS: Array<u64> = Array::with_max_entries(1, 0);

#[inline(always)]
fn submit(context: &TracePointContext, tracepoint: Tracepoint, gaps: u64) -> Option<()> {
    let record = Record {
        // SAFETY: The helper takes no arguments.
        time: unsafe { bpf_ktime_get_boot_ns() },
        gaps,
        tracepoint: tracepoint as u32,
        // SAFETY: The kernel checks the read, and any bytes are valid `Fields`.
        fields: unsafe { context.read_at(FIELDS_OFFSET) }.ok()?,
    };
    RECORDS.output::<Record>(&record, 0).ok()
}

#[inline(always)]
fn handle(context: &TracePointContext, tracepoint: Tracepoint) -> Option<()> {
    let gaps = GAPS.get_ptr_mut(0)?;
    // SAFETY: It points into a map, where BPF defines racing accesses to an aligned word.
    let seen = unsafe { gaps.read_volatile() };
    if submit(context, tracepoint, seen).is_none() {
        // SAFETY: As above.
        unsafe { gaps.write_volatile(seen.wrapping_add(1)) };
        let lost = LOST.get_ptr_mut(0)?;
        // SAFETY: The value is this CPU's, and tracepoint programs do not nest.
        unsafe { *lost = (*lost).wrapping_add(1) };
    }
    Some(())
}

/// Defines a tracepoint's program. This replaces aya's `#[tracepoint]`, whose programs return 0:
/// that would hide the event from a `perf` that is recording at the same time.
macro_rules! program {
    ($name:ident, $tracepoint:ident) => {
        #[no_mangle]
        #[link_section = "tracepoint"]
        extern "C" fn $name(context: *mut c_void) -> u32 {
            handle(&TracePointContext::new(context), Tracepoint::$tracepoint);
            1
        }
    };
}

program!(tcp_migrate_negotiate, Negotiate);
program!(tcp_migrate_move, Move);
program!(tcp_migrate_wait, Wait);
program!(tcp_migrate_refuse, Refuse);

#[no_mangle]
#[link_section = "license"]
static LICENSE: [u8; 4] = *b"GPL\0";

/// The verifier would refuse a program that could get here.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
