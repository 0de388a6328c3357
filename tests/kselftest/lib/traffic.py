# SPDX-License-Identifier: GPL-2.0
"""Payloads whose every byte is checked."""

import random
import select
import socket
import threading

from .check import LIMIT, equal, until

# A prime period, so that no likely slip of the stream lines up with it.
PERIOD = 250_007
CHUNK = 65_536
_BLOCK = random.Random(1).randbytes(PERIOD) * 2


def pattern(size):
    return (_BLOCK * (size // len(_BLOCK) + 1))[:size] if size > PERIOD else _BLOCK[:size]


def receive(sock, size):
    """`size` bytes, or fewer at the end of the stream."""
    parts = []
    while size:
        assert select.select([sock], [], [], LIMIT)[0], f"{size} bytes never came"
        parts.append(sock.recv(size))
        size = size - len(parts[-1]) if parts[-1] else 0
    return b"".join(parts)


class _Flow:
    def __init__(self, sender, receiver, offset):
        self.sender, self.receiver = sender, receiver
        self.sent = self.received = offset

    def write(self):
        at = self.sent % PERIOD
        self.sent += self.sender.send(_BLOCK[at : at + CHUNK], socket.MSG_DONTWAIT)

    def read(self):
        data, at = self.receiver.recv(CHUNK, socket.MSG_DONTWAIT), self.received % PERIOD
        assert data, "the stream ended early"
        assert data == _BLOCK[at : at + len(data)], f"wrong bytes after {self.received}"
        self.received += len(data)


class Traffic:
    """Keeps data flowing while the `with` block runs, and then checks that all of it arrives."""

    def __init__(self, client, server, up=True, down=True, backlog=200_000):
        self.flows = [_Flow(client, server, 0)] * up + [_Flow(server, client, 77_777)] * down
        self.backlog = backlog
        self._writing, self._running, self._failure = True, True, None
        self._thread = threading.Thread(target=self._pump, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.advance()
        return self

    def __exit__(self, failure, *_):
        self._writing = False
        try:
            if not failure:
                self._await(lambda: all(f.received == f.sent for f in self.flows), "the last bytes")
        finally:
            self._running = False
            self._thread.join()
        if not failure:
            equal(self._failure, None)

    def _pump(self):
        try:
            while self._running:
                readers = {flow.receiver: flow for flow in self.flows}
                eager = (
                    f for f in self.flows if self._writing and f.sent - f.received < self.backlog
                )
                writers = {flow.sender: flow for flow in eager}
                readable, writable, _ = select.select(readers, writers, [], 0.05)
                for sock in writable:
                    try:
                        writers[sock].write()
                    except BlockingIOError:
                        pass
                for sock in readable:
                    try:
                        readers[sock].read()
                    except BlockingIOError:
                        pass
        except BaseException as failure:
            self._failure = failure

    def _await(self, condition, what):
        until(
            lambda: self._failure or condition(),
            lambda: f"{what}: {[(f.sent, f.received) for f in self.flows]}",
        )
        if self._failure:
            raise self._failure

    def advance(self):
        """Waits until bytes that are yet to be written have arrived, in each direction."""
        marks = [flow.sent + 10_000 for flow in self.flows]
        self._await(
            lambda: all(f.received > m for f, m in zip(self.flows, marks, strict=True)), "progress"
        )
