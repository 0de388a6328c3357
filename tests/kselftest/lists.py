#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Address lists: telling the peer, and falling back on them."""

import errno
import os
import select
import time

from lib.check import LIMIT, equal, fails, until
from lib.middlebox import Middlebox, every, flip, once
from lib.runner import BOTH, case, main

ROLES = ("client", "server")


@case(BOTH, side=ROLES)
def new_list_replaces_the_old(net, side):
    connection = net.connect()
    end, peer = connection.ends(side)
    with connection.traffic():
        for numbers in ((10, 11, 12, 13), (12, 14), ()):
            addresses = [net.address("x", number) for number in numbers]
            end.announce(peer, *addresses)
            equal(end.status()["announced"], " ".join(addresses) or "none")
    equal(end.status()["peer_addresses"], "none")
    end.host.expect(ListDelivered=3)
    peer.host.expect(ListReceived=3)


@case(BOTH, kind=("list", "listed"), fate=("drop", "double", "hold"))
def segment_of_list(net, kind, fate):
    """A held segment arrives after a newer list."""
    box = Middlebox(net, rule := once(kind, fate, skip=1))
    connection = net.connect()
    server, client = connection.ends("server")
    server.announce(client, net.X, net.S2)
    net.s.expect(ListDelivered=1)
    server.announce(client, net.S2)
    if fate == "hold":
        box.release()
    connection.exchange()
    assert rule.done
    equal(client.status()["peer_addresses"], net.S2)
    net.s.expect(ListDelivered=2)
    net.m.expect(ListReceived=2)


@case(BOTH)
def changed_list_is_refused(net):
    box = Middlebox(net, flip("list", 17))
    connection = net.connect()
    connection.server.move(f"announce {net.S2}")
    net.m.expect(RefusedList=..., ListReceived=0)
    box.rule = None
    until(lambda: connection.client.status()["peer_addresses"] == net.S2, "the true list")
    connection.exchange()


@case(BOTH)
def bad_list_leaves_the_old_one(net):
    connection = net.connect()
    client, server = connection.ends("client")
    client.announce(server, net.B)
    local, other = ("169.254.0.7", "2001:db8::1") if net.version == 4 else ("fe80::1", "192.0.2.9")
    for text, number in (
        (" ".join(net.address("x", n) for n in range(1, 6)), errno.E2BIG),
        (f"{net.X} example.org", errno.EINVAL),
        (f"{net.X} {local}", errno.EINVAL),
        (f"{net.X} {other}", errno.EAFNOSUPPORT),
    ):
        with fails(number):
            client.move(f"announce {text}")
    equal((client.status()["announced"], server.status()["peer_addresses"]), (net.B, net.B))


@case(BOTH, lost=(*ROLES, "both"), flow=("up", "down", "duplex"))
def interface_lost(net, lost, flow):
    """No new address appears, and nobody asks for a move."""
    net.shape()
    connection = net.connect()
    client, server = connection.ends("client")
    client.announce(server, net.B)
    server.announce(client, net.S2)
    with connection.traffic(up=flow != "down", down=flow != "up") as traffic:
        if lost != "server":
            net.lose(net.A)
        if lost != "client":
            net.lose(net.S)
        traffic.advance()
    connection.exchange()
    equal((client.address, client.peer), (server.peer, server.address))
    assert lost == "server" or client.address == net.B
    assert lost == "client" or server.address == net.S2
    for host in (net.m, net.s):
        host.expect(MoveStarted=0)


@case(BOTH, flow=("up", "down"))
def server_interface_lost_behind_nat(net, flow):
    """Only the client can open the new path, even when it has nothing to send."""
    net.shape()
    net.nat()
    connection = net.connect()
    connection.server.announce(connection.client, net.S2)
    with connection.traffic(up=flow == "up", down=flow == "down") as traffic:
        net.lose(net.S)
        traffic.advance()
    connection.exchange()
    equal(connection.client.peer, net.S2)
    net.m.expect(Detoured=1)
    net.s.expect(Adopted=1)


@case(BOTH)
def move_finds_the_peer_by_its_list(net):
    connection = net.connect()
    connection.server.announce(connection.client, net.S2)
    net.lose(net.S)
    net.lose(net.A)
    connection.client.move(net.B)
    connection.exchange()
    equal((connection.server.address, connection.server.peer), (net.S2, net.B))


@case(BOTH)
def third_party_gets_few_segments(net):
    """The server announces a stranger's address. The stranger listens, so each try is answered at
    once, but it gets few of them and never a connection.
    """
    x = net.stranger()
    listener = net.listen(host=x)
    box = Middlebox(net, matches=[f"{net.ip} daddr {net.X} meta l4proto tcp"])
    connection = net.connect()
    connection.server.announce(connection.client, net.X)
    started = time.monotonic()
    net.block(f"{net.ip} daddr {net.S}")
    connection.client.send(1000)
    net.m.expect(DetourSent=1)
    # Each of these starts a search anew.
    while not net.m.counters()["DetourLimited"]:
        assert time.monotonic() < started + 3 * LIMIT
        connection.client.move(net.A, os.O_NONBLOCK)
        time.sleep(0.4)
    assert 12 <= net.m.counters()["DetourSent"] <= 12 + (time.monotonic() - started) / 8
    net.block()
    connection.client.move(net.A)
    connection.server.receive(1000)
    equal(connection.client.peer, net.S)
    equal({packet.kind for packet in box.seen} - {"rst"}, {"request"})
    equal(select.select([listener], [], [], 0)[0], [])


@case(BOTH)
def peer_comes_only_to_a_named_address(net):
    connection = net.connect()
    client, server = connection.ends("client")
    before = client.name
    with fails(errno.ECONNREFUSED):
        client.move(f"peer {net.S2}")
    connection.exchange()
    equal(client.name, before)

    server.announce(client, net.S2)
    with connection.traffic() as traffic:
        client.move(f"peer {net.S2} from {net.B}")
        traffic.advance()
    equal((server.address, server.peer), (net.S2, net.B))
    equal((client.info().moves, server.info().moves), (1, 1))


@case()
def stripped_list_changes_nothing(net):
    Middlebox(net, every("list", "drop"))
    connection = net.connect()
    connection.client.move(f"announce {net.B}")
    net.m.expect(ListSent=..., ListDelivered=0)
    with connection.traffic() as traffic:
        connection.client.move(net.B)
        traffic.advance()
    equal(connection.server.status()["peer_addresses"], "none")


@case()
def directory_tells_of_long_lived_and_moved_connections(net):
    fd = net.m.open("migrate")
    poller = select.poll()
    poller.register(fd, select.POLLPRI)

    def expect_news():
        assert poller.poll(LIMIT * 1000)
        os.lseek(fd, 0, os.SEEK_SET)
        os.listdir(fd)
        equal(poller.poll(0), [])

    expect_news()
    connection = net.connect()
    net.m.expect(KeyDerived=1)
    expect_news()
    connection.exchange()
    equal(poller.poll(0), [])
    connection.client.move(net.B)
    expect_news()


main()
