#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Writes an initramfs that holds some of the host's files, each at its own path under /host.

The arguments are files and directories. The archive also gets every symbolic link on the way to
them, the libraries that their programs need, and bytecode for Python modules that have none.
"""

import importlib.util
import marshal
import os
import re
import stat
import subprocess
import sys
from pathlib import Path
from typing import BinaryIO

# The flags of a .pyc file that Python is to use without comparing it with its source.
UNCHECKED = (1).to_bytes(4, "little") + bytes(8)


class Archive:
    """A cpio archive in the "newc" format."""

    def __init__(self, output: BinaryIO) -> None:
        self.output = output
        self.written: set[Path] = set()
        self.programs: list[Path] = []

    def entry(self, name: str, mode: int, data: bytes = b"") -> None:
        path = os.fsencode(name) + b"\0"
        fields = (len(self.written), mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(path), 0)
        for part in (b"070701" + b"%08x" * 13 % fields + path, data):
            self.output.write(part)
            self.output.write(bytes(-len(part) % 4))

    def put(self, path: Path, mode: int, data: bytes = b"") -> None:
        if path not in self.written:
            self.written.add(path)
            self.entry(f"host{path}", mode, data)

    def add(self, path: Path) -> Path:
        """Adds what it takes to open `path`, and returns the path without links."""
        if path == path.parent:
            return path
        path = Path(os.path.normpath(self.add(path.parent) / path.name))
        mode = path.lstat().st_mode
        if stat.S_ISLNK(mode):
            self.put(path, mode, os.fsencode(os.readlink(path)))
            return self.add(path.parent / os.readlink(path))
        if stat.S_ISDIR(mode):
            self.put(path, mode)
        elif path not in self.written:
            self.put(path, mode, data := path.read_bytes())
            if data.startswith(b"\x7fELF"):
                self.programs.append(path)
            elif path.suffix == ".py" and not data.startswith(b"#!"):
                self.add_bytecode(path, data)
        return path

    def add_bytecode(self, path: Path, source: bytes) -> None:
        code = marshal.dumps(compile(source, path, "exec", dont_inherit=True))
        cached = Path(importlib.util.cache_from_source(str(path)))
        self.put(cached.parent, stat.S_IFDIR | 0o755)
        self.put(cached, stat.S_IFREG | 0o644, importlib.util.MAGIC_NUMBER + UNCHECKED + code)

    def add_tree(self, path: Path) -> None:
        path = self.add(path)
        if path.is_dir():
            for child in sorted(path.iterdir()):
                if child.name != "__pycache__" and child.exists():
                    self.add_tree(child)

    def finish(self) -> None:
        # ldd fails for a file that needs no library.
        found = subprocess.run(["ldd", *self.programs], capture_output=True, text=True).stdout
        for library in sorted(set(re.findall(r"(/.*) \(0x", found))):
            self.add(Path(library))
        self.entry("TRAILER!!!", 0)


def main() -> None:
    archive = Archive(sys.stdout.buffer)
    try:
        for name in sys.argv[1:]:
            archive.add_tree(Path(name).absolute())
    except OSError as error:
        sys.exit(f"error: cannot put {error.filename} into the VM: {error.strerror}")
    archive.finish()


if __name__ == "__main__":
    main()
