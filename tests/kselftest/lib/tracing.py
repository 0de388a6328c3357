# SPDX-License-Identifier: GPL-2.0
"""Reading the tracepoints: through tracefs, and through migrate-trace."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

from .check import LIMIT, equal, until
from .tools import scratch

TRACEFS = Path("/sys/kernel/tracing")


def mount_tracefs():
    if not os.path.ismount(TRACEFS):
        subprocess.run(["mount", "-t", "tracefs", "nodev", TRACEFS], check=True)


def netns(host):
    return os.stat(host.path).st_ino


def parse(text):
    """The events in what tracefs or `perf script` prints."""
    return [
        {"event": event, "step": step, **dict(pair.split("=") for pair in rest.split())}
        for event, step, rest in re.findall(r"tcp_migrate_(\w+): (\w+) (.*)", text)
    ]


class Instance:
    """A tracefs buffer of a case's own, with the events of these hosts."""

    def __init__(self, *hosts):
        self.path = TRACEFS / f"instances/case{os.getpid()}"
        self._filter = " || ".join(f"netns == {netns(host)}" for host in hosts)

    def __enter__(self):
        self.path.mkdir()
        (self.path / "trace_clock").write_text("mono")
        (self.path / "events/tcp_migrate/filter").write_text(self._filter)
        (self.path / "events/tcp_migrate/enable").write_text("1")
        return self

    def __exit__(self, *_):
        self.path.rmdir()

    def text(self):
        return (self.path / "trace").read_text()

    def events(self, host):
        return [event for event in parse(self.text()) if int(event["netns"]) == netns(host)]

    def raw(self):
        """Empties the buffer."""
        pages = []
        for file in self.path.glob("per_cpu/*/trace_pipe_raw"):
            with open(os.open(file, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as pipe:
                while page := pipe.read(4096):
                    pages.append(page)
        return b"".join(pages)


class Tracer:
    """migrate-trace, once it has attached. It sees the hosts of this case, or those in `only`."""

    def __init__(self, net, *arguments, only=None, prefix=()):
        directory = scratch()
        self._out, self._errors = directory / "out", directory / "errors"
        spaces = only or [host.path for host in net.hosts]
        command = (*prefix, "migrate-trace", "--netns", ",".join(spaces), *arguments)
        with open(self._out, "w") as out, open(self._errors, "w") as errors:
            self.process = net.r.start(*command, stdout=out, stderr=errors)
        until(lambda: self.errors() or self.process.poll() is not None, "the tracer starts")
        until(lambda: self.errors().endswith("\n"), "its first line")
        assert "tracing;" in self.errors(), self.errors()

    def errors(self):
        return self._errors.read_text()

    def text(self):
        return self._out.read_text()

    def shows(self, text, times=1):
        until(lambda: self.text().count(text) >= times, lambda: f"{text} in {self.text()}")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        status = Path(f"/proc/{self.process.pid}/status")
        until(lambda: "T (stopped)" in status.read_text(), "the tracer stops")

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def stop(self, how=signal.SIGINT):
        """Returns all that it printed."""
        self.process.send_signal(how)
        equal(self.process.wait(LIMIT), 0)
        return self.text()

    def lines(self):
        """Stops it, and reads its JSON."""
        lines = [json.loads(line) for line in self.stop(signal.SIGTERM).splitlines()]
        assert all(line["version"] == 1 for line in lines), lines
        return lines
