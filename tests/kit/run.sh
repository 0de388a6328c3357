#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# run.sh [NAME...]      the engine's tests, or those whose names contain a NAME
# run.sh all [NAME...]  the same, and those with the first release as the peer

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"

packages=(-p migrate-kit)
if [ "${1:-}" = all ]; then
	packages+=(-p migrate-first-release)
	shift
fi
cd "$ROOT/tests"
exec cargo test --quiet --locked "${packages[@]}" -- "$@"
