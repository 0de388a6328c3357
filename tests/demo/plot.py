#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Runs in the VM: records a download that changes address, and prints its plot."""

import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "kselftest"))

from lib.capture import Capture
from lib.network import Network

FILE = "/tmp/move.pcap"

with Network(4) as net:
    net.shape("ab", "delay 50ms rate 400kbit")
    net.shape("s", "delay 50ms")
    net.s.run("ethtool", "-K", "s", "tso", "off", "gso", "off")
    net.s.sysctl("ipv4.tcp_congestion_control", "reno")
    # A small window keeps the slow link's queue short.
    net.m.sysctl("ipv4.tcp_rmem", "4096 16384 16384")
    # Otherwise the router would tell the server that the old address is unreachable.
    net.r.filter("quiet", "output", "icmp type destination-unreachable drop")

    # Started ahead, because the instruction clock leaps while the VM reads the host's files.
    ip = net.m.start("ip", "-batch", "-", stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    ip.stdin.write(b"address show dev a\n")
    ip.stdout.readline()

    capture = Capture(net.s, "s")
    connection = net.connect()
    with connection.traffic(up=False, backlog=20_000, burst=1 << 30):
        time.sleep(1)
        ip.stdin.write(b"address flush dev a\nlink set dev a down\n")
        time.sleep(0.7)
        connection.client.move(net.B)
        time.sleep(2)
    capture.save(FILE)

subprocess.run(["migrate-trace", "plot", FILE, "--to", "3.6"], check=True)
