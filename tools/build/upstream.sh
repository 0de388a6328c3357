#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Builds the kernel's own TCP selftests, and prints their directory.

# shellcheck source=tools/build/common.sh
. "$(dirname "$0")/common.sh"
# shellcheck source=tools/build/source.sh
. "$(dirname "$0")/source.sh"

PROGRAMS=(bind_timewait bind_wildcard ip_local_port_range msg_zerocopy reuseaddr_conflict
	reuseaddr_ports_exhausted reuseport_bpf reuseport_dualstack sk_bind_sendto_listen
	sk_connect_zero_addr so_incoming_cpu tcp_fastopen_backup_key tcp_inq sk_so_peek_off)
AO_PROGRAMS=(connect_ipv4 connect_ipv6 restore_ipv4 rst_ipv4 unsigned-md5_ipv4)

source=$(source_id)

inputs() {
	echo "$source ${PROGRAMS[*]} ${AO_PROGRAMS[*]}"
	declare -f build
}

build() {
	local tests flags

	say "building the kernel's own TCP selftests"
	use_tree "$source"
	tests=$tree/tools/testing/selftests/net
	kmake "$tree" "$1/objects" headers
	flags=(-s -j"$JOBS" OUTPUT="$1" KHDR_INCLUDES="-isystem $1/objects/usr/include" USERCFLAGS=-w)
	make -C "$tests" "${flags[@]}" "${PROGRAMS[@]/#/$1/}" >&2
	make -C "$tests/tcp_ao" "${flags[@]}" "${AO_PROGRAMS[@]/#/$1/}" >&2
	cp "$tests"/{msg_zerocopy,reuseaddr_ports_exhausted}.sh "$1"
	rm -rf "${1:?}"/{objects,lib}
}

cached upstream upstream inputs build
