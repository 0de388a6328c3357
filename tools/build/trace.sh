#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds migrate-trace with its BPF programs inside, and prints the directory that holds it.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

[ $# = 0 ] || die "$0 takes no argument; make test-host and make lint cover the tracer"
cd "$ROOT"
programs=$(tools/build/bpf.sh)

inputs() {
	rustc --version
	sha256sum <"$programs/migrate-trace-probe"
	hash_sources Cargo.{toml,lock} tools/{build/trace.sh,trace}
}

# The tracer's dependencies take much longer to build above level 1 of optimization.
# Its own target directory lets it build at the same time as the other tools.
build() {
	say "building migrate-trace (the first time, about 2 minutes on 2 cores)"
	CARGO_PROFILE_RELEASE_OPT_LEVEL=1 MIGRATE_TRACE_PROBE=$programs/migrate-trace-probe \
		cargo build --quiet --locked --release --target-dir "$CARGO_TARGET_DIR/trace" \
		--package migrate-trace --features probe
	cp "$CARGO_TARGET_DIR/trace/release/migrate-trace" "$1"
}

cached trace trace inputs build
