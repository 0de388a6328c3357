#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""The redirection cache: with migrated, and with a host written from redirect.rst."""

import base64
import hmac
import os
import select
import signal
import socket
import struct

from lib.check import LIMIT, equal, until
from lib.host import Host
from lib.packet import ACK, MIGRATE, MSS, PERMIT, RST, SYN, Packet
from lib.runner import BOTH, case, main
from lib.tools import Daemon, arrives, contains, one_address_each, rejoin, run, scratch

PORT = 15160
REGISTER, CHALLENGE, REGISTERED, REFUSED, FORWARD = range(1, 6)
NO_COOKIE = bytes(24)


def cache_key(net):
    path = scratch() / "key"
    path.write_text(run(net.r, "migrate-redirect", "--new-key"))
    return path


class Cache(Daemon):
    """Serves link a. Its key may register A and the address after it."""

    def __init__(self, net, settings="", host=None):
        self.address, self.key = net.address("a", 9 if host else 1), cache_key(net)
        config = (
            f"listen = '{self.address}'\n{settings}\n[[host]]\nkey_file = '{self.key}'\n"
            f"addresses = '{net.A}/{31 if net.version == 4 else 127}'"
        )
        super().__init__(host or net.r, config, "migrate-redirect")

    def client(self, net, key=None):
        """migrated's settings for it."""
        return (
            f"[[redirect]]\nprefix = '{net.address('a', 0)}/{net.length}'\n"
            f"cache = '{self.address}'\nkey_file = '{key or self.key}'"
        )


def neighbour(net):
    """Makes link a a bridge, with another host on it."""
    host, gateway = Host("c"), net.address("a", 1)
    net.hosts.append(host)
    net.r.ip(
        f"address del {gateway}/{net.length} dev a",
        "link add lan up type bridge",
        "link set dev a master lan",
        f"link add c index 90 up master lan type veth peer name c index 91 netns {host.path}",
        net.assign("lan", gateway),
    )
    route = f"route add {net.anywhere} via {gateway}"
    host.ip("link set dev c up", net.assign("c", net.address("a", 9)), route)
    return host


@case(BOTH, on=("router", "neighbour"))
def both_move_and_the_cache_reunites(net, on):
    one_address_each(net)
    if on == "router":
        cache = Cache(net)
    else:
        cache = Cache(net, "interface = 'c'", neighbour(net))
        rule = f"{net.ip} saddr {net.B} masquerade fully-random"
        net.r.filter("nat", "postrouting", rule, kind="nat", priority=100)
    net.shape()
    with cache, Daemon(net.m, cache.client(net)) as client, Daemon(net.s):
        connection = net.connect()
        with connection.traffic() as traffic:
            net.lose(net.A)
            net.lose(net.S)
            rejoin(net, net.B)
            client.says(f"forwards its Migrate SYNs to {net.B}")
            # The router has to ask who has the address.
            net.r.ip(f"neighbour flush to {net.A} nud all")
            rejoin(net, net.S2)
            until(lambda: connection.client.peer == net.S2, "the client finds the server")
            traffic.advance()
        arrives(connection, net.S2, "server")
        equal(connection.client.address, net.B)
        net.m.expect(RequestForwarded=...)
        client.reports("ok", "last redirect")
        client.settle()
        assert cache.key.read_text().strip() not in cache.log() + client.log()


@case(BOTH)
def neighbour_gives_way(net):
    """The host comes back to its address while its entry lasts."""
    cache = Cache(net, "interface = 'c'\nlifetime = 60", neighbour(net))
    with cache:
        connection = net.connect()
        net.lose(net.A)
        Client(net, cache).register()
        mac = cache.host.run("ip", "-br", "link", "show", "dev", "c").split()[2]
        until(lambda: mac in net.r.run("ip", "neighbour", "show", net.A), "the cache's claim")
        net.m.sysctl("ipv6.conf.a.accept_dad", 1)
        net.regain(net.A)
        until(lambda: not net.m.run("ip", "-6", "address", "show", "tentative"), "detection ends")
        connection.exchange()
        cache.says("no longer answering for it")


