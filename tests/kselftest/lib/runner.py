# SPDX-License-Identifier: GPL-2.0
"""Declaring cases, and running them with TAP output.

Each case gets a process and a network of its own. Arguments, or $CASE, select cases:
`client_moves`, or just `client_moves.v6`. Without either, the run is a short one unless $FULL is
set. With SHARE=2/3, this VM is the second of three, and runs every third of the selected cases.
"""

import gc
import itertools
import os
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .check import LIMIT
from .network import Network

# Most of a case is waiting. On the real clock, other cases use that time.
AT_ONCE = 1 if os.environ.get("CLOCK") == "fast" else 3
BOTH = (4, 6)

_cases = []


def _label(name, value):
    if name == "ip":
        return f"v{value}"
    return value if isinstance(value, str) else f"{name}{value}"


class _Variant(NamedTuple):
    name: str
    function: Callable
    arguments: dict
    alone: bool
    seconds: int
    # Another variant does the same in the other address family.
    repeats: bool


def case(ip=4, alone=False, seconds=5 * LIMIT, **variants):
    """Declares a variant for each combination of values. One that is `alone` shares no kernel.
    A variant fails if it runs for longer than `seconds` on the VM's clock.

    If a case has both address families and further values, a short run takes each combination of
    those values in one family only. The family alternates, as the squares of a chessboard do.
    """

    def declare(function):
        axes = {"ip": ip, **variants} if isinstance(ip, tuple) else variants
        for chosen in itertools.product(*map(enumerate, axes.values())):
            arguments = {axis: value for axis, (_, value) in zip(axes, chosen, strict=True)}
            name = ".".join([function.__name__, *(_label(*item) for item in arguments.items())])
            odd = sum(index for index, _ in chosen) % 2 == 1
            repeats = ip == BOTH and bool(variants) and odd
            arguments = {"ip": ip, **arguments}
            _cases.append(_Variant(name, function, arguments, alone, seconds, repeats))
        return function

    return declare


def _child(function, arguments, seconds, log):
    os.setpgid(0, 0)
    os.dup2(log.fileno(), 1)
    os.dup2(log.fileno(), 2)

    def expire(*_):
        raise TimeoutError("the case ran out of time")

    signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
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
    if not wanted:
        return [c for c in _cases if os.environ.get("FULL") or not c.repeats]
    if Path(sys.argv[0]).stem in wanted:
        return _cases
    return [c for c in _cases if any(f"{c.name}.".startswith(f"{name}.") for name in wanted)]


def _share(cases):
    number, vms = map(int, (os.environ.get("SHARE") or "1/1").split("/"))
    # Files begin at different VMs, so that the first does not get every odd case.
    return cases[(number + len(Path(sys.argv[0]).name)) % vms :: vms]


def main():
    # The kernel's runner preloads stdbuf's library, which would slow the start of each program.
    os.environ.pop("LD_PRELOAD", None)
    # A collection in a child would copy every page that holds an object.
    gc.freeze()
    queue = sorted(_share(_selected()), key=lambda c: c.alone)
    print(f"TAP version 13\n1..{len(queue)}", flush=True)
    running, done, failed = {}, 0, 0
    while queue or running:
        if queue and len(running) < (1 if queue[0].alone else AT_ONCE):
            name, function, arguments, _, seconds, _ = queue.pop(0)
            # If the kernel crashes, its log says in which case.
            Path("/dev/kmsg").write_text(f"<6>case {name}\n")
            log = tempfile.TemporaryFile("w+")
            pid = os.fork() or _child(function, dict(arguments), seconds, log)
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
