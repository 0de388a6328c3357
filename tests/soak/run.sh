#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs the soak in the VM: $MOVES moves, chosen by $SEED.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"

cargo build --quiet --locked --release --manifest-path "$ROOT/tests/Cargo.toml" -p migrate-soak
CPUS=${CPUS:-parallel} TIMEOUT=${TIMEOUT:-7200} exec "$ROOT/tests/vm/run.sh" "$CARGO_TARGET_DIR/release/migrate-soak"
