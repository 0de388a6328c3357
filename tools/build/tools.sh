#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the programs that run in the VM, and prints their directory.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"

cd "$ROOT"
out=$CACHE/out/tools-$(cat tools/example/move.c proc/uapi/linux/tcp_migrate.h | digest)
if [ ! -d "$out" ]; then
	lock_cache
	mkdir -p "$out.part"
	cc -Wall -Wextra -Werror -O2 -I proc/uapi -o "$out.part/migrate-example" tools/example/move.c
	publish "$out"
fi
touch "$out"
echo "$out"
