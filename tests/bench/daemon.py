#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""migrated's reaction time and idle cost: make vm CLOCK=icount RUN=tests/bench/daemon.py"""

import resource
import socket
import struct
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "kselftest"))

from lib.check import LIMIT, equal  # noqa: E402
from lib.network import Network  # noqa: E402
from lib.tools import Daemon  # noqa: E402

TARGET_MS, TARGET_KIB = 10, 10_000_000 // 1024
RTM_DELADDR, IFA_LOCAL, SO_TIMESTAMPNS, SO_RCVBUFFORCE, ETH_P_IP = 21, 2, 35, 33, 0x0800
CPUCLOCK_SCHED = 2


def remove_address(net):
    """Returns a time just before the kernel announces it."""
    with net.m:
        index = socket.if_nametoindex("a")
    body = struct.pack(
        "4BI2H4s", socket.AF_INET, 24, 0, 0, index, 8, IFA_LOCAL, socket.inet_aton(net.A)
    )
    request = struct.pack("I2H2I", 16 + len(body), RTM_DELADDR, 1, 0, 0) + body
    netlink = net.m.socket(socket.AF_NETLINK, socket.SOCK_RAW)
    before = time.time_ns()
    netlink.send(request)
    return before


def syn_times(tap, count):
    times = []
    while len(times) < count:
        packet, [(_, _, stamp)], _, _ = tap.recvmsg(99, 99)
        if packet[9] == socket.IPPROTO_TCP and packet[33] == 2:
            seconds, nanoseconds = struct.unpack("2q", stamp)
            times.append(seconds * 10**9 + nanoseconds)
    return times


def measure(count):
    with Network(4) as net, Daemon(net.m) as daemon:
        net.shape("s", "delay 50ms limit 100000")
        listener = net.listen()
        connections = [net.connect(listener=listener, ready=False) for _ in range(count)]
        net.m.expect(KeyDerived=count)
        net.s.expect(KeyDerived=count, ListReceived=count)
        tap = net.r.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
        tap.bind(("b", ETH_P_IP))
        tap.settimeout(LIMIT)
        time.sleep(1)
        daemon.settle()

        event = remove_address(net)
        time.sleep(5)
        first, *_, last = [(sent - event) / 1e6 for sent in syn_times(tap, count)] * 2
        net.m.expect(MoveCompleted=count)
        equal({connection.client.address for connection in connections}, {net.B})

        daemon.settle()
        wakeups = daemon.wakeups()
        time.sleep(60)
        wakeups, memory = daemon.wakeups() - wakeups, int(daemon.status("VmRSS"))
    print(f"{count:11} {first:9.2f} ms {last:9.2f} ms {memory:7} KiB {wakeups:14}", flush=True)
    return first < TARGET_MS and memory < TARGET_KIB and wakeups == 0


def busy_server(rate=100, seconds=10):
    """The share of a CPU that announcing takes, as connections come and stay."""
    with Network(4) as net, Daemon(net.s) as daemon:
        listener, clock = net.listen(), ~daemon.process.pid << 3 | CPUCLOCK_SCHED
        began, before = time.monotonic(), time.clock_gettime(clock)
        for number in range(rate * seconds):
            time.sleep(max(0, began + number / rate - time.monotonic()))
            net.connect(listener=listener, ready=False)
        net.m.expect(ListReceived=rate * seconds)
        elapsed = time.monotonic() - began
        share = (time.clock_gettime(clock) - before) / elapsed
    print(
        f"{rate} long-lived connections a second for {seconds} s: {share:.1%} of the CPU, "
        f"and the last list arrives after {elapsed - seconds:.1f} s"
    )


# While a program's start waits for the host's files, this clock skips to the next time-out.
Daemon.patience = None
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
busy_server()
print("connections    first SYN     last SYN    idle RSS  wakeups in 60 s")
if not all([measure(count) for count in (1, 100, 1000)]):
    sys.exit(f"over the targets: {TARGET_MS} ms to the first SYN, 10 MB, no wakeup")
