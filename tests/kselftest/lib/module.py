# SPDX-License-Identifier: GPL-2.0
"""The module as a whole. Only for cases that run alone."""

import contextlib
import os
import subprocess
from pathlib import Path

from .check import until


def users():
    """How many sockets pin it."""
    return int(Path("/sys/module/tcp_migrate/refcnt").read_text())


def await_unused():
    until(lambda: users() == 0, lambda: f"an unused module, not {users()} users")


@contextlib.contextmanager
def unloaded():
    await_unused()
    subprocess.run(["rmmod", "tcp_migrate"], check=True)
    try:
        yield
    finally:
        subprocess.run(["insmod", os.environ["TCP_MIGRATE_KO"]], check=True)