@case()
def daemon_names_a_failure(net):
    with Cache(net) as cache, Daemon(net.m, cache.client(net, cache_key(net))) as client:
        connection = net.connect()
        net.block("tcp flags == syn")
        net.lose(net.A)
        cache.says("without a valid key")
        client.reports("note", "does not answer")
        assert "now at" not in cache.log()
        client.reload(cache.client(net))
        cache.says(f"{net.A}: now at {net.B}")
        net.block()
        arrives(connection, net.B)


def mapped(address):
    return socket.inet_pton(socket.AF_INET6, address if ":" in address else f"::ffff:{address}")


class Client:
    def __init__(self, net, cache, host=None, old=None):
        self.secret = base64.b64decode(cache.key.read_text())
        self.names = self.tag(b"identifier")[:8] + os.urandom(8) + mapped(old or net.A)
        self.sock = (host or net.m).socket(net.family, socket.SOCK_DGRAM)
        self.sock.bind(("" if host else net.B, 0))
        self.sock.connect((cache.address, PORT))
        self.sock.settimeout(LIMIT)

    def tag(self, data):
        return hmac.digest(self.secret, data, "sha256")[:16]

    def request(self, cookie):
        data = bytes([1, REGISTER]) + self.names + cookie
        return data + self.tag(data)

    def receive(self):
        data = self.sock.recv(999)
        equal((data[0], data[2:34], data[-16:]), (1, self.names, self.tag(data[:-16])))
        return data[1], data[34:-16]

    def ask(self, datagram):
        self.sock.send(datagram)
        return self.receive()

    def register(self, answer=REGISTERED):
        """Returns the datagram that did it."""
        kind, body = self.ask(self.request(NO_COOKIE))
        equal(kind, CHALLENGE)
        while kind == CHALLENGE:
            datagram = self.request(body)
            kind, body = self.ask(datagram)
        equal(kind, answer)
        return datagram if kind == REGISTERED else body

    def is_next(self, packet):
        header = bytes(packet)[-40:]
        equal(self.receive(), (FORWARD, mapped(packet.source) + header))


def request(net, number, **changes):
    fields = {"source": net.S, "destination": net.A, "flags": SYN, "options": {MIGRATE: bytes(17)}}
    return Packet(sport=5000, dport=40000, seq=number, ack=0, **fields | changes)


def is_forwarded(net, client, number):
    """Packets keep their order, so this also shows that nothing was forwarded before it."""
    packet = request(net, number)
    packet.send(net.s)
    client.is_next(packet)


@case(BOTH)
def only_migrate_syns_are_forwarded(net):
    with Cache(net, "lifetime = 60") as cache:
        net.lose(net.A)
        client = Client(net, cache)
        client.register()
        for changes in (
            {"options": {MSS: b"\5\0"}},
            {"options": {PERMIT: bytes(17)}},
            {"options": {MIGRATE: bytes(18)}},
            {"flags": SYN | ACK},
            {"flags": SYN | RST},
            {"flags": ACK},
            {"payload": b"data"},
            {"destination": net.address("a", 3)},
        ):
            request(net, 1, **changes).send(net.s)
        net.s.socket(net.family, socket.SOCK_DGRAM).sendto(bytes(request(net, 1)), (net.A, 40000))
        is_forwarded(net, client, 2)


@case()
def no_success_without_the_packets(net):
    spare = "link add spare up type veth peer name spare2"
    net.r.ip(spare)
    with Cache(net, "interface = 'spare'") as cache:
        net.r.ip("link del spare")
        client = Client(net, cache)
        _, cookie = client.ask(client.request(NO_COOKIE))
        client.sock.send(client.request(cookie))
        cache.says("cannot take its packets")
        net.r.ip(spare, "link set dev spare2 up")
        client.register()
        cache.says(f"{net.A}: now at {net.B}")


