# SPDX-License-Identifier: GPL-2.0
"""inet_diag without ss, which takes a process and never asks for one socket."""

import os
import socket
import struct
from types import SimpleNamespace

NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, SOCK_DESTROY = 4, 20, 21
NLMSG_ERROR, NLMSG_DONE = 2, 3
NLM_F_REQUEST, NLM_F_ACK, NLM_F_DUMP = 1, 4, 0x300
ALL_STATES, NO_COOKIE = 2**32 - 1, 2**64 - 1


class Identity:
    """A socket's 4-tuple as it is now."""

    def __init__(self, end):
        self.host, self.family = end.host, end.sock.family
        ends = (end.sock.getsockname(), end.sock.getpeername())
        self._tuple = b"".join(end[1].to_bytes(2) for end in ends) + b"".join(
            socket.inet_pton(self.family, end[0]).ljust(16, b"\0") for end in ends
        )

    def _ask(self, kind, flags, cookie):
        """The bodies of the replies."""
        body = struct.pack("=BBxxI", self.family, socket.IPPROTO_TCP, ALL_STATES)
        body += (bytes(36) if flags & NLM_F_DUMP else self._tuple) + struct.pack("=IQ", 0, cookie)
        with self.host.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_SOCK_DIAG) as netlink:
            netlink.send(struct.pack("IHHII", 16 + len(body), kind, flags, 0, 0) + body)
            reply = netlink.recv(8192)
        bodies = []
        while reply:
            length, kind, error = struct.unpack_from("IH10xi", reply)
            if kind == NLMSG_ERROR and error:
                raise OSError(-error, os.strerror(-error))
            if kind != NLMSG_DONE:
                bodies.append(reply[16:length])
            reply = reply[length:]
        return bodies

    def _read(self, reply):
        family, state, found, cookie, uid, inode = struct.unpack_from("=BB2x36s4xQ12xII", reply)
        assert (family, found) == (self.family, self._tuple), f"another socket: {reply}"
        return SimpleNamespace(state=state, cookie=cookie, uid=uid, inode=inode)

    def look_up(self, cookie=NO_COOKIE):
        [reply] = self._ask(SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, cookie)
        return self._read(reply)

    def list_all(self):
        """Fails if the host has a socket with another 4-tuple."""
        replies = self._ask(SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST | NLM_F_DUMP, NO_COOKIE)
        return [self._read(reply) for reply in replies]

    def destroy(self, cookie=NO_COOKIE):
        self._ask(SOCK_DESTROY, NLM_F_REQUEST | NLM_F_ACK, cookie)
