#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Prints the tables of a run's results.jsonl, and draws its plots beside it."""

import argparse
import json
import re
import sys
from pathlib import Path

import plots
import tables
from results import Results

DOCUMENTATION = Path(__file__).resolve().parents[2] / "Documentation"


def publish(source):
    """Measures that the run left out keep their published samples."""

    def measure(line):
        row = json.loads(line)
        return row["clock"], row["measure"]

    page, directory = DOCUMENTATION / "performance.rst", DOCUMENTATION / "performance"
    path = directory / "results.jsonl"
    new = source.read_text().splitlines(keepends=True)
    if any(json.loads(line)["metric"] == "partial" for line in new):
        sys.exit(f"error: {source} is from a run that failed, or had QUICK, RIVALS or TRACE set")
    replaced = set(map(measure, new))
    old = path.read_text().splitlines(keepends=True) if path.exists() else []
    directory.mkdir(exist_ok=True)
    path.write_text("".join([line for line in old if measure(line) not in replaced] + new))

    results = Results(path)
    plots.draw(results, directory)
    # A table follows a comment that names it, and ends at the next empty line.
    marked = re.compile(r"^\.\. table (\S+)\n\n(?:=.*\n(?:.+\n)+\n)?", re.MULTILINE)

    def fill(match):
        table = tables.render(match[1], results)
        return f".. table {match[1]}\n\n" + (table and f"{table}\n")

    page.write_text(marked.sub(fill, page.read_text()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="where the run wrote")
    parser.add_argument("--publish", action="store_true", help="update Documentation/ from it")
    arguments = parser.parse_args()
    source = arguments.directory / "results.jsonl"
    if not source.is_file():
        sys.exit(f"error: {source} does not exist; tests/bench/run.sh writes it")
    if arguments.publish:
        return publish(source)

    results = Results(source)
    rendered = {name: tables.render(name, results) for name in tables.TABLES}
    text = "\n".join(f".. table {name}\n\n{table}" for name, table in rendered.items() if table)
    (arguments.directory / "tables.rst").write_text(text)
    plots.draw(results, arguments.directory)
    print(text, end="")


main()
