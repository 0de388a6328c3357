# SPDX-License-Identifier: GPL-2.0
"""Finds the blocks that the README and the pages show, with the comments that mark them."""

import pickle
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from docutils import nodes

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Block:
    page: str
    line: int
    language: str
    text: str
    # The comment just before the block, and the caption above it; either may be empty.
    comment: str = ""
    caption: str = ""

    def __str__(self):
        return f"{self.page}:{self.line}"

    def mark(self, name):
        """The text after `name:` in the block's comment, or None if it has no such mark."""
        key, _, value = self.comment.partition(":")
        return value.strip() if key == name else None


def readme():
    text = (ROOT / "README.md").read_text()
    fenced = re.compile(r"(?:^<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)\n```$", re.M | re.S)
    for match in fenced.finditer(text):
        line = text.count("\n", 0, match.start(2)) + 1
        yield Block("README.md", line, match[2], match[3], match[1] or "")


def page(doctree):
    """Reads Sphinx's own parse of a page, so that no way of writing a block is overlooked."""
    for node in pickle.loads(doctree.read_bytes()).findall(nodes.literal_block):
        outer = node.parent if node.parent.get("literal_block") else node
        before = outer.previous_sibling() if outer.parent.index(outer) else None
        caption = outer.next_node(nodes.caption)
        yield Block(
            f"Documentation/{doctree.stem}.rst",
            node.line,
            node.get("language", ""),
            node.astext(),
            before.astext() if isinstance(before, nodes.comment) else "",
            caption.astext() if caption else "",
        )


def all_blocks():
    html = subprocess.check_output([ROOT / "tools/build/docs.sh"], text=True).strip()
    yield from readme()
    for doctree in sorted(Path(html, ".doctrees").glob("*.doctree")):
        yield from page(doctree)
