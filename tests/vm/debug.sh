#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Tests on the debug kernel: that it catches faults, the kselftests that
# debug.cases names, and a short soak. $CASE names other kselftests instead, and
# CASE=all is every one.

export KERNEL=debug
# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"
cd "$ROOT"

tools/build/deps.sh

# kselftests CASES SECONDS
kselftests() {
	CASE=$1 TIMEOUT=${TIMEOUT:-$2} tests/vm/run.sh tests/kselftest/run.sh
}

if [ -n "${CASE:-}" ]; then
	UPSTREAM=$(tools/build/upstream.sh)
	export UPSTREAM
	[ "$CASE" != all ] || CASE=
	kselftests "$CASE" 86400
else
	tests/vm/check.sh
	kselftests "$(sed 's/#.*//' tests/vm/debug.cases | xargs)" 3600
	CPUS=turns MOVES=${MOVES:-500} tests/soak/run.sh
fi
