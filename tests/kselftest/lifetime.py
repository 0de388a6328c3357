#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Loading and unloading, and that everything is freed. These cases run alone."""

import errno
import os
import resource
import socket
import subprocess
from pathlib import Path

from lib import abi
from lib.check import equal, fails, until
from lib.module import await_unused, unloaded, users
from lib.network import PORT
from lib.runner import BOTH, case, main

resource.setrlimit(resource.RLIMIT_NOFILE, (8192, 8192))


def objects():
    """Live objects in the caches that the module and a rebinding allocate from."""
    sizes = (32, 64, 96, 128, 192, 256, 512, "1k")
    caches = [Path(f"/sys/kernel/slab/kmalloc-{size}") for size in sizes]
    caches += [Path(f"/sys/kernel/slab/{name}") for name in ("tcp_bind_bucket", "tcp_bind2_bucket")]
    total = 0
    for cache in {cache.resolve() for cache in caches}:
        (cache / "shrink").write_text("1")
        total += int((cache / "objects").read_text().split()[0])
    return total


def back_to(count):
    """The slack is far below one object for each of a thousand events."""
    until(lambda: objects() < count + 300, lambda: f"{count} objects, not {objects()}")


@case(alone=True)
def connections_pin_the_module(net):
    await_unused()
    listener = net.listen()
    connection = net.connect(listener=listener)
    file = net.m.open(f"migrate/{connection.client.name}")
    equal(users(), 2)
    assert subprocess.run(["rmmod", "tcp_migrate"], capture_output=True).returncode
    connection.client.move(net.B)
    connection.client.abort()
    connection.server.sock.close()

    with unloaded():
        with fails(errno.EIO):
            os.read(file, 99)
        older = net.connect(listener=listener, ready=False)
        with fails(errno.ENOPROTOOPT):
            older.client.info()
        assert not os.path.exists("/proc/net/migrate") and not os.path.exists(
            "/proc/sys/net/migrate"
        )
    older.client.await_plain("unknown")
    older.exchange()
    newer = net.connect(listener=listener)
    newer.client.move(net.B)
    newer.exchange()


@case(alone=True)
def reload_between_syn_and_ack(net):
    listener = net.listen()
    net.block(f"{net.ip} saddr {net.S}")
    sock = net.m.socket(net.family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    sock.connect_ex((net.S, PORT))
    net.s.expect(Answered=1)
    sock.close()
    with unloaded():
        sent = net.r.packets("block")[0]
        until(lambda: net.r.packets("block")[0] > sent, "a SYN/ACK sent without the module")
    net.block()
    net.connect(listener=listener).client.move(net.B)


@case(BOTH, alone=True)
def a_thousand_moves(net):
    """The kernel's memory does not grow with the number of moves."""
    connection = net.connect()
    connection.client.move(net.B)
    before = objects()
    for _ in range(500):
        for address in (net.A, net.B):
            connection.client.sock.setsockopt(socket.IPPROTO_TCP, abi.TO, abi.target(address))
            connection.exchange(100)
    equal(connection.server.info().moves, 1001)
    back_to(before)


@case(alone=True)
def a_thousand_clients_vanish(net):
    """The server frees everything once it has stopped waiting for them."""
    net.s.sysctl("migrate.wait_timeout", 2)
    net.s.sysctl("ipv4.tcp_orphan_retries", 2)
    listener = net.listen(backlog=1000)
    await_unused()
    before = objects()
    connections = [net.connect(listener=listener, ready=False) for _ in range(1000)]
    net.s.expect(Negotiated=1000)
    net.block("meta l4proto tcp")
    for connection in connections:
        connection.client.abort()
        connection.server.send(100)
        connection.server.sock.close()
    net.s.expect(WaitTimeout=1000, WaitExpired=1000)
    equal((net.s.files(), users()), ([], 0))
    back_to(before)


@case(alone=True)
def waiting_orphan_gives_way_to_tcp_s_limits(net):
    connection = net.connect(client=abi.option(abi.WAIT, 2_000_000))
    connection.client.move("pause")
    connection.client.send(1000)
    connection.client.sock.close()
    equal(len(net.m.files()), 1)
    limit = Path("/proc/sys/net/ipv4/tcp_max_orphans")
    before = limit.read_text()
    limit.write_text("0")
    try:
        until(lambda: not net.m.files(), "the orphan's end")
    finally:
        limit.write_text(before)
    equal(net.m.counters("TcpExt")["TCPAbortOnMemory"], 1)
    equal(connection.server.await_error(), errno.ECONNRESET)


@case(BOTH, alone=True, deleted=("mover", "peer"))
def namespace_deleted_during_a_move(net, deleted):
    """The namespace is freed, which shows in that the router loses its link to it."""
    net.m.sysctl("ipv4.tcp_orphan_retries", 1)
    net.s.sysctl("ipv4.tcp_orphan_retries", 1)
    connection = net.connect(abi.option(abi.WAIT, 1), abi.option(abi.WAIT, 1))
    net.block(f"{net.ip} saddr {net.S}", f"{net.ip} saddr {net.A}")
    connection.client.move(net.B, os.O_NONBLOCK)
    net.s.expect(ChallengeSent=...)
    end, other = connection.ends("client" if deleted == "mover" else "server")
    file = end.host.open(f"migrate/{end.name}")
    end.sock.close()
    end.host.forget()
    net.hosts.remove(end.host)
    link = " a:" if deleted == "mover" else " s:"
    until(lambda: link not in net.r.read("dev"), "the namespace's end")
    with fails(errno.EIO, errno.ENOTCONN):
        os.read(file, 99)
    other.abort()
    await_unused()


main()
