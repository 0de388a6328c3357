#!/bin/busybox sh
# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=dash
# The debug kernel's last checks. init runs this once every other process is
# dead, in the directory that has proc and sys.

set -e
kmemleak=sys/kernel/debug/kmemleak
status=0

fail() {
	echo "error: $1"
	status=1
}

# What the module still points to is no leak until it has gone. Closed sockets
# may pin it for as long as they wait for their peers.
tries=30
while [ -d sys/module/tcp_migrate ] && ! rmmod tcp_migrate 2>/dev/null; do
	tries=$((tries - 1))
	[ "$tries" != 0 ] || {
		echo "the module stays loaded for the leak scan: $(cat sys/module/tcp_migrate/refcnt) sockets use it"
		break
	}
	sleep 1
done

# kmemleak reports an object that is 5 s old and unchanged since an earlier scan.
for pause in 1 5; do
	sleep "$pause"
	echo scan >$kmemleak || fail "kmemleak has turned itself off"
done
leaks=$(head -n 300 $kmemleak)
[ -z "$leaks" ] || fail "kmemleak found a leak:
$leaks"
grep -q '^ *debug_locks: *1$' proc/lockdep_stats || fail "lockdep has turned itself off"
[ "$status" != 0 ] || echo "no leak, and lockdep is still on"
exit "$status"
