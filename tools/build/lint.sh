#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs every linter. With "format", runs the formatters instead.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

cd "$ROOT"
export RUFF_NO_CACHE=true
workspaces=(. tests)

# cargo_each SUBCOMMAND ARGUMENTS...
cargo_each() {
	local workspace
	for workspace in "${workspaces[@]}"; do
		(cd "$workspace" && "cargo-$1" "${@:2}")
	done
}

if [ "${1:-}" = format ]; then
	cargo_each fmt
	tools/build/trace.sh format
	rustfmt --edition 2021 rust/module/main.rs
	"$RUFF" format --quiet
	exit
fi

say rustfmt
cargo_each fmt --check
rustfmt --edition 2021 --check rust/module/main.rs

say clippy
cargo_each clippy clippy --quiet --locked --workspace --all-targets --all-features -- -D warnings
tools/build/trace.sh lint
tools/build/kernel.sh clippy

say checkpatch
tools/build/series.sh check

say shellcheck
mapfile -t scripts < <(find tools tests -name '*.sh')
shellcheck -x .ci/run tests/vm/init "${scripts[@]}"

say ruff
"$RUFF" check --quiet
"$RUFF" format --quiet --check

say "the manual"
tests/manual/links.py
