#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the program that measures in the VM, and prints its path.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"

cd "$ROOT/tests/bench"
out=$CACHE/out/bench-$({
	rustc --version
	find ../Cargo.* Cargo.toml src ../netns ../../tools/library -type f | sort | xargs sha256sum
} | digest)
if [ ! -d "$out" ]; then
	exec 8>"$CACHE/bench-lock"
	flock 8
	say "building the benchmark (the first time, about 3 minutes on 2 cores)"
	# Checkouts share the dependencies. Cargo could mistake another's files for ours.
	export CARGO_TARGET_DIR=$CACHE/bench-target
	if [ "$(cat "$CARGO_TARGET_DIR/checkout" 2>/dev/null)" != "$ROOT" ]; then
		cargo clean --quiet --profile measure -p migrate-bench -p migrate-netns -p tcp-migrate
		mkdir -p "$CARGO_TARGET_DIR"
		echo "$ROOT" >"$CARGO_TARGET_DIR/checkout"
	fi
	cargo build --quiet --locked --profile measure
	mkdir -p "$out.part"
	cp "$CARGO_TARGET_DIR/measure/migrate-bench" "$out.part"
	publish "$out"
fi
touch "$out"
echo "$out/migrate-bench"
