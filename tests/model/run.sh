#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Model-checks the engine. Usage: run.sh [full] [moves=N] [faults=N] [SCENARIO...]

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"

cd "$ROOT/tests"
exec cargo run --quiet --locked --profile model -p migrate-model -- "$@"
