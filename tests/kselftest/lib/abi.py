# SPDX-License-Identifier: GPL-2.0
"""The user interface's numbers, written out so that a change to the header is noticed."""

import socket
import struct

ENABLE, WAIT, INFO, TO, PAUSE, FORWARDED = range(200, 206)
SIOCTCPMIGRATE, SIOCTCPMIGRATEPAUSE = 0x89E0, 0x89E1
F_NONBLOCK = 1

STATES = "plain negotiating established moving migrate_wait paused".split()
CAUSES = """unknown disabled loopback signed mptcp fast_open repair kernel no_timestamps insecure
    no_room no_key no_memory peer_plain mirrored blocked cookie bad_offer bad_key key_timeout
    declined""".split()


def target(address, flags=0, reserved=0):
    """A struct tcp_migrate_to."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return struct.pack("HH16s3I", family, flags, socket.inet_pton(family, address), 0, 0, reserved)


def option(name, value, level=socket.IPPROTO_TCP):
    """A function that sets this option on a socket."""
    return lambda sock: sock.setsockopt(level, name, value)