@case(BOTH)
def wrong_keys_and_replays_change_nothing(net):
    with Cache(net, "lifetime = 60\nmax_entries = 1") as cache:
        net.lose(net.A)
        first, second = Client(net, cache), Client(net, cache)
        copied = first.register()

        # From elsewhere, a copy draws only a challenge, which it takes the key to answer.
        stranger = Client(net, cache, net.stranger())
        stranger.names = first.names
        kind, cookie = stranger.ask(copied)
        equal(kind, CHALLENGE)
        stranger.sock.send(copied[:34] + cookie + copied[58:])
        cache.says("without a valid key")
        stranger.secret = bytes(32)
        for datagram in (stranger.request(cookie), b"", copied[:-1], copied * 9):
            stranger.sock.send(datagram)
        is_forwarded(net, first, 1)

        # From its own endpoint, it neither lengthens the entry nor undoes a newer one.
        times = [struct.unpack("!I", first.ask(copied)[1])[0] for _ in range(2)]
        assert 60_000 > times[0] >= times[1], times
        second.register()
        first.sock.send(copied)
        equal(first.ask(first.request(NO_COOKIE))[0], CHALLENGE)
        is_forwarded(net, second, 2)

        equal(Client(net, cache, old=net.address("a", 4)).register(REFUSED), b"\1")
        equal(Client(net, cache, old=net.address("a", 3)).register(REFUSED), b"\2")
        equal(cache.log().count("now at"), 2)


@case(BOTH)
def entries_expire(net):
    with Cache(net, "lifetime = 3") as cache:
        net.lose(net.A)
        client = Client(net, cache)
        copied = client.register()
        cache.says(f"{net.A}: expired")
        request(net, 1).send(net.s)
        equal(client.ask(copied)[0], CHALLENGE)
        until(lambda: len(net.r.read("packet").splitlines()) == 1, "the cache stops listening")
        request(net, 2).send(net.s)

        def in_time():
            client.register()
            request(net, 3).send(net.s)
            return select.select([client.sock], [], [], 10)[0]

        until(in_time, "a new entry forwards")
        client.is_next(request(net, 3))


@case()
def forwarding_is_limited(net):
    with Cache(net, "lifetime = 60\nrate = 2") as cache:
        net.lose(net.A)
        client = Client(net, cache)
        client.register()
        cache.stop()
        for number in range(40):
            request(net, number).send(net.s)
        cache.process.send_signal(signal.SIGCONT)
        for number in range(2):
            client.is_next(request(net, number))
        client.sock.send(client.request(NO_COOKIE))
        more = list(iter(lambda: client.receive()[0], CHALLENGE))
        assert len(more) < 10, more


@case()
def cache_configuration(net):
    directory = scratch()
    secret = cache_key(net).read_text().strip()
    (directory / "key").write_bytes(f"# laptop\r\n {secret} \r\n".encode("utf-8-sig"))
    (directory / "short").write_text(f"\n{secret[4:]}")
    listen, host = "listen = '192.0.2.1'\n", "[[host]]\nkey_file = 'key'\naddresses = '::/0'\n"
    with open(f"{os.environ['TCP_MIGRATE_SOURCE']}/tools/packaging/migrate-redirect.toml") as file:
        example = file.read().replace("/etc/migrate-redirect/laptop.key", "key")
    for config, status, message in (
        (example, 0, "lifetime: 10s"),
        (host, 1, "`listen` must give an address"),
        ("listen = '::'", 1, "line 1: listen: `::` is not one host's address"),
        (listen, 1, "there is no [[host]]"),
        (f"{listen}lifetime = 0.5", 1, "line 2: lifetime: `0.5` is not a whole number"),
        (f"{listen}[[host]]\nkey_file = 'key'", 1, "line 2: [[host]] needs"),
        (listen + host * 2, 1, "line 6: key_file: an earlier [[host]] has this key"),
        (listen + host.replace("'key", "'short"), 1, "/short: line 2: expected 32 bytes"),
    ):
        (directory / "conf").write_text(config)
        output = run(net.r, "migrate-redirect", "--check", "-c", directory / "conf", status=status)
        contains(output, message)
        assert secret[8:16] not in output, output
    (directory / "conf").write_text(f"interface = 'none'\n{listen}{host}")
    output = run(net.r, "migrate-redirect", "-c", directory / "conf", status=1)
    contains(output, "there is no Ethernet interface none")


main()
