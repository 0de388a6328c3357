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
out=$CACHE/upstream-$source-$(digest <"$0")
if [ ! -d "$out" ]; then
	lock_cache
	say "building the kernel's own TCP selftests"
	tree=$(patched_tree "$source")
	tests=$tree/tools/testing/selftests/net
	rm -rf "$out.part"
	mkdir -p "$out.part"
	kmake "$tree" "$out.part/objects" headers
	flags=(-s -j"$JOBS" OUTPUT="$out.part" KHDR_INCLUDES="-isystem $out.part/objects/usr/include" USERCFLAGS=-w)
	make -C "$tests" "${flags[@]}" "${PROGRAMS[@]/#/$out.part/}" >&2
	make -C "$tests/tcp_ao" "${flags[@]}" "${AO_PROGRAMS[@]/#/$out.part/}" >&2
	cp "$tests"/{msg_zerocopy,reuseaddr_ports_exhausted}.sh "$out.part"
	rm -rf "$out.part"/{objects,lib}
	mv "$out.part" "$out"
fi
echo "$out"
