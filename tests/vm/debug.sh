#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Tests on the debug kernel. The arguments choose among these parts:
#
#   check        that it catches faults
#   allocations  each of the module's allocations fails in turn
#   cases        the kselftests that debug.cases names
#   soak         a short soak
#
# Without any, $CASE names other kselftests instead, and CASE=all is every one.

export KERNEL=debug
# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"
cd "$ROOT"

tools/build/deps.sh

# kselftests CASES SECONDS
kselftests() {
	CASE=$1 TIMEOUT=${TIMEOUT:-$2} FULL=1 tests/vm/kselftests.sh
}

if [ $# = 0 ] && [ -n "${CASE:-}" ]; then
	[ "$CASE" != all ] || CASE=
	kselftests "$CASE" 86400
	exit
fi

[ $# -gt 0 ] || set -- check allocations cases soak
for part; do
	case $part in
	check) tests/vm/check.sh ;;
	allocations) kselftests debug_allocations 3600 ;;
	cases) kselftests "$(sed 's/#.*//' tests/vm/debug.cases | xargs)" 3600 ;;
	soak) CPUS=turns MOVES=${MOVES:-500} tests/soak/run.sh ;;
	*) die "$part: choose check, allocations, cases or soak" ;;
	esac
done
