#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the tools and the examples, and prints the directory that holds them all.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

cd "$ROOT"

inputs() {
	rustc --version
	hash_sources Cargo.{toml,lock} proc/uapi tools/{build/tools.sh,example,host,library,migrate*}
}

build() {
	local program

	cc -Wall -Wextra -Werror -O2 -I proc/uapi -o "$1/migrate-example" tools/example/move.c
	say "building the tools (the first time, about 3 minutes on 2 cores)"
	cargo build --quiet --locked --release --workspace --exclude migrate-protocol --exclude 'migrate-trace*' \
		--bins --examples
	for program in tools/migrate* examples/migrate-client; do
		cp "$CARGO_TARGET_DIR/release/${program#tools/}" "$1"
	done
}

both_inputs() {
	echo "${tools##*/} ${tracer##*/}"
}

link_both() {
	cp -l "$tools"/* "$tracer"/* "$1"
}

# The tracer is cached apart from the other tools, so that a change to one does not rebuild the other.
tracer=$(tools/build/trace.sh)
tools=$(cached tools tools inputs build)
cached tools-and-trace tools-and-trace both_inputs link_both
