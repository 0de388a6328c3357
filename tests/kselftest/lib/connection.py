# SPDX-License-Identifier: GPL-2.0
"""The two ends of a connection, as an application and an administrator see them."""

import os
import socket
import struct
from types import SimpleNamespace

from . import abi
from .check import equal, until
from .traffic import Traffic, pattern, receive

TCP_STATES = """- ESTABLISHED SYN_SENT SYN_RECV FIN_WAIT1 FIN_WAIT2 TIME_WAIT CLOSE CLOSE_WAIT
    LAST_ACK LISTEN CLOSING""".split()


def endpoint(address, port, *_):
    address = address.removeprefix("::ffff:")
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def write_file(host, name, text, flags=0):
    fd = host.open(f"migrate/{name}", os.O_WRONLY | flags)
    try:
        text = text.encode() if isinstance(text, str) else text
        equal(os.write(fd, text), len(text))
    finally:
        os.close(fd)


def read_file(host, name):
    return dict(line.split(": ") for line in host.read(f"migrate/{name}").splitlines())


class End:
    def __init__(self, host, sock):
        self.host, self.sock = host, sock

    @property
    def name(self):
        return f"{endpoint(*self.sock.getsockname())}->{endpoint(*self.sock.getpeername())}"

    @property
    def address(self):
        return self.sock.getsockname()[0]

    @property
    def peer(self):
        return self.sock.getpeername()[0]

    def _use_file(self, action, *arguments):
        """A move that is under way may rename the file before it is opened."""
        while True:
            name = self.name
            try:
                return action(self.host, name, *arguments)
            except FileNotFoundError:
                if self.name == name:
                    raise

    def move(self, text, flags=0):
        self._use_file(write_file, text, flags)

    def announce(self, peer, *addresses):
        """Returns when `peer` has the list."""
        text = " ".join(addresses)
        self.move(f"announce {text}")
        until(lambda: peer.status()["peer_addresses"] == (text or "none"), f"the list '{text}'")

    def status(self):
        return self._use_file(read_file)

    def info(self):
        raw = self.sock.getsockopt(socket.IPPROTO_TCP, abi.INFO, 64)
        state, curve, cause, moves, handoff, error = struct.unpack("BBBxIIi", raw)
        return SimpleNamespace(
            state=abi.STATES[state],
            curve=curve,
            cause=abi.CAUSES[cause],
            moves=moves,
            handoff=handoff,
            error=error,
        )

    def tcp(self):
        """Some of struct tcp_info."""
        raw = self.sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104)
        state, _, _, _, backoff, options = raw[:6]
        words = struct.unpack_from("24I", raw, 8)
        return SimpleNamespace(
            state=TCP_STATES[state],
            backoff=backoff,
            options=options,
            mss=words[2],
            unacked=words[4],
            rtt=words[15],
            ssthresh=words[17],
            cwnd=words[18],
            retransmitted=words[23],
        )

    def await_state(self, state):
        until(lambda: self.info().state == state, lambda: f"{state}, not {self.info()}")

    def await_tcp(self, state):
        until(lambda: self.tcp().state == state, lambda: f"{state}, not {self.tcp().state}")

    def await_plain(self, cause):
        self.await_state("plain")
        equal(self.info().cause, cause)

    def await_error(self):
        """The errno that the connection dies with."""
        self.await_tcp("CLOSE")
        return self.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def send(self, size):
        self.sock.sendall(pattern(size))

    def receive(self, size):
        """Checks what `send` sent."""
        assert receive(self.sock, size) == pattern(size), "the bytes differ"

    def receive_eof(self):
        equal(receive(self.sock, 1), b"")

    def abort(self):
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.sock.close()


class Connection:
    def __init__(self, client, server):
        self.client, self.server = client, server

    def ends(self, first):
        """The end called `first`, and the other."""
        return (self.client, self.server) if first == "client" else (self.server, self.client)

    def await_state(self, state):
        self.client.await_state(state)
        self.server.await_state(state)

    def await_silence(self):
        """Waits until all that was sent has been acknowledged."""
        until(lambda: not self.client.tcp().unacked + self.server.tcp().unacked, "silence")

    def exchange(self, size=20_000):
        """Checks `size` bytes each way."""
        for sender, receiver in (self.ends("client"), self.ends("server")):
            sender.send(size)
            receiver.receive(size)

    def traffic(self, **options):
        return Traffic(self.client.sock, self.server.sock, **options)
