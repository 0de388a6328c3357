# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The networks and connections that the manual's examples assume. These functions run in the VM,
# in a network namespace that plays the client. A page calls them from its "setup:" comments.

SERVER=203.0.113.2

# The client has 192.0.2.2 on eth0 and 198.51.100.2 on wlan0, and both links lead to the server.
two_hosts() {
	ip -batch - <<-END
		netns add server
		link add eth0 type veth peer name eth0 netns server
		link add wlan0 type veth peer name wlan0 netns server
		address add 192.0.2.2/24 dev eth0
		address add 198.51.100.2/24 dev wlan0
		link set lo up
		link set eth0 up
		link set wlan0 up
	END
	ip -n server -batch - <<-END
		address add 192.0.2.1/24 dev eth0
		address add 198.51.100.1/24 dev wlan0
		address add $SERVER dev lo
		link set lo up
		link set eth0 up
		link set wlan0 up
	END
	ip -batch - <<-END
		route add default via 192.0.2.1 metric 1
		route add default via 198.51.100.1 metric 2
	END
	echo 40000 40000 >/proc/sys/net/ipv4/ip_local_port_range
}

# Gives both links a round-trip time of 100 ms.
delay() {
	local commands=$'qdisc add dev eth0 root netem delay 50ms\nqdisc add dev wlan0 root netem delay 50ms'

	tc -batch - <<<"$commands"
	tc -n server -batch - <<<"$commands"
	# Resolving the neighbours now keeps ARP's round trips out of the handshakes.
	busybox ping -c 1 192.0.2.1
	busybox ping -c 1 198.51.100.1
}

# listen PORT: starts an echo server for one connection.
listen() {
	ip netns exec server busybox nc -l -p "$1" -e cat &
	until grep -qi ":$(printf %04x "$1") " "/proc/$!/net/tcp"{,6}; do sleep 0.1; done
}

# await PATTERN: waits until a connection with such a name is established, and not moving.
await() {
	# shellcheck disable=SC2086
	until grep -qs established /proc/net/migrate/$1; do sleep 0.1; done
}

# connect PORT [NAME]: opens a connection, and leaves its descriptor in $socket. With a name,
# a process of that name holds the connection instead.
connect() {
	listen "$1"
	exec {socket}<>"/dev/tcp/$SERVER/$1"
	await "*:$1"
	if [ $# = 2 ]; then
		ln -s /bin/sleep "$2"
		"./$2" infinity &
		exec {socket}>&-
	fi
}

# server_announces ADDRESS: the server gains an address, and tells its clients.
server_announces() {
	ip -n server address add "$1" dev lo
	ip netns exec server sh -c "echo announce $1 | tee /proc/net/migrate/*"
	while grep -q 'peer_addresses: none' /proc/net/migrate/*; do sleep 0.1; done
}

# BIND's tools are unpacked, not installed, so the loader has to be told of their libraries.
use_unpacked_libraries() {
	export LD_LIBRARY_PATH=$TCP_MIGRATE_SERVERS/usr/lib/x86_64-linux-gnu
}

# interrupt PROGRAM READY ACTION...: plays the user of a program that runs until Ctrl-C. The next
# time that the page starts PROGRAM, this waits for it to print READY, runs ACTION, and stops it.
interrupt() {
	eval "$1() { unset -f $1; run_until_done ${*@Q} -- \"\$@\"; }"
}

run_until_done() {
	local program=$1 ready=$2 action=$3 pid

	# The shell would otherwise start a background job with SIGINT ignored.
	env --default-signal=INT "$program" "${@:5}" >"$program.out" 2>&1 &
	pid=$!
	until grep -qs "$ready" "$program.out"; do
		kill -0 $pid || { cat "$program.out" && false; }
		sleep 0.1
	done
	"$action"
	# Both programs read from a buffer that the kernel hands over only now and then.
	sleep 1.5
	kill -INT $pid
	wait $pid
	cat "$program.out"
}

while_tracing() {
	mount -t tracefs tracefs /sys/kernel/tracing
	interrupt migrate-trace tracing "$1"
}

while_capturing() {
	interrupt tcpdump 'listening on' "$1"
}

# Echoes a line over the last connection.
say() {
	local reply

	echo "$1" >&"$socket"
	read -r reply <&"$socket"
	[ "$reply" = "$1" ]
}

move_to() {
	local files=(/proc/net/migrate/*)

	echo "$1" >"${files[0]}"
}

# Keys are derived when a connection is a second old. Waiting for that keeps it out of a trace.
await_key() {
	until [[ $(migratectl counters) = *KeyDerived* ]]; do sleep 0.2; done
}

move_and_lose_a_request() {
	ip netns exec server nft -f - <<-END
		table ip lossy {
			set seen { type ipv4_addr; flags dynamic; }
			chain input {
				type filter hook input priority 0
				tcp flags syn ip saddr != @seen add @seen { ip saddr } drop
			}
		}
	END
	move_to 198.51.100.2
}

move_with_data() {
	say hello
	move_to 192.0.2.2
	say again
}
