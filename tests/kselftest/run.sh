#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs in the VM: the kernel's own kselftest runner, on every executable *.py
# here, or on those that have the cases which $CASE names. debug_*.py need the
# debug kernel.

set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
cd "$(mktemp -d)"
chmod 755 .
cp -r "$TCP_MIGRATE_KERNEL"/{kselftest,run_kselftest.sh} .
# A copy, so that Python can keep the bytecode of lib/ from one file to the next.
cp -r "$here" tcp_migrate
export TCP_MIGRATE_SOURCE=$here/../..

for test in tcp_migrate/*.py; do
	name=${test##*/} text=$(<"$test")
	[[ $name != debug_* || -d /sys/kernel/debug/failslab ]] || continue
	for wanted in ${CASE:-${name%.py}}; do
		if [ "$wanted.py" = "$name" ] || [[ $text = *$'\n'"def ${wanted%%.*}("* ]]; then
			echo "tcp_migrate:$name"
			break
		fi
	done
done >kselftest-list.txt

stdbuf -oL ./run_kselftest.sh | tee log || true

# The runner's own status says nothing, and a skip is a failure here.
passed=$(grep -c '^# ok ' log || true)
failed=$(grep -cE '^# not ok |# SKIP' log || true)
programs=$(grep -c '^ok .*\.py$' log || true)
echo "$passed passed, $failed failed"
# One VM's share of the cases may be empty.
if [ "$passed$failed${SHARE:-}" = 00 ]; then
	echo "no case is called '${CASE:-}'"
	exit 1
fi
[ "$failed" = 0 ] && [ "$programs" = "$(wc -l <kselftest-list.txt)" ]
