# SPDX-License-Identifier: GPL-2.0
"""Holding a program at a chosen system call, so that a race goes one way. The numbers are x86's."""

import os
from pathlib import Path

from .host import ptrace

DETACH, SYSCALL, SEIZE, INTERRUPT = 17, 24, 0x4206, 0x4207
SOCKET, RECVFROM = "41", "45"
NETLINK_SOCK_DIAG = "0x4"


def system_call(process):
    """The number and arguments of the one that it is in."""
    return Path(f"/proc/{process.pid}/syscall").read_text().split()


class Held:
    """`with Held(process):` stops it without a signal."""

    def __init__(self, process):
        self.process = process

    def __enter__(self):
        ptrace(SEIZE, self.process.pid)
        self._step(INTERRUPT)
        return self

    def __exit__(self, *_):
        ptrace(DETACH, self.process.pid)

    def _step(self, request):
        ptrace(request, self.process.pid)
        os.waitpid(self.process.pid, 0)

    def run_to_listing(self):
        """Until it is about to list sockets."""
        while (call := system_call(self.process))[0] != SOCKET or call[3] != NETLINK_SOCK_DIAG:
            self._step(SYSCALL)

    def run_into_listing(self):
        """Until the kernel has walked past the first page of sockets, which is about 30."""
        self.run_to_listing()
        while system_call(self.process)[0] != RECVFROM:
            self._step(SYSCALL)
