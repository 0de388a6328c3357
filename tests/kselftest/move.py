#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""The move itself, between two hosts that both have the module."""

import errno
import os
import socket

from lib.check import equal, fails, until
from lib.connection import write_file
from lib.middlebox import Middlebox, every, once
from lib.packet import ACK, MIGRATE, MSS, SACK_OK, SYN, TIMESTAMPS, WSCALE
from lib.runner import BOTH, case, main

ROLES = ("client", "server")


def addresses(net, mover):
    return (net.A, net.B) if mover == "client" else (net.S, net.S2)


@case(BOTH, mover=ROLES, curve=(0, 1, 2))
def address_lost(net, mover, curve):
    net.use_curve(curve)
    net.shape()
    connection = net.connect()
    (end, peer), (old, new) = connection.ends(mover), addresses(net, mover)
    with connection.traffic() as traffic:
        net.lose(old)
        end.move(new)
        traffic.advance()
    equal((end.address, peer.peer), (new, new))
    equal((end.info().moves, peer.info().moves, end.info().curve), (1, 1, curve))
    end.host.expect(MoveStarted=1, MoveCompleted=1, RequestSent=..., ResponseSent=...)
    peer.host.expect(PeerMoved=1, ChallengeSent=...)


@case(BOTH)
def nothing_leaves_from_a_lost_address(net):
    """The other link has a route, but it must not be used: it may lead around a VPN."""
    connection = net.connect()
    net.lose(net.A)
    net.block(f"{net.ip} saddr {net.A}")
    connection.client.send(1000)
    net.m.expect(ProbeSent=..., SendFailed=...)
    equal(net.r.packets("block"), [0])
    connection.client.move(net.B)
    connection.server.receive(1000)


@case(BOTH)
def handshake_on_the_wire(net):
    box = Middlebox(net)
    connection = net.connect()
    connection.client.send(1000)
    connection.server.receive(1000)
    # These 500 bytes are lost, so the peer's rcv_nxt is not S + 1.
    net.block(f"{net.ip} saddr {net.A}")
    connection.client.send(500)
    connection.client.move(net.B)
    connection.server.receive(500)

    offer, answer = box.first("offer"), box.first("answer")
    request = next(packet for packet in box.all("request") if packet.source == net.B)
    challenge = next(packet for packet in box.all("challenge") if packet.destination == net.B)
    equal((request.flags, request.seq), (SYN, (offer.seq + 1500) % 2**32))
    equal((challenge.flags, challenge.seq), (SYN | ACK, answer.seq))
    equal(challenge.ack, (request.seq + 1) % 2**32)
    equal(len(request.options[MIGRATE]) + 2, 19)
    for first, again in ((offer, request), (answer, challenge)):
        equal(set(again.options), {MSS, SACK_OK, TIMESTAMPS, WSCALE, MIGRATE})
        equal([again.options[k] for k in (MSS, WSCALE)], [first.options[k] for k in (MSS, WSCALE)])


@case(BOTH, kind=("request", "challenge", "response", "confirm"), fate=("drop", "double", "hold"))
def segment_of_move(net, kind, fate):
    """One segment of the move is lost, doubled, or held until the move has ended."""
    net.shape()
    box = Middlebox(net, rule := once(kind, fate))
    connection = net.connect()
    with connection.traffic() as traffic:
        connection.client.move(net.B)
        if fate == "hold":
            box.release()
        traffic.advance()
    assert rule.done
    equal(connection.server.peer, net.B)
    net.m.expect(MoveCompleted=1, WaitReset=0)
    net.s.expect(PeerMoved=1, WaitReset=0)


@case()
def data_is_no_acknowledgement(net):
    """The peer has rebound and its data arrives, but the move lasts until it is confirmed."""
    box = Middlebox(net, every("confirm", "drop"))
    connection = net.connect()
    connection.client.move(net.B, os.O_NONBLOCK)
    net.s.expect(PeerMoved=1)
    connection.exchange()
    equal((connection.client.info().state, connection.client.info().moves), ("moving", 0))
    box.rule = None
    net.m.expect(MoveCompleted=1)
    net.s.expect(ResponseDuplicate=...)


