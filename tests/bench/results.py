# SPDX-License-Identifier: GPL-2.0
"""The samples of a run. results.jsonl has a line for each series."""

import json
import math
from statistics import mean, median

KEY = ("clock", "measure", "metric", "contender", "case")
NAMES = {"tcp": "TCP", "mptcp": "MPTCP", "quic": "QUIC", "migrate": "Ours"}
ABSENCES = ("0", "2", "10", "60")
LOADS = {
    "bulk": "bulk, per MiB",
    "roundtrip": "1-byte round trip",
    "connect": "connect, exchange, close",
}
AGES = ("first second", "at rest", "in use", "just moved", "moved, at rest")
BYSTANDERS = ("loopback", "disabled", "plain client", "plain server")


class Missing(Exception):
    """The run did not measure that."""


class Results:
    def __init__(self, path):
        rows = [json.loads(line) for line in path.read_text().splitlines()]
        self._series = {
            tuple(row[name] for name in KEY): [math.inf if x is None else x for x in row["samples"]]
            for row in rows
        }

    def get(self, measure, metric, contender, *cases, clock="icount"):
        """The samples of these cases together."""
        keys = [(clock, measure, metric, contender, case) for case in cases or [""]]
        try:
            return [sample for key in keys for sample in self._series[key]]
        except KeyError as error:
            raise Missing from error

    def handoff(self, direction, metric, contender, absences=None, clock="icount"):
        """Of MPTCP's two tactics, the one with the lower median stands for it."""
        prefix = (clock, direction, metric, contender)
        absences = absences or [key[-1] for key in self._series if key[:-1] == prefix]
        tactics = [contender, "mptcp careful"] if contender == "mptcp" else [contender]
        found = (self.get(direction, metric, name, *absences, clock=clock) for name in tactics)
        return min(found, key=median)

    def one(self, *key, **options):
        return median(self.get(*key, **options))

    def cost(self, load, contender):
        """Instructions. The mean keeps the background work that only some samples meet."""
        return mean(self.get(load, "ns", contender, load))

    def bystander(self, load, kind):
        """Instructions with the module, and on the unpatched kernel."""
        return [mean(self.get("unused", "ns", kind, case)) for case in (load, f"{load} unpatched")]

    def extra_memory(self, contender, case):
        own, plain = (self.one("memory", "objects", name, case) for name in (contender, "tcp"))
        return own - plain

    def crowd_growth(self, contender):
        few, many = (self.one("crowd", "ns", contender, count) for count in ("1000", "10000"))
        return many / few
