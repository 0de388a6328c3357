#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Finding a peer that has moved: by migrated from its name, and by hand."""

import os
import subprocess

from lib.bind import NAME, Bind
from lib.check import equal, until
from lib.network import PORT
from lib.runner import BOTH, case, main
from lib.tools import Daemon, arrives, contains, ctl, ctl_json, knows, one_address_each, rejoin, run


def seeker(net, bind, **environment):
    rule = f"[[rule]]\npeer = '{net.S}'\npeer_name = '{NAME}'"
    return Daemon(net.m, rule, wrapper=bind.resolving(), **environment)


@case(BOTH)
def both_move_and_dns_reunites(net):
    """The first lookup is stale, since the server's update is held up."""
    bind = Bind(net, apart=True).start()
    one_address_each(net)
    net.shape()
    with Daemon(net.s, bind.config()) as server, seeker(net, bind) as client:
        bind.published(server, net.S)
        connection = net.connect()
        with connection.traffic() as traffic:
            lost = (f"{net.ip} daddr {old} tcp flags == syn" for old in (net.A, net.S))
            net.block(*lost, "iifname s udp dport 53")
            net.r.filter("lookups", "forward", "oifname b udp sport 53 counter")
            net.lose(net.A)
            net.lose(net.S)
            rejoin(net, net.B)
            rejoin(net, net.S2)
            until(lambda: all(net.r.packets("block") + net.r.packets("lookups")), "all is lost")
            equal((connection.client.peer, connection.server.peer), (net.S, net.A))
            net.block()
            client.says(f"{NAME} is now {net.S2}")
            traffic.advance()
        arrives(connection, net.B)
        arrives(connection, net.S2, "server")
        client.settle()
        server.settle()


@case(BOTH)
def waiting_client_looks_the_server_up(net):
    """A NAT keeps the server's request out, and the router resets what goes to its old address."""
    bind = Bind(net, apart=True).start()
    one_address_each(net)
    net.nat()
    with Daemon(net.s, bind.config()) as server, seeker(net, bind) as client:
        connection = net.connect()
        net.lose(net.S)
        net.r.ip(net.assign("s", net.S))
        connection.client.send(1000)
        net.m.expect(WaitReset=...)
        rejoin(net, net.S2)
        bind.published(server, net.S2)
        connection.server.receive(1000)
        arrives(connection, net.S2, "server")
        client.says(f"{NAME} is now {net.S2}")


@case()
def silent_name_server_holds_no_move_up(net):
    bind = Bind(net, apart=True)
    net.block("udp dport 53", f"ip daddr {net.S} ip saddr {net.B}")
    with seeker(net, bind, RES_OPTIONS="timeout:30 attempts:5") as client:
        connection = net.connect()
        net.lose(net.A)
        until(lambda: net.r.packets("block")[0], "a lookup")
        net.regain(net.A)
        client.says(f"moved to {net.A}")
        arrives(connection, net.A)


def both_lost(net):
    """A connection whose server is trying to move to S2, and whose client has only B."""
    connection = net.connect()
    connection.exchange()
    net.lose(net.A)
    net.lose(net.S)
    connection.server.move(net.S2, os.O_NONBLOCK)
    return connection


@case(BOTH, by=("address", "name"))
def ctl_points(net, by):
    connection = both_lost(net)
    if by == "address":
        [result] = ctl_json(net.m, "point", f" [{net.S2}]", "--all")
        equal((result["address"], result["peer"], result["error"]), (net.B, net.S2, None))
    else:
        hosts = f"echo {net.S2} server >/run/hosts-$$ && mount --bind /run/hosts-$$ /etc/hosts"
        script = f"{hosts} && exec migratectl point server --from b --port {PORT}"
        output = run(net.m, "unshare", "-m", "--propagation=unchanged", "sh", "-c", script)
        contains(output, f"reached {net.S2} from {net.B}")
    arrives(connection, net.B)
    arrives(connection, net.S2, "server")


@case(BOTH)
def ctl_shows_addresses(net):
    connection = net.connect()
    name = connection.client.name
    contains(ctl(net.m, "show"), name, "  announced: none\n", "  peer addresses: none\n")
    contains(ctl(net.m, "doctor", name), "has announced no other address", "peer_name")
    contains(ctl(net.m, "point", net.S2, name, status=1), "does not take it at that address")
    contains(ctl(net.m, "doctor", name), "migratectl point")

    connection.client.announce(connection.server, net.B)
    connection.server.announce(connection.client, net.S2, net.X)
    [entry] = ctl_json(net.m)
    equal((entry["announced"], entry["peer_addresses"]), ([net.B], [net.S2, net.X]))
    both = f"{net.S2}, {net.X}"
    contains(ctl(net.m), f"peer also at {both}")
    contains(ctl(net.m, "show", name), f"  announced: {net.B}\n", f"  peer addresses: {both}\n")
    contains(ctl(net.m, "doctor", name), f"it has announced {net.B}", f"is also at {both}")
    contains(ctl(net.m, "point", net.S2, name), f"reached {net.S2} from {net.A}")
    arrives(connection, net.S2, "server")


@case()
def ctl_refuses_bad_peers(net):
    name = net.connect().client.name
    for arguments, status, message in (
        ((net.S2,), 2, "--all"),
        (("203.0.113", name), 2, "expected an address"),
        (("203.0.113.03", name), 2, "expected an address"),
        ((f"{net.S2}:5000", name), 2, "without a port"),
        (("2001:db8::1", name), 1, "the other family"),
        (("224.0.0.1", name), 1, "not unicast"),
        ((net.S2, "--from", "c", name), 1, "neither an address nor an interface"),
    ):
        contains(ctl(net.m, "point", *arguments, status=status), message)
    net.m.expect(MoveStarted=0)


@case(BOTH)
def library_announces_and_points(net):
    listener = net.listen()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    client = net.m.start("migrate-client", net.S, str(PORT), **pipes)
    server = net.accept(listener)
    contains(client.stdout.readline(), "connected")

    def ask(command):
        print(command, file=client.stdin)
        return client.stdout.readline()

    contains(ask("announce" + f" {net.B}" * 5), "no more than four")
    ask(f"announce {net.B} {net.X}")
    knows(server, net.B, net.X)
    server.move(f"announce {net.S2}")
    net.s.expect(ListDelivered=1)
    contains(ask("addresses"), f"announced: [{net.B}, {net.X}], peer: [{net.S2}]")
    contains(ask(f"point {net.S2}"), "established moves=1")
    equal(server.address, net.S2)


main()
