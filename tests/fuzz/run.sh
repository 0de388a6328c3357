#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# run.sh                             the property tests
# run.sh fuzz [SECONDS [TARGET...]]  the fuzzers, all at once; 600 seconds

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"

CARGO_FUZZ_VERSION=0.13.2
CARGO_FUZZ=$CACHE/cargo-fuzz-$CARGO_FUZZ_VERSION/bin/cargo-fuzz
WORK=$CACHE/fuzz

cd "$ROOT/tests/fuzz"
[ $# -gt 0 ] || exec cargo test --quiet --locked --test properties

seconds=${2:-600}
[[ $1 = fuzz && $seconds =~ ^[1-9][0-9]*$ ]] || die "usage: $0 [fuzz [SECONDS [TARGET...]]]"
targets=("${@:3}")
[ $# -gt 2 ] || mapfile -t targets < <(basename -s .rs fuzzers/*.rs)
for target in "${targets[@]}"; do
	[ -f "fuzzers/$target.rs" ] || die "no target $target in tests/fuzz/fuzzers"
done

if [ ! -x "$CARGO_FUZZ" ]; then
	say "building cargo-fuzz $CARGO_FUZZ_VERSION"
	cargo install --quiet --locked --debug "cargo-fuzz@$CARGO_FUZZ_VERSION" --root "${CARGO_FUZZ%/bin/*}"
fi
# The code is safe Rust, so overflow checks and assertions take a sanitizer's place.
RUSTC_BOOTSTRAP=1 "$CARGO_FUZZ" build --fuzz-dir . --features fuzzers --sanitizer none \
	--debug-assertions --codegen-units 16 --target-dir "$CARGO_TARGET_DIR/fuzz"

fuzz() {
	local work=$WORK/$1 status=0
	local fuzzer=$CARGO_TARGET_DIR/fuzz/x86_64-unknown-linux-gnu/release/$1
	mkdir -p "$work/corpus"
	corpus=$work/corpus perl -lne \
		'next if /^#/; open F, ">", "$ENV{corpus}/kept-$." or die $!; printf F "%s", pack "H*", $_' \
		"kept/$1.hex"
	TIMEFORMAT='%0U CPU-seconds'
	{ time "$fuzzer" "$work/corpus" -max_total_time="$seconds" -max_len=1024 \
		-artifact_prefix="$work/"; } >"$work/log" 2>&1 || status=$?
	if [ $status = 0 ]; then
		echo "ok   $1: $(sed -nE 's/^#([0-9]+)\s+DONE +cov: ([0-9]+).*/\1 runs, \2 edges/p' "$work/log")," \
			"$(tail -n 1 "$work/log")"
	else
		echo "FAIL $1: see $work/log"
		grep -A 3 'panicked at' "$work/log" || true
		echo "Add this line to tests/fuzz/kept/$1.hex:"
		od -An -v -tx1 "$(sed -n 's/.*Test unit written to //p' "$work/log")" | tr -d ' \n'
		echo
	fi
	return $status
}

say "fuzzing ${targets[*]} for $seconds seconds"
fuzzers=()
for target in "${targets[@]}"; do
	fuzz "$target" &
	fuzzers+=($!)
done
failed=0
for fuzzer in "${fuzzers[@]}"; do
	wait "$fuzzer" || failed=1
done
exit $failed
