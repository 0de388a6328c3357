#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the programs that run in the VM, and prints their directory.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

cd "$ROOT"
tracer=$(tools/build/trace.sh)
out=$CACHE/out/tools-$({
	rustc --version
	find Cargo.* proc/uapi tools/{build/tools.sh,example,host,library,migrate*} -type f | sort | xargs sha256sum
} | digest)
if [ ! -d "$out" ]; then
	lock_cache
	mkdir -p "$out.part"
	cc -Wall -Wextra -Werror -O2 -I proc/uapi -o "$out.part/migrate-example" tools/example/move.c
	say "building the tools (the first time, about 3 minutes on 2 cores)"
	cargo build --quiet --locked --release --workspace --exclude migrate-protocol --bins --examples
	for program in tools/migrate* examples/migrate-client; do
		cp "$CARGO_TARGET_DIR/release/${program#tools/}" "$out.part"
	done
	publish "$out"
fi
touch "$out"

# The tracer is built apart, so that a change to one does not rebuild the other.
all=$out-${tracer##*/}
[ -d "$all" ] || lock_cache
if [ ! -d "$all" ]; then
	mkdir -p "$all.part"
	cp -lf "$out"/* "$tracer"/* "$all.part"
	publish "$all"
fi
touch "$all"
echo "$all"
