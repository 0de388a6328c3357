#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Floods of SYNs that offer keys, and of Migrate SYNs that are wrong. $FLOOD is how many."""

import contextlib
import os
import threading
import time
from pathlib import Path

from lib.check import equal, until
from lib.flood import OFFER, Flood, request
from lib.memory import slab_bytes
from lib.middlebox import Middlebox, every
from lib.packet import MIGRATE
from lib.runner import BOTH, case, main

COUNT = int(os.environ.get("FLOOD") or 4000)
BATCH = 200
# The listener's 128 requests, and the 500 replies that the tun device queues. Keeping the
# smallest table entry for each of 4,000 SYNs would take more than is allowed after those.
QUEUES, GROWTH = 2 << 20, 128 << 10
POOL_SIZE, KEYS_PER_SECOND = 32, 20


def flood_during_a_move(net, connection, options):
    """Returns how many SYNs were sent."""
    flood, moved = Flood(net), threading.Event()
    before = slab_bytes()
    for _ in range(4):
        flood.send(options, BATCH)
    filled = slab_bytes()

    def send():
        goal = flood.sent + COUNT
        while flood.sent < goal or not moved.is_set():
            flood.send(options, BATCH)

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    connection.client.move(net.B)
    connection.exchange()
    moved.set()
    sender.join()
    equal(connection.server.peer, net.B)

    after = slab_bytes()
    print(f"{flood.sent} SYNs; slab bytes: {filled - before:+}, then {after - filled:+}")
    assert filled - before < QUEUES and after - filled < GROWTH
    return flood.sent


def connect(net):
    listener = net.listen()
    connection = net.connect(listener=listener)
    net.s.expect(KeyDerived=1)
    return connection


@case(BOTH, alone=True)
def flood_of_offers(net):
    connection = connect(net)
    started = time.monotonic()
    sent = flood_during_a_move(net, connection, OFFER)
    counted = net.s.counters()
    equal(counted["Answered"] + counted["FallbackNoKey"], sent + 1)
    equal(counted["KeyDerived"], 1)
    fresh = counted["Answered"] - counted["KeyShared"]
    assert fresh <= POOL_SIZE + 2 + KEYS_PER_SECOND * (time.monotonic() - started), counted


@case(BOTH, alone=True)
def flood_of_wrong_tokens(net):
    sent = flood_during_a_move(net, connect(net), request(b"no token"))
    net.s.expect(RefusedToken=sent, RequestDeferred=0, KeyDerived=1, Answered=1, PeerMoved=1)


@case(BOTH, alone=True)
def flood_of_wrong_hashes(net):
    """The token is that of the move which has to get through."""
    connection = connect(net)
    box = Middlebox(net, every("request", "drop"))
    connection.client.move(net.B, os.O_NONBLOCK)
    token = box.first("request").options[MIGRATE][1:9]
    until(lambda: connection.client.info().error, "the first move's failure")
    net.r.filter("middlebox", "forward")
    sent = flood_during_a_move(net, connection, request(token))
    counted = net.s.counters()
    equal(counted["RefusedHash"] + counted["RefusedToken"], sent)
    assert counted["RefusedHash"] >= 4 * BATCH, counted
    net.s.expect(KeyDerived=1, Answered=1, PeerMoved=1)


@contextlib.contextmanager
def workers_starved():
    """Confines the kernel's workers to one CPU, on which this thread outranks them."""
    cpumask = Path("/sys/devices/virtual/workqueue/cpumask")
    usual = cpumask.read_text()
    cpumask.write_text("1")
    os.sched_setaffinity(0, {0})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        cpumask.write_text(usual)


@case(BOTH, alone=True)
def flood_while_keys_are_underived(net):
    """Requests wait for the worker only up to a limit, and it derives each key once."""
    flood, listener, connections = Flood(net), net.listen(), []

    def overflows():
        packets = flood.packets(request(b"no token"), BATCH)
        with workers_starved():
            connections.append(net.connect(listener=listener))
            flood.write(packets)
        return net.s.counters()["RefusedBacklog"]

    dropped = until(overflows, "a full backlog")
    net.s.expect(RefusedToken=flood.sent - dropped, KeyDerived=len(connections))
    assert net.s.counters()["RequestDeferred"] >= 128
    connections[-1].client.move(net.B)
    connections[-1].exchange()


main()
