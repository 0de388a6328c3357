# SPDX-License-Identifier: GPL-2.0
"""Recording a link, as tcpdump would."""

import socket
import struct

from .packet import Packet

ETH_P_ALL, SO_RCVBUFFORCE, SO_TIMESTAMP = 3, 33, 29
SOL_PACKET, PACKET_STATISTICS = 263, 6
ETHERNET, ETHERNET_HEADER, SNAP = 1, 14, 1 << 17
# Where IPv4 and IPv6 name their payload's protocol.
PROTOCOL_AT = {b"\x08\x00": ETHERNET_HEADER + 9, b"\x86\xdd": ETHERNET_HEADER + 6}


class Capture:
    """Frames wait in the socket, so a recording costs no process and misses no last frame."""

    def __init__(self, host, link):
        self._frames = []
        self._tap = host.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self._tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        self._tap.bind((link, ETH_P_ALL))
        self._tap.setblocking(False)

    def _collect(self):
        while True:
            try:
                frame, [(_, _, stamp)], _, _ = self._tap.recvmsg(SNAP, 64)
            except BlockingIOError:
                break
            self._frames.append((*struct.unpack("ll", stamp), frame))
        _, dropped = struct.unpack("II", self._tap.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))
        assert not dropped, f"the capture lacks {dropped} frames"
        return self._frames

    def save(self, path):
        """Writes a pcap file. Returns its TCP segments, by frame number."""
        segments = {}
        with open(path, "wb") as file:
            file.write(struct.pack("IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, SNAP, ETHERNET))
            for number, (seconds, micros, frame) in enumerate(self._collect(), 1):
                file.write(struct.pack("4I", seconds, micros, len(frame), len(frame)) + frame)
                at = PROTOCOL_AT.get(frame[12:ETHERNET_HEADER])
                if at and frame[at] == socket.IPPROTO_TCP:
                    segments[number] = Packet.parse(frame[ETHERNET_HEADER:])
        return segments
