# SPDX-License-Identifier: GPL-2.0
"""The kernel's memory. Only for cases that run alone."""

from pathlib import Path

# The sanitizers' own records.
_IGNORED = ("kmemleak_", "debug_objects_")


def caches():
    """The directory of each slab cache."""
    everything = Path("/sys/kernel/slab").iterdir()
    return [c for c in everything if not c.is_symlink() and not c.name.startswith(_IGNORED)]


def slab_bytes():
    for cache in caches():
        (cache / "shrink").write_text("1")
    rows = (line.split() for line in Path("/proc/slabinfo").read_text().splitlines()[2:])
    return sum(int(row[1]) * int(row[3]) for row in rows if not row[0].startswith(_IGNORED))
