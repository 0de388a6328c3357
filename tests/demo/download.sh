#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs in the VM: curl downloads from nginx while its address is taken away.

set -euo pipefail

OLD=192.0.2.2 NEW=198.51.100.2 SERVER=203.0.113.2
SIZE=$((12 << 20))
cd "$(mktemp -d)"
chmod 755 .

step() {
	printf '\n* %s\n' "$*"
}

laptop() {
	ip netns exec laptop "$@"
}

received() {
	stat -c %s download 2>/dev/null || echo 0
}

show_progress() {
	printf '    %5d of %d KiB\n' $(($(received) >> 10)) $((SIZE >> 10))
}

build_network() {
	ip -batch - <<-END
		netns add laptop
		netns add router
		netns add server
		link add wifi netns laptop type veth peer name wifi netns router
		link add phone netns laptop type veth peer name phone netns router
		link add eth0 netns server type veth peer name eth0 netns router
	END
	ip -n router -batch - <<-END
		address add 192.0.2.1/24 dev wifi
		address add 198.51.100.1/24 dev phone
		address add 203.0.113.1/24 dev eth0
		link set wifi up
		link set phone up
		link set eth0 up
	END
	ip netns exec router sysctl -qw net.ipv4.ip_forward=1
	tc -n router -batch - <<-END
		qdisc add dev wifi root netem delay 20ms rate 20mbit
		qdisc add dev phone root netem delay 20ms rate 20mbit
	END
	ip -n server -batch - <<-END
		address add $SERVER/24 dev eth0
		link set eth0 up
		route add default via 203.0.113.1
	END
	ip -n laptop -batch - <<-END
		link set wifi up
		link set phone up
	END
}

# join DEVICE ADDRESS: the laptop loses whatever address it had.
join() {
	ip -n laptop -4 -batch - <<-END
		address flush scope global
		address add $2/24 dev $1
		route add default via ${2%.*}.1
	END
}

start_nginx() {
	head -c $SIZE /dev/urandom >file
	cat >nginx.conf <<-END
		pid $PWD/nginx.pid;
		events {}
		http {
			access_log off;
			client_body_temp_path $PWD; proxy_temp_path $PWD; fastcgi_temp_path $PWD;
			uwsgi_temp_path $PWD; scgi_temp_path $PWD;
			server { listen 80; root $PWD; }
		}
	END
	ip netns exec server nginx -e stderr -c "$PWD/nginx.conf"
}

# Sets curl to its process, and returns when the address is gone.
download_and_leave() {
	join wifi $OLD
	rm -f download
	step "curl starts a download from nginx; the laptop is at $OLD"
	# It gives up after 8 seconds without data.
	laptop curl --silent --no-buffer --speed-limit 1 --speed-time 8 -o download "http://$SERVER/file" &
	curl=$!
	until [ "$(received)" -gt $((SIZE / 6)) ]; do
		kill -0 $curl
		sleep 0.1
	done
	show_progress

	step "The laptop loses $OLD and gets $NEW"
	join phone $NEW
	sleep 0.5
	show_progress
}

build_network
start_nginx

echo "=== With migration ==="
download_and_leave
file=/proc/net/migrate/$(laptop ls /proc/net/migrate)
step "echo $NEW > '$file'"
laptop tee "$file" <<<$NEW >/dev/null
file=/proc/net/migrate/$(laptop ls /proc/net/migrate)
step "cat '$file'"
laptop sed 's/^/    /' "$file"
wait $curl
step "curl has finished"
show_progress
sha256sum file download | sed 's/^/    /'
cmp file download

printf '\n=== Without: net.migrate.enabled=0 ===\n'
laptop sysctl -qw net.migrate.enabled=0
download_and_leave
step "There is no file to write to, and nothing more arrives"
[ -z "$(laptop ls /proc/net/migrate)" ]
status=0
wait $curl || status=$?
show_progress
step "curl has given up with status $status (28 is a time-out)"
[ $status = 28 ]
[ "$(received)" -lt $SIZE ]

printf '\nWith migration the download survived, with the right checksum. Without, it stalled.\n'
