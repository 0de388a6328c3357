#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Searches all of a VM's memory for the keys of connections that have closed.

Outside the VM, this starts the VM on itself. Inside, it plays a client that never computes the
shared key, so that every copy is the kernel's. Open connections show that the search finds keys.

Copies on stacks are counted, but fail nothing: the compiler makes them, and later calls overwrite
them.
"""

import mmap
import os
import signal
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "kselftest"))

from lib.network import PORT, Network  # noqa: E402
from lib.packet import MIGRATE, PERMIT, RST, SYN  # noqa: E402
from lib.peer import Peer, Wire  # noqa: E402

CURVE = ec.SECP256R1()
CLIENT = ec.derive_private_key(0x5EC2E7, CURVE)
IN_USE = ("shared key, open", "private key, half-open")
# How far from its public key a private one is looked for.
NEAR = 128
VMALLOC = 0xFFFFC90000000000


def x_of(private):
    return private.public_key().public_numbers().x.to_bytes(32)


class Client(Peer):
    """Collects the server's public key, and makes no use of it."""

    def __init__(self, net, wire, port):
        super().__init__(net, 2, wire, port)
        del self._secret
        self.public, self.theirs = x_of(CLIENT), b""

    def receive(self, *kinds, **keywords):
        packet = super().receive(*kinds, **keywords)
        if packet.kind in ("answer", "key"):
            self.theirs += packet.options[PERMIT][1 if packet.kind == "answer" else 3 :]
        return packet


def use_key(net, listener, client):
    """The server makes a request, and answers it when it comes back."""
    client.connect()
    server = net.accept(listener)
    server.move(net.S, os.O_NONBLOCK)
    request = client.wire.receive(lambda p: p.kind == "request" and p.dport == client.port)
    client.send(SYN, {MIGRATE: request.options[MIGRATE]}, seq=request.seq)
    client.receive("challenge")
    return server


def inside():
    net = Network(4)
    listener, wire = net.listen(), Wire(net, net.m)
    names = ("open", "half-open", "reset-half-open", "closed-idle", "closed")
    clients = {name: Client(net, wire, PORT + number) for number, name in enumerate(names, 1)}
    use_key(net, listener, clients["open"])
    clients["closed-idle"].connect()
    net.s.expect(KeyDerived=2)
    net.accept(listener).abort()
    clients["half-open"].offer()
    clients["reset-half-open"].offer()
    clients["reset-half-open"].send(RST)
    use_key(net, listener, clients["closed"]).abort()
    for name, client in clients.items():
        print("key", name, client.theirs.hex(), flush=True)
    # The sockets stay open until the power goes.
    if os.fork() == 0:
        signal.pause()
    os._exit(0)


class Memory:
    def __init__(self, file):
        self.bytes = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
        self.used, at = [], 0
        try:
            while True:
                start = os.lseek(file.fileno(), at, os.SEEK_DATA)
                self.used.append((start, at := os.lseek(file.fileno(), start, os.SEEK_HOLE)))
        except OSError:
            pass

    def find(self, wanted):
        for at, end in self.used:
            while (at := self.bytes.find(wanted, at, end) + 1) > 0:
                yield at - 1

    def copies(self, key):
        """As bytes, as a number, as SHA-1's words and as HMAC's two padded keys."""
        words = b"".join(key[at : at + 4][::-1] for at in range(0, 32, 4))
        forms = (key, key[::-1], words, *(bytes(b ^ pad for b in key) for pad in (0x36, 0x5C)))
        return [at for form in forms for at in self.find(form)]

    def is_stack(self, at):
        """Stacks are in the vmalloc area, and their frames point to one another."""
        page = at - at % mmap.PAGESIZE
        words = struct.iter_unpack("Q", self.bytes[page : page + mmap.PAGESIZE])
        return sum(word >> 40 == VMALLOC >> 40 for (word,) in words) >= 3

    def private_key(self, public):
        for at in self.find(public[:9]):
            for start in range(at - NEAR, at + NEAR):
                candidate = self.bytes[start : start + 32]
                if len(set(candidate)) > 20 and candidate[:4] != b"\xff" * 4:
                    private = ec.derive_private_key(int.from_bytes(candidate), CURVE)
                    if x_of(private).startswith(public):
                        return candidate


def outside():
    with tempfile.NamedTemporaryFile() as file:
        command = [HERE / "run.sh", __file__]
        environment = os.environ | {"MEMORY": file.name}
        run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
        assert run.returncode == 0, run.stdout
        memory, found = Memory(file), {}
        for _, name, text in map(str.split, run.stdout.splitlines()):
            public = bytes.fromhex(text)
            private = memory.private_key(public)
            found[f"private key, {name}"] = memory.copies(private) if private else []
            if len(public) == 32:
                point = ec.EllipticCurvePublicKey.from_encoded_point(CURVE, b"\2" + public)
                found[f"shared key, {name}"] = memory.copies(CLIENT.exchange(ec.ECDH(), point))

    wrong = 0
    for what, places in found.items():
        kept = [at for at in places if not memory.is_stack(at)]
        right = bool(kept) == (what in IN_USE)
        wrong += not right
        stacks = len(places) - len(kept)
        print(f"{'ok' if right else 'not ok'} - {what}: {len(kept)} copies, {stacks} on stacks")
    sys.exit(wrong)


inside() if "TCP_MIGRATE_KO" in os.environ else outside()
