#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""The kernel's own TCP selftests give the same results with the module as without it."""

import os
import re
import shutil
import subprocess
import tempfile

from lib.check import equal
from lib.host import Host
from lib.module import unloaded
from lib.runner import case, main

# Each prints a verdict for every check, or fails as a whole.
COMMANDS = {
    "bind_timewait": "./bind_timewait",
    "bind_wildcard": "./bind_wildcard",
    "ip_local_port_range": "sysctl -qw net.ipv4.ip_local_port_range='40000 49999' && "
    "./ip_local_port_range -v ip4_tcp -v ip6_tcp",
    "reuseaddr_conflict": "./reuseaddr_conflict",
    "reuseaddr_ports_exhausted": "./reuseaddr_ports_exhausted.sh",
    "reuseport_bpf": "./reuseport_bpf",
    "reuseport_dualstack": "./reuseport_dualstack",
    "sk_bind_sendto_listen": "./sk_bind_sendto_listen",
    "sk_connect_zero_addr": "./sk_connect_zero_addr",
    "so_incoming_cpu": "./so_incoming_cpu",
    "tcp_fastopen_backup_key": "./tcp_fastopen_backup_key",
    "tcp_inq": "./tcp_inq -4 -p 5000 && ./tcp_inq -6 -p 5001",
    "sk_so_peek_off": "./sk_so_peek_off",
    # The rest run between namespaces, where migration is negotiated.
    # msg_zerocopy sends for 0.2 seconds more than -t says.
    "msg_zerocopy": "./msg_zerocopy.sh 4 tcp -t 0 && ./msg_zerocopy.sh 6 tcp -t 0",
    "tcp_ao_connect": "./connect_ipv4 && ./connect_ipv6",
    "tcp_ao_restore": "./restore_ipv4",
    "tcp_ao_rst": "./rst_ipv4",
    "tcp_ao_unsigned_md5": "./unsigned-md5_ipv4",
}

VERDICT = re.compile(
    r"^(ok|not ok)\b(?: \d+ (# SKIP|# XFAIL)?)?|^(SUCCESS|Success|PASSED|PASS)", re.MULTILINE
)


def results(command):
    host = Host("upstream")
    host.ip("link set dev lo up")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    process = host.start("unshare", "--mount", "sh", "-c", command, **pipes)
    output = process.communicate()[0]
    host.destroy()
    # Some run their checks in threads, so the order varies.
    return (process.returncode, sorted(VERDICT.findall(output))), output


@case(alone=True, program=tuple(COMMANDS))
def same_results(net, program):
    os.chdir(
        shutil.copytree(
            os.environ["TCP_MIGRATE_UPSTREAM"], tempfile.mktemp(dir="/run"), symlinks=True
        )
    )
    with unloaded():
        without, _ = results(COMMANDS[program])
    loaded, output = results(COMMANDS[program])
    passed = sum(verdict[0] != "not ok" and not verdict[1] for verdict in loaded[1])
    print(f"status {loaded[0]}, {passed} of {len(loaded[1])} checks pass")
    equal(loaded, without)
    assert loaded[0] == 0, output[-3000:]


main()