@case()
def responses_that_need_a_new_handshake(net):
    """Responses are dropped until the mover starts a second handshake, as by a NAT that missed the
    first.
    """

    def rule(packet):
        if (
            packet.kind == "response"
            and len({p.options[MIGRATE][0] for p in box.all("request")}) < 2
        ):
            return "drop"

    box = Middlebox(net, rule)
    connection = net.connect()
    connection.client.move(net.B)
    connection.exchange()
    net.s.expect(PeerMoved=1)


@case()
def lost_confirmation_keeps_the_keys_in_step(net):
    box = Middlebox(net, every("confirm", "drop"))
    connection = net.connect()
    for count, address in enumerate((net.B, net.A, net.B), 1):
        connection.client.move(address, os.O_NONBLOCK)
        net.s.expect(PeerMoved=count)
    box.rule = None
    connection.client.move(net.A)
    connection.exchange()
    net.m.expect(FailedSuperseded=3, MoveCompleted=1)


@case(mover=ROLES)
def token_changes_with_each_move(net, mover):
    box = Middlebox(net)
    connection = net.connect()
    old, new = addresses(net, mover)
    for address in (new, old, new):
        connection.ends(mover)[0].move(address)
    tokens = {request.options[MIGRATE][:9] for request in box.all("request")}
    equal((len(tokens), len({token[1:] for token in tokens})), (3, 3))


@case()
def many_unanswered_requests(net):
    """A move still works after more unanswered requests than the request number can count."""
    connection = net.connect()
    connection.client.move(net.A)
    net.block("tcp flags syn")
    for _ in range(300):
        connection.client.move(net.B, os.O_NONBLOCK)
    net.block()
    connection.client.move(net.B)
    connection.exchange()
    equal(connection.server.peer, net.B)


@case(BOTH)
def both_ends_in_turn(net):
    net.shape()
    connection = net.connect()
    with connection.traffic() as traffic:
        for client, server in ((net.B, net.S2), (net.A, net.S), (net.B, net.S2)):
            connection.client.move(client)
            connection.server.move(server)
            traffic.advance()
            equal((connection.server.peer, connection.client.peer), (client, server))
    equal(connection.client.info().moves, 6)


@case(curve=(1, 2))
def move_before_the_key_is_derived(net, curve):
    """A request that comes before either end has derived the shared key is not refused."""
    net.use_curve(curve)
    listener = net.listen()

    def caught_early():
        connection = net.connect(listener=listener, ready=False)
        connection.client.move(net.B)
        connection.exchange()
        return net.s.counters()["RequestDeferred"]

    until(caught_early, "a request that came before its key")
    net.s.expect(RefusedToken=0)
    equal(net.s.counters("Tcp")["OutRsts"], 0)


@case(BOTH)
def fresh_path_state(net):
    """A fast path with large packets, then a slow one with small ones."""
    for host, link in ((net.m, "a"), (net.r, "a"), (net.r, "s"), (net.s, "s")):
        host.ip(f"link set dev {link} mtu 9000")
    net.shape("b", "delay 300ms")
    connection = net.connect()
    with connection.traffic(backlog=2_000_000) as traffic:
        until(lambda: traffic.advance() or connection.server.tcp().cwnd > 12, "a grown window")
    assert connection.server.tcp().mss > 8000

    connection.await_silence()
    connection.client.move(net.B)
    for end in (connection.client, connection.server):
        tcp = end.tcp()
        equal((tcp.cwnd, tcp.ssthresh), (10, 0x7FFFFFFF))
        equal(tcp.mss, 1448 if net.version == 4 else 1428)
        assert tcp.rtt >= 290_000, tcp

    connection.client.move(net.A)
    assert connection.server.tcp().mss > 8000
    connection.exchange()


