# SPDX-License-Identifier: GPL-2.0
"""The numbers and structures of linux/tcp_migrate.h."""

import os
import re
import socket
import struct
from pathlib import Path

SOURCE = Path(os.environ.get("TCP_MIGRATE_SOURCE") or Path(__file__).resolve().parents[3])
HEADER = (SOURCE / "proc/uapi/linux/tcp_migrate.h").read_text()


def names(prefix):
    """The header's constants that start with `prefix`: the rest of each name, by its number."""
    found = re.findall(rf"^#define {prefix}(\w+)\s+(\d+)", HEADER, re.MULTILINE)
    return {int(number): name.lower() for name, number in found}


# Released programs have these numbers compiled in. They are written out here, so that the
# tests fail if the header changes one.
ENABLE, WAIT, INFO, TO, PAUSE, FORWARDED = range(200, 206)
SIOCTCPMIGRATE, SIOCTCPMIGRATEPAUSE = 0x89E0, 0x89E1
F_NONBLOCK = 1

# The states have the names that /proc gives them, which differ from the header's in one case.
STATES = {
    number: "migrate_wait" if name == "wait" else name
    for number, name in names("TCP_MIGRATE_STATE_").items()
}
CAUSES = names("TCP_MIGRATE_PLAIN_")


def target(address, flags=0, reserved=0):
    """A struct tcp_migrate_to."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return struct.pack("HH16s3I", family, flags, socket.inet_pton(family, address), 0, 0, reserved)


def option(name, value, level=socket.IPPROTO_TCP):
    """A function that sets this option on a socket."""
    return lambda sock: sock.setsockopt(level, name, value)
