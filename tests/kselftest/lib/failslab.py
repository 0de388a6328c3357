# SPDX-License-Identifier: GPL-2.0
"""Failing the allocations that are made with the module's code on the stack. Debug kernel only."""

import contextlib
import errno
import itertools
import socket
from pathlib import Path

from . import abi
from .check import equal, fails
from .memory import caches

CONTROLS = Path("/sys/kernel/debug/failslab")
# Where x86-64 loads modules. Ours is the only one.
MODULE_AREA = (0xFFFFFFFFA0000000, 0xFFFFFFFFFF000000)
SWEEPS = 3


def _set(**values):
    for name, value in values.items():
        (CONTROLS / name.replace("_", "-")).write_text(str(value))


def _armed():
    return int((CONTROLS / "times").read_text(), 0) != 0


def prepare():
    """Once for each boot."""
    if (CONTROLS / "cache-filter").read_text().strip() == "Y":
        return
    for cache in caches():
        (cache / "failslab").write_text("1")
    _set(verbose=0, ignore_gfp_wait="N", cache_filter="Y", stacktrace_depth=32)
    _set(require_start=hex(MODULE_AREA[0]), require_end=hex(MODULE_AREA[1]))


class Failure:
    """Fails allocation `number` of its `with` block. `happened` says if there were as many."""

    def __init__(self, number):
        self.number, self.happened = number, False
        # The kernel fails each allocation whose count is a multiple of the interval, and never
        # resets the count. So bring that to a multiple, with requests that allocate once each.
        _set(interval=number, times=1, probability=100)
        with socket.socket() as sock:
            for _ in range(number):
                with fails(errno.ENOMEM, errno.ENOTCONN):
                    sock.setsockopt(socket.IPPROTO_TCP, abi.PAUSE, 0)
        equal(_armed(), False)
        _set(probability=0, times=1)

    def __enter__(self):
        _set(probability=100)
        return self

    def __exit__(self, *_):
        _set(probability=0)
        self.happened = not _armed()


class OwnFailure:
    """The same for the calling thread's allocations alone, which works without the module."""

    def __init__(self, number):
        self.number, self.happened = number, False
        self._control = Path("/proc/thread-self/fail-nth")

    def __enter__(self):
        self._control.write_text(str(self.number))
        return self

    def __exit__(self, *_):
        self.happened = int(self._control.read_text()) == 0
        self._control.write_text("0")


def in_turn(kind=Failure):
    """A failure for each allocation of a piece of work, and then one that is never reached."""
    prepare()
    for number in itertools.count(1):
        yield (failure := kind(number))
        if not failure.happened:
            print(f"{number - 1} allocations failed in turn")
            assert number > 1, "nothing was allocated"
            return


def until_counted(hosts, *counters):
    """`in_turn`, until each host has counted each of these results.

    One turn can allocate more than the next, as when it is the first on its CPU to use an
    IPv6 route. So a sweep can step over the allocation that leads to a result.
    """
    for _ in range(SWEEPS):
        yield from in_turn()
        counted = {host.name: host.counters() for host in hosts}
        missed = [(host, name) for host in counted for name in counters if not counted[host][name]]
        if not missed:
            return
        print(f"no failure led to {missed}")
    raise AssertionError(f"{SWEEPS} sweeps missed {missed}")


@contextlib.contextmanager
def all_failing():
    prepare()
    _set(interval=1, times=1 << 30, probability=100)
    try:
        yield
    finally:
        _set(probability=0)
