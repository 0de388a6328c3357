# SPDX-License-Identifier: GPL-2.0
"""Declaring cases, and running them with TAP output.

Each case gets a process and a network of its own. Most of a case is waiting, so several run at
once. Arguments, or $CASE, select cases: `client_moves`, or just `client_moves.v6`.
"""

import itertools
import os
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from .check import LIMIT
from .network import Network

AT_ONCE = 3
BOTH = (4, 6)

_cases = []


def _label(name, value):
    if name == "ip":
        return f"v{value}"
    return value if isinstance(value, str) else f"{name}{value}"


def case(ip=4, alone=False, **variants):
    """Declares a case for each combination of values. One that is `alone` shares no kernel."""

    def declare(function):
        axes = {"ip": ip, **variants} if isinstance(ip, tuple) else variants
        for values in itertools.product(*axes.values()):
            arguments = dict(zip(axes, values, strict=True))
            name = ".".join([function.__name__, *(_label(*item) for item in arguments.items())])
            _cases.append((name, function, {"ip": ip, **arguments}, alone))
        return function

    return declare


def _child(function, arguments, log):
    os.setpgid(0, 0)
    os.dup2(log.fileno(), 1)
    os.dup2(log.fileno(), 2)

    def expire(*_):
        raise TimeoutError("the case ran out of time")

    signal.signal(signal.SIGALRM, expire)
    signal.alarm(5 * LIMIT)
    status = 1
    try:
        with Network(arguments.pop("ip")) as net:
            function(net, **arguments)
        status = 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def _selected():
    wanted = sys.argv[1:] or os.environ.get("CASE", "").split()
    if not wanted or Path(sys.argv[0]).stem in wanted:
        return _cases
    return [c for c in _cases if any(f"{c[0]}.".startswith(f"{name}.") for name in wanted)]


def main():
    queue = sorted(_selected(), key=lambda c: c[3])
    print(f"TAP version 13\n1..{len(queue)}", flush=True)
    running, done, failed = {}, 0, 0
    while queue or running:
        if queue and len(running) < (1 if queue[0][3] else AT_ONCE):
            name, function, arguments, _ = queue.pop(0)
            log = tempfile.TemporaryFile("w+")
            pid = os.fork() or _child(function, dict(arguments), log)
            running[pid] = (name, log, time.monotonic())
            continue
        pid, status = os.wait()
        name, log, started = running.pop(pid)
        try:
            os.killpg(pid, signal.SIGKILL)
        except ProcessLookupError:
            pass
        done, failed = done + 1, failed + bool(status)
        log.seek(0)
        for line in log:
            print("#", line.rstrip())
        seconds = time.monotonic() - started
        print(f"{'not ok' if status else 'ok'} {done} {name} # {seconds:.1f} s", flush=True)
    sys.exit(bool(failed))
