# SPDX-License-Identifier: GPL-2.0
"""Assertions that say what they found."""

import contextlib
import errno
import time

# Seconds before a condition is taken never to come. No case depends on being faster.
LIMIT = 60


def equal(got, expected):
    assert got == expected, f"got {got!r}, expected {expected!r}"


def until(condition, what, limit=LIMIT):
    """Returns the first true result of `condition`. `what` may be a function."""
    deadline, pause = time.monotonic() + limit, 0.01
    while not (result := condition()):
        assert time.monotonic() < deadline, f"never happened: {what() if callable(what) else what}"
        time.sleep(pause)
        # Most conditions come soon. Asking often for one that does not is what costs time.
        pause = min(2 * pause, 0.1)
    return result


@contextlib.contextmanager
def fails(*numbers):
    names = " or ".join(errno.errorcode[number] for number in numbers)
    try:
        yield
    except OSError as error:
        assert error.errno in numbers, f"got {error!r}, expected {names}"
    else:
        raise AssertionError(f"succeeded, expected {names}")
