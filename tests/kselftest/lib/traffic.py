# SPDX-License-Identifier: GPL-2.0
"""Payloads whose every byte is checked."""

import random
import select
import socket
import threading
import time

from .check import LIMIT, equal

# A prime period, so that no likely slip of the stream lines up with it.
PERIOD = 250_007
CHUNK = 200_000
_BLOCK = random.Random(1).randbytes(PERIOD) * 2
_VIEW = memoryview(_BLOCK)
# A flow that has slowed down sends this many bytes, every so many seconds.
TRICKLE, TICK = 3000, 0.05
# Seconds between two rounds of the pump. Waking it for each packet costs more than the packet.
REST = 0.01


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
        # How far `sent` may go for now.
        self.allowed = offset

    def write(self):
        at, size = self.sent % PERIOD, min(CHUNK, self.allowed - self.sent)
        self.sent += self.sender.send(_VIEW[at : at + size], socket.MSG_DONTWAIT)

    def read(self):
        data, at = self.receiver.recv(CHUNK, socket.MSG_DONTWAIT), self.received % PERIOD
        assert data, "the stream ended early"
        assert _BLOCK.startswith(data, at), f"wrong bytes after {self.received}"
        self.received += len(data)


class Traffic:
    """Keeps data flowing while the `with` block runs, and then checks that all of it arrives.

    At most `backlog` bytes are on their way in each direction. At the start and after each
    `advance`, `burst` bytes flow at full speed. Then the flow slows to a trickle, because a
    case that waits ten seconds for a time-out would otherwise have to emulate 50 MB of traffic.
    """

    def __init__(self, client, server, up=True, down=True, backlog=200_000, burst=600_000):
        self.flows = [_Flow(client, server, 0)] * up + [_Flow(server, client, 77_777)] * down
        self.backlog, self.burst = backlog, burst
        self._writing, self._running, self._failure = True, True, None
        self._thread = threading.Thread(target=self._pump, daemon=True)
        # The pump sets the event once the condition that the case waits for holds.
        self._condition, self._reached = None, threading.Event()

    def __enter__(self):
        self._allow_burst()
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

    def _allow_burst(self):
        for flow in self.flows:
            flow.allowed = flow.sent + self.burst

    def _transfer(self):
        readers = {flow.receiver: flow.read for flow in self.flows}
        writers = {
            flow.sender: flow.write
            for flow in self.flows
            if self._writing and flow.sent < min(flow.allowed, flow.received + self.backlog)
        }
        readable, writable, _ = select.select(readers, writers, [], TICK)
        for action in [*map(writers.get, writable), *map(readers.get, readable)]:
            try:
                action()
            except BlockingIOError:
                pass

    def _pump(self):
        ticked = time.monotonic()
        try:
            while self._running:
                self._transfer()
                if time.monotonic() >= ticked + TICK:
                    ticked = time.monotonic()
                    for flow in self.flows:
                        flow.allowed = max(flow.allowed, flow.sent + TRICKLE)
                if self._condition and self._condition():
                    self._condition = None
                    self._reached.set()
                time.sleep(REST)
        except BaseException as failure:
            self._failure = failure
            self._reached.set()

    def _await(self, condition, what):
        self._reached.clear()
        self._condition = condition
        reached = self._failure or self._reached.wait(LIMIT)
        if self._failure:
            raise self._failure
        assert reached, f"never happened: {what}: {[(f.sent, f.received) for f in self.flows]}"

    def advance(self):
        """Waits until bytes that are yet to be written have arrived, in each direction."""
        marks = [flow.sent + 10_000 for flow in self.flows]
        self._allow_burst()
        self._await(
            lambda: all(f.received > m for f, m in zip(self.flows, marks, strict=True)), "progress"
        )
        self._allow_burst()
