#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Checks the links that Sphinx does not: those in the README, and plain links in the pages.

Links to other sites are left alone, so that the check needs no network.
"""

import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"


def anchors(file):
    text = file.read_text()
    if file.suffix == ".html":
        return set(re.findall(r'\bid="([^"]+)"', text))
    headings = re.findall(r"^#+ (.+)", text, re.M) + re.findall(r"^(.+)\n[=~-]{3,}$", text, re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def broken_links(file, pattern):
    for link in re.findall(pattern, file.read_text()):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = file.parent / unquote(url.path) if url.path else file
        if not target.exists() or (url.fragment and url.fragment not in anchors(target)):
            hint = "; link to a page with :doc:" if file != README and ".rst" in link else ""
            yield f"{file.name}: the link to {link} leads nowhere{hint}"


def main():
    build = subprocess.run([ROOT / "tools/build/docs.sh"], stdout=subprocess.PIPE, text=True)
    if build.returncode:
        sys.exit("error: the manual does not build")
    faults = list(broken_links(README, r"\]\(([^)]+)\)"))
    for page in sorted(Path(build.stdout.strip()).glob("*.html")):
        faults += broken_links(page, r'<(?:a|img)\b[^>]*\b(?:href|src)="([^"]+)"')
    for page in sorted(ROOT.glob("Documentation/*.rst")):
        if page.stem != "index" and f"(Documentation/{page.name})" not in README.read_text():
            faults.append(f"README.md: no link to Documentation/{page.name}")
    if faults:
        sys.exit("\n".join(faults))


main()
