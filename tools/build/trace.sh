#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds migrate-trace with its probe inside, and prints its directory.
# With "test", "lint" or "format", does that to its source instead.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

LINKER_VERSION=0.13.0
LINKER=$CACHE/bpf-linker-$LINKER_VERSION/bin/bpf-linker
PROBE=(--package migrate-trace-probe --target bpfel-unknown-none --profile probe)
export CARGO_TARGET_DIR=$CARGO_TARGET_DIR/trace
export CARGO_TARGET_BPFEL_UNKNOWN_NONE_LINKER=$LINKER
export MIGRATE_TRACE_PROBE=$CARGO_TARGET_DIR/bpfel-unknown-none/probe/migrate-trace-probe

# The linker must use the LLVM of Debian's rustc. LLVM does its work, so it needs no optimizing.
build_linker() {
	say "building bpf-linker $LINKER_VERSION (about a minute)"
	LLVM_PREFIX=/usr/lib/llvm-22 CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_DEBUG=false \
		cargo install --quiet --locked "bpf-linker@$LINKER_VERSION" --root "${LINKER%/bin/*}" \
		--no-default-features --features llvm-22
}

prepare() {
	"$ROOT/tools/build/deps.sh" trace
	# A lock of its own, so that the kernel's builds need not wait.
	exec 9>"$CACHE/lock-trace"
	flock 9
	[ -x "$LINKER" ] || build_linker
}

build_probe() {
	RUSTC_BOOTSTRAP=1 cargo build --quiet --locked "${PROBE[@]}"
}

build() {
	local out
	out=$CACHE/out/trace-$({
		rustc --version 2>&1 || true
		find Cargo.* ../build/trace.sh src event probe -type f | sort | xargs sha256sum
	} | digest)
	[ -d "$out" ] || prepare
	if [ ! -d "$out" ]; then
		say "building migrate-trace (the first time, about 2 minutes on 2 cores)"
		build_probe
		cargo build --quiet --locked --release
		install -D -t "$out.part" "$CARGO_TARGET_DIR/release/migrate-trace"
		publish "$out"
	fi
	touch "$out"
	echo "$out"
}

cd "$ROOT/tools/trace"
case ${1:-build} in
build) build ;;
test)
	prepare
	build_probe
	cargo test --locked --release
	;;
lint)
	cargo-fmt --all --check
	prepare
	build_probe
	RUSTC_BOOTSTRAP=1 cargo-clippy clippy --quiet --locked "${PROBE[@]}" -- -D warnings
	cargo-clippy clippy --quiet --locked --release --all-targets -- -D warnings
	;;
format) cargo-fmt --all ;;
*) die "$1: choose build, test, lint or format" ;;
esac
