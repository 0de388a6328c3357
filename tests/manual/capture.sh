#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Records Documentation/move.pcap again: a handshake and a move in the VM, as the client sees them.

set -euo pipefail
cd "$(dirname "$0")/../.."

if [ -z "${TCP_MIGRATE_KO:-}" ]; then
	capture=$(CLOCK=real tests/vm/run.sh tests/manual/capture.sh)
	base64 -d <<<"$capture" >Documentation/move.pcap
	exit
fi

# shellcheck source=tests/manual/scenes.sh
. tests/manual/scenes.sh

story() {
	connect 5000
	say hello
	await_key
	sleep 1
	move_to 198.51.100.2
	say again
}

cd /tmp
two_hosts
delay >/dev/null
while_capturing story
tcpdump -i any -w move.pcap tcp port 5000 >/dev/null
base64 move.pcap
