# SPDX-License-Identifier: GPL-2.0
"""A VPN that takes all of m's traffic, or only that to one address."""

import fcntl
import os
import struct

from .tools import ip

LAYOUT = {4: ("10.8.0.", ("0.0.0.0", "128.0.0.0")), 6: ("2001:db8:8::", ("::", "8000::"))}


class Tunnel:
    """A tun device on m and one on r, with a `cat` between them each way."""

    def __init__(self, net, only=None):
        self.prefix, halves = LAYOUT[net.version]
        self.inside, ends = f"{self.prefix}2", []
        for host, address in ((net.m, self.inside), (net.r, f"{self.prefix}1")):
            with host:
                ends.append(os.open("/dev/net/tun", os.O_RDWR))
            # TUNSETIFF, with IFF_TUN and IFF_NO_PI.
            fcntl.ioctl(ends[-1], 0x400454CA, struct.pack("16sH22x", b"corp", 0x1001))
            host.ip(f"address add {address}/{net.length} dev corp", "link set dev corp up")
        self.pumps = [
            net.m.start("cat", stdin=source, stdout=sink) for source, sink in (ends, ends[::-1])
        ]
        for end in ends:
            os.close(end)
        prefixes = [only] if only else [f"{half}/1" for half in halves]
        ip(net, *(f"route add {prefix} dev corp" for prefix in prefixes))

    def drop(self):
        for pump in self.pumps:
            pump.kill()
            pump.wait()