@case(sender=ROLES)
def retransmits_at_once(net, sender):
    """The data comes with no further time-out, however far the timer had backed off."""
    connection = net.connect()
    end, peer = connection.ends(sender)
    net.block(f"{net.ip} saddr {net.A}", f"{net.ip} daddr {net.A}")
    end.send(5000)
    until(lambda: end.tcp().backoff >= 5, "backoff")
    timeouts = end.host.counters("TcpExt")["TCPTimeouts"]
    connection.client.move(net.B)
    peer.receive(5000)
    equal((end.tcp().backoff, end.host.counters("TcpExt")["TCPTimeouts"]), (0, timeouts))


@case(BOTH, mover=ROLES, closer=ROLES)
def half_closed(net, mover, closer):
    """One end is in FIN_WAIT2 and the other in CLOSE_WAIT. The rest of the data arrives."""
    connection = net.connect()
    first, second = connection.ends(closer)
    first.sock.shutdown(socket.SHUT_WR)
    first.await_tcp("FIN_WAIT2")
    old, new = addresses(net, mover)
    net.lose(old)
    second.send(10_000)
    connection.ends(mover)[0].move(new)
    second.receive_eof()
    second.sock.close()
    first.receive(10_000)
    first.receive_eof()
    first.await_tcp("CLOSE")
    until(lambda: not net.m.files() + net.s.files(), "both ends closing")


@case(BOTH, state=("FIN_WAIT1", "LAST_ACK", "CLOSING"))
def fin_unacknowledged(net, state):
    connection = net.connect()
    client, server = connection.client, connection.server
    if state == "LAST_ACK":
        server.sock.shutdown(socket.SHUT_WR)
        client.await_tcp("CLOSE_WAIT")
    net.block(f"{net.ip} saddr {net.A}")
    client.send(10_000)
    client.sock.shutdown(socket.SHUT_WR)
    if state == "CLOSING":
        server.sock.shutdown(socket.SHUT_WR)
    client.await_tcp(state)

    client.move(net.B)
    server.receive(10_000)
    server.receive_eof()
    server.sock.close()
    client.receive_eof()
    equal(client.await_error(), 0)


@case(BOTH)
def closed_while_away(net):
    """The server writes and closes while the client has no address, so its socket is an orphan by
    the time of the move.
    """
    connection = net.connect()
    net.lose(net.A)
    connection.server.send(10_000)
    connection.server.sock.close()
    connection.client.move(net.B)
    connection.client.receive(10_000)
    connection.client.receive_eof()


@case()
def orphan_moves(net):
    connection = net.connect()
    name = connection.client.name
    net.lose(net.A)
    connection.client.send(10_000)
    connection.client.sock.close()
    write_file(net.m, name, net.B)
    connection.server.receive(10_000)
    connection.server.receive_eof()


@case(BOTH)
def close_during_move(net):
    """The client writes and closes before its move is answered. The data and the FIN arrive."""
    box = Middlebox(net, every("challenge", "drop"))
    connection = net.connect()
    net.lose(net.A)
    connection.client.move(net.B, os.O_NONBLOCK)
    connection.client.send(10_000)
    connection.client.sock.close()
    box.rule = None
    connection.server.receive(10_000)
    connection.server.receive_eof()


@case(BOTH)
def unanswered_move_changes_nothing(net):
    """The new path goes nowhere, so the connection carries on over the old one."""
    net.shape()
    connection = net.connect()
    name = connection.client.name
    net.block(f"{net.ip} saddr {net.B}")
    with connection.traffic() as traffic:
        with fails(errno.ETIMEDOUT):
            connection.client.move(net.B)
        traffic.advance()
    equal(connection.client.name, name)
    status = connection.client.status()
    equal(
        (status["state"], status["moves"], status["last_error"]), ("established", "0", "ETIMEDOUT")
    )
    net.m.expect(FailedTimedOut=1)
    assert net.m.counters()["RequestSent"] > 3


main()
