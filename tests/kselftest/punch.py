#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Hole punching: a server moves while its client is behind a NAT."""

import errno

from lib.check import equal, fails
from lib.middlebox import Middlebox, every, flip, once
from lib.network import PORT
from lib.runner import BOTH, case, main


def behind_nat(net, unsolicited="ignores"):
    net.shape()
    net.nat()
    if unsolicited == "ignores":
        net.r.filter("wall", "input", "meta l4proto tcp drop")


@case(BOTH, unsolicited=("ignores", "resets"))
def server_moves_behind_nat(net, unsolicited):
    """What the NAT does with the server's own SYN makes no difference."""
    behind_nat(net, unsolicited)
    connection = net.connect()
    client, server = connection.ends("client")
    if unsolicited == "resets":
        # A refused move does not wait long for a client that has yet to derive its key.
        net.m.expect(KeyDerived=1)
    with connection.traffic() as traffic:
        for address in (net.S2, net.S, net.S2):
            server.move(address)
            equal(server.sock.getsockname()[:2], (address, PORT))
            traffic.advance()
        net.lose(net.S)
        traffic.advance()
    equal(client.peer, net.S2)
    net.s.expect(MoveCompleted=3, InviteSent=...)
    net.m.expect(InviteReceived=..., Detoured=...)


@case(BOTH, kind=("invite", "request", "challenge", "response", "confirm"))
def segment_of_punch_is_lost(net, kind):
    behind_nat(net)
    connection = net.connect()
    Middlebox(net, rule := once(kind, "drop"))
    with connection.traffic() as traffic:
        connection.server.move(net.S2)
        traffic.advance()
    assert rule.done
    equal(connection.client.peer, net.S2)
    net.m.expect(Detoured=1)


@case(BOTH, lost=("invite", "request"))
def failed_punch_leaves_the_connection(net, lost):
    behind_nat(net)
    connection = net.connect()
    Middlebox(net, every(lost, "drop"))
    before = (connection.client.name, connection.server.name)
    with connection.traffic() as traffic:
        with fails(errno.ETIMEDOUT):
            connection.server.move(net.S2)
        traffic.advance()
    equal((connection.client.name, connection.server.name), before)


@case(BOTH)
def changed_invitation_is_refused(net):
    behind_nat(net, "resets")
    connection = net.connect()
    net.m.expect(KeyDerived=1)
    Middlebox(net, flip("invite", 17))
    with fails(errno.ECONNREFUSED):
        connection.server.move(net.S2)
    net.m.expect(RefusedInvite=..., DetourSent=0)
    connection.exchange()


main()
