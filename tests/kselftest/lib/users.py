# SPDX-License-Identifier: GPL-2.0
"""Acting as a user other than root."""

import ctypes
import os
import struct
import traceback

from .check import equal

CAP_DAC_OVERRIDE, CAP_NET_ADMIN, PR_SET_KEEPCAPS = 1, 12, 8


def as_user(uid, capabilities, action):
    """Runs `action` in a process that has just these capabilities."""
    pid = os.fork()
    if not pid:
        try:
            libc = ctypes.CDLL(None)
            libc.prctl(PR_SET_KEEPCAPS, 1)
            os.setuid(uid)
            mask = sum(1 << capability for capability in capabilities)
            equal(
                libc.capset(
                    struct.pack("II", 0x20080522, 0), struct.pack("6I", mask, mask, 0, 0, 0, 0)
                ),
                0,
            )
            action()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    equal(os.waitpid(pid, 0)[1], 0)
