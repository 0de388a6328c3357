#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Draws Documentation/move.svg again, from a move in the VM.

set -euo pipefail
cd "$(dirname "$0")/../.."

svg=$(CLOCK=icount tests/vm/run.sh tests/demo/plot.py)
[[ $svg = "<svg "*"</svg>" ]] || {
	echo "error: the VM printed no plot, but: $svg" >&2
	exit 1
}
echo "$svg" >Documentation/move.svg
