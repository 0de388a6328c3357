#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs Debian's cargo on the workspace, building into the cache.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

cd "$ROOT"
exec cargo "$@"
