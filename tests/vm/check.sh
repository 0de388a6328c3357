#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checks that run.sh fails when it should, since every other test relies on that.
# With KERNEL=debug, checks that a leak and each kind of report fail it.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"
# shellcheck source=tools/build/source.sh
. "$ROOT/tools/build/source.sh"

kernel=$("$ROOT/tools/build/kernel.sh")
work=$(mktemp -d "$CACHE/check.XXXXXX")
trap 'rm -rf "$work"' EXIT

# expect STATUS SCRIPT TEXT...
expect() {
	local status=0 text

	echo "$2" >"$work/script"
	"$ROOT/tests/vm/run.sh" "$work/script" >"$work/output" 2>&1 || status=$?
	for text in "${@:3}"; do
		if [ "$status" != "$1" ] || ! grep -q "$text" "$work/output"; then
			cat "$work/output"
			echo "not ok - '$2' gave status $status; expected $1 and '$text'"
			exit 1
		fi
		echo "ok - $text"
	done
}

check_base() {
	expect 3 "exit 3" "failed with status 3"
	expect 0 "test -d /proc/net/migrate && ! touch /" "Read-only file system"
	expect 1 "echo '<4>WARNING: a test' >/dev/kmsg" "reported a fault"
	expect 1 "busybox reboot -f" "stopped before the script ended"
	IMAGE=$kernel/bzImage expect 0 "test ! -d /proc/net/migrate && echo no module" "no module"
	TIMEOUT=3 expect 1 "sleep 1000" "the VM hung"
	# These two sleep for longer than the VM may run.
	CLOCK=icount TIMEOUT=600 expect 0 "sleep 601 && echo idle time is skipped" "idle time is skipped"
	CLOCK=fast TIMEOUT=600 expect 1 "sleep 601; touch /; grep ^processor /proc/cpuinfo; echo '<4>BUG: a test' >/dev/kmsg" \
		"Read-only file system" "processor.*: 1" "reported a fault"
}

check_debug() {
	local source

	source=$(source_id)
	cp "$ROOT/tests/vm/faulty.c" "$work"
	echo "obj-m := faulty.o" >"$work/Kbuild"
	(
		lock_cache debug
		use_tree "$source"
		kmake "$tree" "$CACHE/objects-debug-$source" LLVM=-22 M="$work" modules
	)
	# Neither needs our module, which is slow to load here.
	export IMAGE=$kernel/bzImage
	expect 1 "insmod '$work/faulty.ko' leak=1" "kmemleak found a leak" 'comm "insmod"'
	expect 1 "insmod '$work/faulty.ko'; true" "reported a fault" "BUG: sleeping function" \
		"suspicious RCU usage" "circular locking dependency" "BUG: KASAN: slab-use-after-free"
}

"check_${KERNEL:-base}"
