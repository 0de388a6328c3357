#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Runs the examples of the README and the manual. Documentation/writing.rst gives the rules.

Each page becomes one shell script. All of them run in one boot of the VM, and print a marker
before each step, so that the output can be compared here with what the page shows.
"""

import json
import re
import shlex
import subprocess
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from blocks import ROOT, Block, all_blocks

MARKER = "@@ step"
# Seconds after which a page's script counts as hung.
PAGE_LIMIT = 120

# What differs from one run to the next.
UNSTABLE = [
    r"\w{3} \w{3} +\d+ [\d:]{8} \w+ \d{4}",  # date(1)
    r"\d\d:\d\d:\d\d\.\d+",  # a time of day
    r"[\d.]+(?= ms\b)|(?<=_us: )\d+",  # a duration
    r"(?<=\d:|t=)[3-6]\d{4}\b",  # an ephemeral port
    r"(?<=\w\[)\d+(?=\])",  # a process
    r"(?<=netns[ =])\d+",
]

# The page gets its own processes, network, /run and /etc, and an empty directory to work in.
ISOLATE = f"timeout -s KILL {PAGE_LIMIT} unshare --net --mount-proc --pid --fork --kill-child"
PRELUDE = f"""\
mount -t tmpfs run /run
mkdir /run/upper /run/work
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work etc /etc
cd "$(mktemp -d)"
chmod 777 .
export PAGER=cat
. {shlex.quote(str(ROOT))}/tests/manual/scenes.sh
"""


class Fault(Exception):
    pass


@dataclass
class Step:
    block: Block
    commands: str
    # The lines that the page shows as its output, or None if it shows none.
    shown: list[str] | None = None


def console_steps(block):
    before, *entries = re.split(r"^[#$] ", block.text, flags=re.M)
    if before or not entries:
        raise Fault("a console block must start with a prompt")
    for entry in entries:
        command, shown = re.fullmatch(r"((?:.*\\\n)*.*)\n?([\s\S]*)", entry).groups()
        yield Step(block, command, shown.splitlines())


def configuration_step(block):
    program = re.fullmatch(r"/etc/([\w-]+)\.toml", block.caption)
    if not program:
        raise Fault("a toml block needs a caption that names its file, /etc/PROGRAM.toml")
    text = shlex.quote(block.text)
    return Step(block, f"echo {text} >{block.caption}\n{program[1]} --check")


def rust_step(block, work):
    cargo = ROOT / "tools/build/cargo.sh"
    build = [cargo, "build", "--quiet", "--locked", "-p", "tcp-migrate", "--message-format=json"]
    messages = map(json.loads, subprocess.check_output(build, cwd=ROOT).splitlines())
    *dependencies, library = (
        Path(file)
        for message in messages
        for file in message.get("filenames", [])
        if file.endswith(".rlib")
    )
    program = work / f"{Path(block.page).stem}_{block.line}"
    # Like cargo.sh, this uses Debian's compiler.
    rustc = ["/usr/bin/rustc", "--edition=2021", "-Dwarnings", "-Cstrip=symbols", "-o", program]
    rustc += ["--extern", f"tcp_migrate={library}", "-L", dependencies[0].parent, "-"]
    if subprocess.run(rustc, input=block.text, text=True).returncode:
        raise Fault("it does not compile")
    return Step(block, shlex.quote(str(program)))


def check_unrun(block):
    """Checks as much of a block as is possible without running it."""
    if not block.mark("not run"):
        raise Fault("give the reason after 'not run:'")
    if block.language != "sh":
        return
    if subprocess.run(["bash", "-n"], input=block.text, text=True).returncode:
        raise Fault("its shell syntax is wrong")
    code = re.sub(r"#.*", "", block.text)
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
    for target in re.findall(r"\bmake ([a-z][\w-]*)", code):
        if target not in targets:
            raise Fault(f"the Makefile has no target {target}")
    for path in re.findall(r"(?<![\w/.-])(?:tests|tools)/[\w/.-]+", code):
        if not (ROOT / path).exists():
            raise Fault(f"{path} does not exist")


def steps_of(block, work):
    if block.mark("not run") is not None:
        return check_unrun(block)
    if block.mark("setup"):
        yield Step(block, block.mark("setup"))
    match block.language:
        case "sh":
            yield Step(block, block.text)
        case "console":
            yield from console_steps(block)
        case "toml":
            yield configuration_step(block)
        case "rust":
            yield rust_step(block, work)
        case "text":
            pass
        case _:
            raise Fault("give it a language that can be run, or mark it 'not run: REASON'")


def script(steps):
    """`steps` maps numbers to steps. The last marker shows that all of them succeeded."""
    lines = ["set -e", "exec 2>&1"]
    for number, step in steps.items():
        lines += [f"echo {MARKER} {number}", step.commands, f"echo {MARKER} {number} ended"]
    return "\n".join(lines) + "\n"


def run_on_host(steps):
    command = ["bash", "-c", script(steps)]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True).stdout


def run_in_vm(pages, work):
    lines = []
    for index, steps in enumerate(pages):
        file = work / f"page{index}.sh"
        file.write_text(PRELUDE + script(steps))
        lines.append(f"{ISOLATE} bash {shlex.quote(str(file))} || true\n")
    (work / "all.sh").write_text("".join(lines))
    # Only on the real clock does the VM see all of the host's programs and keep its time limits.
    vm = ["env", "CLOCK=real", ROOT / "tests/vm/run.sh", work / "all.sh"]
    result = subprocess.run(vm, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    if result.returncode:
        sys.exit(f"{result.stdout}\nerror: the VM failed")
    return result.stdout


def stable(line):
    return " ".join(re.sub("|".join(UNSTABLE), "_", line).split())


def matches(shown, printed):
    """A shown line that ends in three dots stands for any line that starts like it."""
    want, got = stable(shown), stable(printed)
    return got.startswith(want.removesuffix("...")) if want.endswith("...") else got == want


def agrees(shown, printed):
    """If the last line shown is three dots, other lines may be printed among those shown."""
    if shown[-1:] == ["..."]:
        rest = iter(printed)
        return all(any(matches(want, got) for got in rest) for want in shown[:-1])
    return len(shown) == len(printed) and all(map(matches, shown, printed))


def judge(steps, output):
    """Yields the faults of one script. It stops at the first step that fails."""
    for number, step in steps.items():
        found = re.search(rf"{MARKER} {number}\n(.*?)(?={MARKER}|\Z)", output, re.S)
        printed = found[1] if found else output
        if f"{MARKER} {number} ended\n" not in output:
            yield f"{step.block}: this failed or hung:\n{step.commands}\nIt printed:\n{printed}"
            return
        if step.shown is not None and not agrees(step.shown, printed.splitlines()):
            yield f"{step.block}: the page shows other output for\n{step.commands}\n{printed}"


def main(work):
    faults, scripts, count = [], defaultdict(dict), 0
    blocks = [block for block in all_blocks() if block.language != "text"]
    for block in blocks:
        place = "host" if block.mark("on the host") is not None else "vm"
        try:
            for step in steps_of(block, work):
                count += 1
                scripts[place, block.page][count] = step
        except Fault as fault:
            faults.append(f"{block}: {fault}")

    in_vm = [steps for (place, _), steps in scripts.items() if place == "vm"]
    output = run_in_vm(in_vm, work)
    for (place, _), steps in scripts.items():
        faults += judge(steps, output if place == "vm" else run_on_host(steps))
    if faults:
        sys.exit("\n\n".join(faults))
    unrun = sum(block.mark("not run") is not None for block in blocks)
    print(f"The manual's examples work: {len(blocks) - unrun} blocks ran, and {unrun} cannot run.")


with tempfile.TemporaryDirectory() as directory:
    main(Path(directory))
