#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Runs in the VM: an ssh session outlives its links, and only the daemon acts."""

import os
import select
import subprocess
import sys
import textwrap
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "kselftest"))

from lib.check import LIMIT, equal, until  # noqa: E402
from lib.network import Network  # noqa: E402
from lib.tools import Daemon, ctl, ctl_json, drop_source_rule, ip, scratch  # noqa: E402


def step(text):
    print(f"\n* {text}", flush=True)


def show(text):
    print(textwrap.indent(text.rstrip(), "    "), flush=True)


def log_in(net):
    home = scratch()
    net.s.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", home / "key")
    # The server gets accounts of its own, since the host may have no user for sshd.
    (home / "passwd").write_text("root::0:0::/:/bin/sh\nsshd:*:999:999::/run/sshd:/bin/false\n")
    os.makedirs("/run/sshd", exist_ok=True)
    sshd = (
        f"mount --bind {home}/passwd /etc/passwd && exec $TCP_MIGRATE_SERVERS/usr/sbin/sshd "
        f"-De -f /dev/null -h {home}/key -o AuthorizedKeysFile={home}/key.pub "
        "-o StrictModes=no -o PidFile=none -o LogLevel=ERROR"
    )
    net.s.start("unshare", "-m", "--propagation=unchanged", "sh", "-c", sshd)
    until(lambda: ":0016 " in net.s.read("tcp"), "sshd listens")
    options = ("StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "LogLevel=ERROR")
    return net.m.start(
        "ssh",
        "-F",
        "none",
        "-i",
        home / "key",
        *(f"-o{option}" for option in options),
        net.S,
        "sh",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=0,
    )


class Session:
    def __init__(self, net, daemon):
        self.net, self.daemon, self.ssh = net, daemon, log_in(net)
        self.asked, self.shown = 0, len(daemon.log())

    def show_log(self):
        log = self.daemon.log()
        for line in log[self.shown :].splitlines():
            show(f"migrated: {line}")
        self.shown = len(log)

    def answers_at(self, address):
        """Only the shell that has counted so far can give the next number."""
        self.asked += 1
        self.ssh.stdin.write(b'echo "answer $((count += 1)) from shell $$"\n')
        assert select.select([self.ssh.stdout], [], [], LIMIT)[0], "the session is dead"
        answer = self.ssh.stdout.readline().decode()
        equal(answer.split()[:2], ["answer", str(self.asked)])
        until(lambda: self.net.m.files()[0].startswith(f"{address}:"), f"a move to {address}")
        self.daemon.settle()
        self.show_log()
        show(f"ssh: {answer}")


print("\n=== An ssh session, with migrated running and nobody at the keyboard ===")
with Network(4) as net:
    net.shape(netem="delay 10ms")
    drop_source_rule(net)
    ip(net, "link set dev a name wifi", "link set dev b name phone")
    with Daemon(net.m) as daemon:
        step(f"The laptop logs in over Wi-Fi, from {net.A}")
        session = Session(net, daemon)
        session.answers_at(net.A)

        step("Wi-Fi is switched off, which leaves the phone")
        ip(net, "link set dev wifi down", "address flush dev wifi")
        session.answers_at(net.B)

        step("The phone loses its signal too")
        net.r.ip("link set dev b down")
        daemon.says("waiting")
        session.show_log()

        step("Wi-Fi comes back, with another address")
        address = net.address("a", 77)
        route = f"route add default via {net.address('a', 1)} metric 1"
        ip(net, "link set dev wifi up", net.assign("wifi", address), route)
        session.answers_at(address)

        step("migratectl")
        show(ctl(net.m))
        equal([entry["moves"] for entry in ctl_json(net.m)], [2])
        session.ssh.stdin.close()
        equal(session.ssh.wait(LIMIT), 0)
print("\nOne session lived through three addresses and an outage.")
