#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks that run.sh fails when it should, since every other test relies on that.

set -euo pipefail

run=$(dirname "$0")/run.sh
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# expect STATUS TEXT SCRIPT
expect() {
	local status=0

	echo "$3" >"$work/script"
	"$run" "$work/script" >"$work/output" 2>&1 || status=$?
	if [ "$status" != "$1" ] || ! grep -q "$2" "$work/output"; then
		cat "$work/output"
		echo "not ok - '$3' gave status $status; expected $1 and '$2'"
		exit 1
	fi
	echo "ok - $2"
}

expect 3 "failed with status 3" "exit 3"
expect 0 "Read-only file system" "test -d /proc/net/migrate && ! touch '$PWD/file'"
expect 1 "reported a fault" "echo '<4>WARNING: a test' >/dev/kmsg"
expect 1 "stopped before the script ended" "busybox reboot -f"
IMAGE=$("$(dirname "$0")/../../tools/build/kernel.sh")/bzImage expect 0 "no module" \
	"test ! -d /proc/net/migrate && echo no module"
TIMEOUT=15 expect 1 "the VM hung" "sleep 1000"
CLOCK=icount TIMEOUT=300 expect 0 "an hour has passed" "sleep 3600 && echo an hour has passed"
