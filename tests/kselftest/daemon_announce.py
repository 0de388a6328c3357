#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""The addresses that migrated announces."""

from lib.check import equal, until
from lib.runner import BOTH, case, main
from lib.tools import Daemon, arrives, drop_source_rule, ip, knows
from lib.tunnel import Tunnel


@case(BOTH, end=("client", "server"))
def silent_loss_is_survived(net, end):
    """No address comes or goes, so the daemons have done their part beforehand."""
    old, new = (net.A, net.B) if end == "client" else (net.S, net.S2)
    net.shape()
    with Daemon(net.m), Daemon(net.s):
        connection = net.connect()
        knows(connection.server, net.B)
        knows(connection.client, net.S2)
        with connection.traffic() as traffic:
            net.block(f"{net.ip} saddr {old}", f"{net.ip} daddr {old}")
            until(lambda: connection.ends(end)[0].address == new, new)
            traffic.advance()
        arrives(connection, new, end)
        knows(connection.ends(end)[1], old)
        equal([host.counters()["MoveStarted"] for host in (net.m, net.s)], [0, 0])


@case(BOTH)
def list_follows_the_addresses(net):
    """As on a laptop, B's route is behind A's."""
    drop_source_rule(net)
    extra = [net.address("a", number) for number in (11, 12, 13, 14)]
    ip(
        net,
        "link add docker0 up type bridge",
        "link add v0 up master docker0 type veth peer name w0",
        "link set w0 up",
        net.assign("docker0", net.address("x", 7)),
        f"address add {'169.254.7.7/16' if net.version == 4 else 'fe80::7/64'} dev b",
    )
    with Daemon(net.m):
        connection = net.connect()
        knows(connection.server, net.B)
        ip(net, *(net.assign("a", address) for address in extra))
        knows(connection.server, net.B, *extra[:3])
        ip(
            net,
            f"{net.assign('a', extra[0])} preferred_lft 0",
            f"address del {extra[1]}/{net.length} dev a",
        )
        knows(connection.server, net.B, *extra[2:])
        net.r.ip("link set dev b down")
        knows(connection.server, *extra[2:])
        arrives(connection, net.A)


@case(6)
def neither_tentative_nor_hidden_addresses(net):
    net.m.sysctl("ipv6.conf.b.use_tempaddr", 2)
    ip(net, f"address change {net.B}/64 dev b mngtmpaddr")
    temporary = net.m.run("ip", "-br", "address", "show", "dev", "b", "temporary").split()[2]
    with Daemon(net.m):
        connection = net.connect()
        net.m.sysctl("ipv6.conf.a.accept_dad", 1)
        net.m.sysctl("ipv6.conf.a.dad_transmits", 999)
        sound = net.address("a", 8)
        ip(net, net.assign("a", net.address("a", 7)), f"{net.assign('a', sound)} nodad")
        knows(connection.server, temporary.removesuffix("/64"), sound)
        connection.exchange()


@case(BOTH)
def withdrawn_when_told_not_to(net):
    with Daemon(net.m, "") as daemon:
        connection = net.connect()
        rule = "[[rule]]\nport = 5000\n"
        for config in (
            "announce = false",
            "never = 'b'",
            f"{rule}announce = false",
            f"{rule}move = false",
        ):
            knows(connection.server, net.B)
            daemon.reload(config)
            knows(connection.server)
            daemon.reload(f"announce = false\n{rule}announce = true")
        knows(connection.server, net.B)
    with Daemon(net.m, "announce = false") as daemon:
        knows(connection.server)
        # From now on, the list is the application's.
        daemon.settle()
        connection.client.move(f"announce {net.X}")
        daemon.reload(f"{rule}announce = false")
        daemon.settle()
        knows(connection.server, net.X)
        connection.exchange()


@case(BOTH)
def tunnel_reveals_nothing_outside(net):
    with Daemon(net.m, "leave_tunnel = true") as daemon:
        outside = net.connect(lambda sock: sock.bind((net.B, 0)))
        knows(outside.server, net.A)
        tunnel = Tunnel(net)
        # From A it would now go into the tunnel, whose transport it may be.
        knows(outside.server)
        inside = net.connect()
        equal(inside.client.address, tunnel.inside)
        net.m.expect(KeyDerived=2)
        daemon.settle()
        equal(inside.client.status()["announced"], "none")
        ip(net, net.assign("corp", f"{tunnel.prefix}3"))
        knows(inside.server, f"{tunnel.prefix}3")
        knows(outside.server)
        inside.exchange()


@case(BOTH)
def peers_list_leads_out_of_no_tunnel(net):
    """Only S is routed through the tunnel, which stalls. The server has announced S2."""
    tunnel = Tunnel(net, net.S)
    net.r.filter("leaks", "prerouting", "iifname { a, b } meta l4proto tcp counter")
    with Daemon(net.m), Daemon(net.s):
        connection = net.connect()
        knows(connection.client, net.S2)
        net.block("iifname corp")
        connection.client.send(1000)
        until(lambda: net.m.counters()["ProbeSent"] > 2 or net.r.packets("leaks")[0], "probes")
        equal(net.r.packets("leaks"), [0])
        net.block()
        connection.server.receive(1000)
        arrives(connection, tunnel.inside)


@case()
def address_whose_port_is_taken(net):
    extra = net.address("a", 9)
    ip(net, net.assign("a", extra))
    one, _ = (net.connect(lambda s, a=a: s.bind((a, 40000))) for a in (net.A, net.B))
    with Daemon(net.m) as daemon:
        knows(one.server, extra)
        assert "cannot" not in daemon.log()


@case(alone=True)
def short_connections_wake_nothing(net):
    listener = net.listen()
    with Daemon(net.s) as daemon:

        def quiet():
            daemon.settle()
            before = daemon.wakeups()
            for _ in range(10):
                connection = net.connect(listener=listener, ready=False)
                connection.exchange(100)
                connection.client.abort()
            return daemon.wakeups() == before

        until(quiet, "ten connections without a wakeup")
        knows(net.connect(listener=listener).client, net.S2)


main()
