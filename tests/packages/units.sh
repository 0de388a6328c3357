#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Has systemd plan the boot of a Debian host on which our units are enabled, and
# checks that the plan has no ordering cycle. systemd breaks a cycle by dropping
# a unit, which may be the network or D-Bus. Nothing is started here.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/../../tools/build/common.sh"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
units=$root/lib/systemd/system

# A root with the units of Debian's systemd, D-Bus, cloud-init and ifupdown, and ours.
make_root() {
	local name

	rm -rf "$root"
	mkdir -p "$units" "$root/etc/systemd/system"
	dpkg -L systemd | sed -n 's|^\(/usr\)\?/lib/systemd/system/||p' |
		tar -c -C /lib/systemd/system --no-recursion -T - | tar -x -C "$units"
	cp -a "$SERVERS"/lib/systemd/system/. "$units"
	for name in migrated migrate-redirect; do
		sed 's|@PREFIX@|/usr|' "$ROOT/tools/packaging/$name.service" >"$units/$name.service"
	done
	enable migrated.service migrate-redirect.service
}

enable() {
	systemctl --quiet --root="$root" enable "$@"
}

with_ifupdown() {
	enable networking.service
}

with_networkd() {
	enable systemd-networkd.service systemd-networkd-wait-online.service
}

with_cloud_init() {
	enable cloud-{init-local,init,config,final}.service
	# At boot, cloud-init's generator makes this link.
	systemctl --quiet --root="$root" add-wants multi-user.target cloud-init.target
}

with_remote_tmp() {
	printf '[Mount]\nWhat=server:/tmp\nWhere=/var/tmp\nType=nfs\n' >"$units/var-tmp.mount"
	systemctl --quiet --root="$root" add-wants multi-user.target var-tmp.mount
}

# Prints the cycles. The exit status of systemd-analyze does not tell of them,
# so its debugging output has to show that it made a plan.
cycles() {
	SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no --root="$root" multi-user.target >"$work/log" 2>&1 || true
	grep -q 'multi-user.target: Trying to enqueue job' "$work/log" || die "systemd made no plan: $(tail "$work/log")"
	grep -E 'Found (ordering cycle|dependency) on' "$work/log" || true
}

# check SETTING FEATURES...: a host with these features has no cycle. As a
# control, it must have one once SETTING is added to the daemon's unit.
check() {
	local feature found

	make_root
	for feature in "${@:2}"; do
		"with_$feature"
	done
	found=$(cycles)
	[ -z "$found" ] || die "an ordering cycle with ${*:2}: $found"
	grep -q 'Installed new job migrated.service/start' "$work/log" || die "migrated does not start with ${*:2}"

	printf '%b\n' "$1" >>"$units/migrated.service"
	found=$(cycles)
	[[ $found = *migrated.service* ]] || die "the control has no cycle with ${*:2}"
	echo "no ordering cycle with ${*:2}"
}

for network in ifupdown networkd; do
	# The first release's unit had both of these settings.
	check '[Unit]\nDefaultDependencies=yes' $network cloud_init
	check '[Service]\nPrivateTmp=yes' $network remote_tmp
done
