#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the BPF programs of tools/bpf, and prints the directory that holds an object file
# for each crate, under the crate's name. With "clippy", lints them instead.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

LINKER_VERSION=0.13.0
LINKER=$CACHE/bpf-linker-$LINKER_VERSION/bin/bpf-linker
OPTIONS=(--quiet --locked --release --target bpfel-unknown-none)
export CARGO_TARGET_DIR=$CARGO_TARGET_DIR/bpf
export CARGO_TARGET_BPFEL_UNKNOWN_NONE_LINKER=$LINKER

# The linker must use the same LLVM as Debian's rustc. It spends its time in LLVM, so it is
# built without optimization, which is quicker.
install_toolchain() {
	"$ROOT/tools/build/deps.sh" trace
	[ ! -x "$LINKER" ] || return 0
	say "building bpf-linker $LINKER_VERSION (about a minute)"
	LLVM_PREFIX=/usr/lib/llvm-22 CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_DEBUG=false \
		cargo install --quiet --locked "bpf-linker@$LINKER_VERSION" --root "${LINKER%/bin/*}" \
		--no-default-features --features llvm-22
}

inputs() {
	rustc --version 2>&1 || true
	hash_sources tools/{bpf,build/bpf.sh,trace/event}
}

build() {
	install_toolchain
	RUSTC_BOOTSTRAP=1 cargo build "${OPTIONS[@]}"
	find "$CARGO_TARGET_DIR/bpfel-unknown-none/release" -maxdepth 1 -type f ! -name '*.*' -exec cp -t "$1" {} +
}

cd "$ROOT/tools/bpf"
case ${1:-} in
'') cached bpf bpf inputs build ;;
clippy)
	lock_cache bpf
	install_toolchain
	RUSTC_BOOTSTRAP=1 cargo-clippy clippy "${OPTIONS[@]}" -- -D warnings
	;;
*) die "usage: $0 [clippy]" ;;
esac
