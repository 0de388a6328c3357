#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""What a flood of SYNs costs its target: make vm CLOCK=icount RUN=tests/bench/flood.py

A cost is the time to write the SYNs to a tun device, background work included, less the time
to write as many packets that IP drops at once.
"""

import os
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "kselftest"))

from lib.flood import OFFER, Flood, request  # noqa: E402
from lib.module import unloaded  # noqa: E402
from lib.network import Network  # noqa: E402
from lib.peer import Peer  # noqa: E402

COUNT = int(os.environ.get("FLOOD") or 100_000)
TARGET = 1.5


def nanoseconds(flood, packets):
    # Time for the pool to fill, and for earlier requests to expire.
    time.sleep(10)
    started = time.monotonic_ns()
    flood.write(packets)
    return (time.monotonic_ns() - started) / len(packets)


def measure(ip):
    with Network(ip) as net:
        flood = Flood(net)
        net.s.sysctl("ipv4.tcp_synack_retries", 0)
        listener = net.listen()
        # They are shorter than their IP header says.
        empty = nanoseconds(flood, [packet[:-1] for packet in flood.packets({}, COUNT)])

        def cost(options, counter=None):
            before = counter and net.s.counters()[counter]
            spent = nanoseconds(flood, flood.packets(options, COUNT)) - empty
            assert not counter or net.s.counters()[counter] == before + COUNT, net.s.summary()
            return spent

        with unloaded():
            costs = {"plain, without the module": cost({})}
        costs["plain"] = cost({})
        # Our peer cannot follow a SYN cookie.
        time.sleep(10)
        peer = Peer(net, 2).connect()
        net.accept(listener)
        costs["offer of a key"] = cost(OFFER, "Answered")
        costs["wrong token"] = cost(request(b"no token"), "RefusedToken")
        costs["wrong hash"] = cost(request(peer.token()), "RefusedHash")
        peer.ask(1, net.B)
        costs["wrong hash, once challenged"] = cost(request(peer.token()), "RefusedHash")
        flood.close()

    plain = costs["plain, without the module"]
    for name, spent in costs.items():
        print(f"IPv{ip} {name:28} {spent:7.0f} ns {spent / plain:5.2f}x", flush=True)
    return max(costs.values()) <= TARGET * plain


if not all([measure(4), measure(6)]):
    sys.exit(f"over the target: {TARGET} times a plain SYN")
