# SPDX-License-Identifier: GPL-2.0
"""Many SYNs for host s, through a tun device of its own. Its replies end there."""

import fcntl
import os
import struct

from .network import PORT
from .packet import MIGRATE, MSS, PERMIT, SACK_OK, SYN, TIMESTAMPS, WSCALE, Packet

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
USUAL = {MSS: (1460).to_bytes(2), SACK_OK: b"", TIMESTAMPS: b"\0\0\0\1" + bytes(4), WSCALE: b"\7"}
OFFER = {PERMIT: b"\2" + b"key bytes"}
PORTS = 50_000


def request(token):
    """The option of a Migrate SYN whose hash is wrong."""
    return {MIGRATE: b"\1" + token + b"no proof"}


class Flood:
    def __init__(self, net):
        self.net, self.sent = net, 0
        with net.s:
            self._tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self._tun, TUNSETIFF, struct.pack("16sH22x", b"flood", IFF_TUN | IFF_NO_PI))
        net.s.ip("link set dev flood up", net.assign("flood", net.address("x", 1)))

    def packets(self, options, count):
        """The next `count` SYNs, each with a 4-tuple of its own."""
        packets, tcp = [], 20 if self.net.version == 4 else 40
        for number in range(self.sent, self.sent + count):
            host, port = divmod(number, PORTS)
            if not packets or port == 0:
                source = self.net.address("x", 2 + host % 200)
                first = Packet(source, 1024, self.net.S, PORT, 0xFFFF, 0, SYN, USUAL | options)
                packet = bytearray(bytes(first))
            # What the port gains the sequence number loses, so the checksum holds.
            struct.pack_into("!HHI", packet, tcp, 1024 + port, PORT, 0xFFFF - port)
            packets.append(bytes(packet))
        self.sent += count
        return packets

    def write(self, packets):
        """Each has been received when its write returns."""
        write, tun = os.write, self._tun
        for packet in packets:
            write(tun, packet)

    def send(self, options, count):
        self.write(self.packets(options, count))

    def close(self):
        os.close(self._tun)
