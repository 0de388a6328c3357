#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""ss and the rest of inet_diag, through a move."""

import errno
import os
import re
import socket

from lib.check import equal, fails, until
from lib.connection import Connection
from lib.diag import Identity
from lib.middlebox import Middlebox, every
from lib.runner import BOTH, case, main

ROLES = ("client", "server")


def ss(host, *arguments):
    """Each socket's state, its name as in /proc/net/migrate, and its `key:value` details."""
    sockets = []
    for line in host.run("ss", "-HOtna", *arguments).splitlines():
        state, _, _, local, remote, *rest = line.split()
        name = re.sub(r"\[::ffff:(.*?)\]", r"\1", f"{local}->{remote}")
        sockets.append((state, name, dict(word.split(":", 1) for word in rest if ":" in word)))
    return sockets


def names(host, *arguments):
    return [(state, name) for state, name, _ in ss(host, *arguments)]


def details(end):
    [(_, _, found)] = ss(end.host, "-ie")
    return found


def literal(address):
    return f"[{address}]" if ":" in address else address


def check_identity(net, connection, mover):
    ends = end, peer = connection.ends(mover)
    old, new = (net.A, net.B) if mover == "client" else (net.S, net.S2)
    before = [Identity(each) for each in ends]
    found = [identity.look_up() for identity in before]
    end.move(new)
    connection.exchange()

    for each, stale, same, side in zip(ends, before, found, ("src", "dst"), strict=True):
        equal(same.inode, os.fstat(each.sock.fileno()).st_ino)
        equal(Identity(each).look_up(same.cookie), same)
        with fails(errno.ENOENT):
            Identity(each).look_up(same.cookie + 1)
        with fails(errno.ENOENT):
            stale.look_up()
        with fails(errno.ENOENT):
            stale.destroy(same.cookie)

        ports = each.sock.getsockname()[1], each.sock.getpeername()[1]
        chosen = f"{side} {literal(new)} sport = :{ports[0]} dport = :{ports[1]}"
        [(state, name, listed)] = ss(each.host, "-ep", chosen)
        equal((state, name), ("ESTAB", each.name))
        equal((int(listed["ino"]), int(listed["sk"], 16)), (same.inode, same.cookie))
        assert f"pid={os.getpid()}," in listed["users"], listed
        equal(names(each.host, f"not ( {chosen} )"), [])
        equal(names(each.host, "-K", f"{side} {literal(old)}"), [])

    connection.exchange()
    killed = [("ESTAB", peer.name)]
    equal(names(peer.host, "-K", f"dst {literal(new)}"), killed)
    equal((peer.await_error(), end.await_error()), (errno.ECONNABORTED, errno.ECONNRESET))


@case(BOTH, mover=ROLES)
def diag_identity(net, mover):
    check_identity(net, net.connect(), mover)


@case(mover=ROLES)
def diag_mapped_addresses(net, mover):
    listener = net.listen(family=socket.AF_INET6)
    client = net.dial(family=socket.AF_INET6, to=f"::ffff:{net.S}")
    connection = Connection(client, net.accept(listener))
    listener.close()
    connection.await_state("established")
    check_identity(net, connection, mover)


@case(BOTH)
def diag_new_port(net):
    net.nat()
    connection = net.connect()
    cookie = Identity(connection.server).look_up().cookie
    connection.client.move(net.B)
    port = connection.server.sock.getpeername()[1]
    equal(names(net.s, f"dport = :{port}"), [("ESTAB", connection.server.name)])
    Identity(connection.server).destroy(cookie)
    equal(connection.client.await_error(), errno.ECONNRESET)


@case(BOTH)
def diag_both_addresses_change(net):
    connection = net.connect()
    client, server = ends = connection.ends("client")
    before = [Identity(end) for end in ends]
    found = [identity.look_up() for identity in before]
    server.announce(client, net.S2)
    client.move(f"peer {net.S2} from {net.B}")
    equal((client.address, client.peer, server.address), (net.B, net.S2, net.S2))
    for end, stale, same in zip(ends, before, found, strict=True):
        equal((Identity(end).look_up(), names(end.host)), (same, [("ESTAB", end.name)]))
        with fails(errno.ENOENT):
            stale.look_up()


@case(BOTH, mover=ROLES)
def diag_byte_counts(net, mover):
    """With data lost in flight both ways. The SYNs of a move count for nothing."""
    net.shape()
    connection = net.connect()
    ends = connection.ends(mover)
    connection.exchange(30_000)

    def counts(end):
        until(lambda: end.tcp().unacked == 0, "the last acknowledgement")
        found = details(end)
        acked, received, sent, again = (
            int(found.get(f"bytes_{name}", 0)) for name in ("acked", "received", "sent", "retrans")
        )
        return acked, received, sent - again

    before = [counts(end) for end in ends]
    old, new = (net.A, net.B) if mover == "client" else (net.S, net.S2)
    net.block(f"{net.ip} saddr {old}", f"{net.ip} daddr {old}")
    for end in ends:
        end.send(20_000)
    ends[0].move(new)
    for end in ends:
        end.receive(20_000)
    connection.exchange(5_000)
    for end, earlier in zip(ends, before, strict=True):
        equal(counts(end), tuple(count + 25_000 for count in earlier))
        assert int(details(end)["bytes_retrans"]) > 0


@case(BOTH)
def diag_describes_the_new_path(net):
    """The new path is slower and has smaller packets, and ss must say so."""
    net.shape("b", "delay 400ms")
    for host in (net.m, net.r):
        host.ip("link set dev b mtu 1300")
    connection = net.connect()
    connection.exchange()
    connection.client.move(net.B)
    connection.exchange()
    mss = 1300 - 12 - (40 if net.version == 4 else 60)
    for end in connection.ends("client"):
        found = details(end)
        equal(int(found["mss"]), mss)
        assert float(found["minrtt"]) >= 390 and float(found["rtt"].split("/")[0]) >= 390, found
    found = details(connection.client)
    equal((int(found["pmtu"]), int(found["advmss"])), (1300, mss))


@case(BOTH)
def diag_at_each_step(net):
    """Each end is listed once, as established, and no half-open socket appears."""
    box = Middlebox(net)
    connection = net.connect()
    client, server = ends = connection.ends("client")
    found = [Identity(end).look_up() for end in ends]

    def check(*addresses):
        equal((client.address, server.peer), addresses)
        for end, same in zip(ends, found, strict=True):
            equal((Identity(end).look_up(), Identity(end).list_all()), (same, [same]))

    client.move("pause")
    check(net.A, net.A)
    for lost, counter, addresses in (
        ("challenge", "ChallengeSent", (net.A, net.A)),
        ("confirm", "PeerMoved", (net.B, net.B)),
    ):
        box.rule = every(lost, "drop")
        client.move(net.B, os.O_NONBLOCK)
        net.s.expect(**{counter: ...})
        check(*addresses)
    box.rule = None
    client.move(net.A)
    check(net.A, net.A)


@case(BOTH)
def diag_time_wait(net):
    connection = net.connect()
    cookie = Identity(connection.client).look_up().cookie
    connection.client.move(net.B)
    name, identity = connection.client.name, Identity(connection.client)
    connection.client.sock.close()
    connection.server.receive_eof()
    connection.server.sock.close()
    until(lambda: names(net.m) == [("TIME-WAIT", name)], lambda: names(net.m))
    identity.look_up(cookie)


main()
