// SPDX-License-Identifier: GPL-2.0

//! `migrate-trace`, with its compiled BPF programs inside. This is the only file of the tracer
//! that needs them, so the rest builds and runs its tests without the BPF linker.

fn main() -> std::process::ExitCode {
    migrate_trace::run(aya::include_bytes_aligned!(env!(
        "MIGRATE_TRACE_PROBE",
        "MIGRATE_TRACE_PROBE must name the compiled probe; build with tools/build/trace.sh"
    )))
}
