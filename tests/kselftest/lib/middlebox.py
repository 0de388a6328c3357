# SPDX-License-Identifier: GPL-2.0
"""Lets a case see and change, at the router, the segments that the protocol is made of."""

import ctypes
import threading
import traceback
from ctypes import POINTER, byref, c_char_p, c_int, c_uint32, c_void_p
from select import select

from .check import until
from .packet import MIGRATE, Packet

CONTROL = ("tcp flags & (syn | rst) != 0", "tcp option 15 exists", "tcp option 16 exists")
NF_DROP, NF_ACCEPT, COPY_PACKET = 0, 1, 2

_Callback = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p)
_nfq = ctypes.CDLL("libnetfilter_queue.so.1")
for _name, _result, _arguments in (
    ("open", c_void_p, []),
    ("create_queue", c_void_p, [c_void_p, ctypes.c_uint16, _Callback, c_void_p]),
    ("set_mode", c_int, [c_void_p, ctypes.c_uint8, ctypes.c_uint]),
    ("fd", c_int, [c_void_p]),
    ("handle_packet", c_int, [c_void_p, c_char_p, c_int]),
    ("get_msg_packet_hdr", c_void_p, [c_void_p]),
    ("get_payload", c_int, [c_void_p, POINTER(c_void_p)]),
    ("set_verdict", c_int, [c_void_p, c_uint32, c_uint32, c_uint32, c_char_p]),
):
    _function = getattr(_nfq, f"nfq_{_name}")
    _function.restype, _function.argtypes = _result, _arguments


class Middlebox:
    """`rule` gets each segment, may change it, and returns "drop", "double", "hold" or None."""

    def __init__(self, net, rule=None, matches=CONTROL):
        self.rule, self.seen, self.held = rule, [], []
        self._router = net.r
        self._callback = _Callback(self._decide)
        with net.r:
            self._handle = _nfq.nfq_open()
        self._queue = _nfq.nfq_create_queue(self._handle, 0, self._callback, None)
        assert self._queue and _nfq.nfq_set_mode(self._queue, COPY_PACKET, 0xFFFF) == 0
        threading.Thread(target=self._serve, daemon=True).start()
        net.r.filter("middlebox", "forward", *(f"{match} queue num 0" for match in matches))

    def _serve(self):
        with open(_nfq.nfq_fd(self._handle), "rb", buffering=0, closefd=False) as netlink:
            while select([netlink], [], []):
                message = netlink.read(0x11000)
                _nfq.nfq_handle_packet(self._handle, message, len(message))

    def _decide(self, _queue, _header, attributes, _context):
        number = int.from_bytes(ctypes.string_at(_nfq.nfq_get_msg_packet_hdr(attributes), 4))
        start = c_void_p()
        length = _nfq.nfq_get_payload(attributes, byref(start))
        data = ctypes.string_at(start, length)
        original, packet = Packet.parse(data), Packet.parse(data)
        try:
            fate = self.rule and self.rule(packet)
        except Exception:
            traceback.print_exc()
            fate = "drop"
        self.seen.append(original)
        changed = bytes(packet) if packet != original else b""
        verdict = NF_DROP if fate in ("drop", "hold") else NF_ACCEPT
        _nfq.nfq_set_verdict(self._queue, number, verdict, len(changed), changed or None)
        if fate == "double":
            packet.send(self._router)
        elif fate == "hold":
            self.held.append(packet)
        return 0

    def release(self):
        """Sends on what was held, late."""
        assert self.held, "nothing was held"
        while self.held:
            self.held.pop(0).send(self._router)

    def all(self, kind):
        return [packet for packet in self.seen if packet.kind == kind]

    def first(self, kind):
        return until(lambda: self.all(kind), f"a {kind}")[0]


def once(kind, fate, skip=0):
    """A rule for one segment of that kind. Its `done` says whether the segment came."""

    def rule(packet):
        if packet.kind == kind:
            rule.count += 1
            if rule.count == skip + 1:
                rule.done = True
                return fate

    rule.count, rule.done = 0, False
    return rule


def every(kind, fate):
    return lambda packet: fate if packet.kind == kind else None


def strip(*kinds):
    return lambda packet: packet.strip() if packet.kind in kinds else None


def flip(kind, index):
    """Changes a bit of that byte of the Migrate option."""

    def rule(packet):
        if packet.kind == kind:
            body = bytearray(packet.options[MIGRATE])
            body[index] ^= 1
            packet.options[MIGRATE] = bytes(body)

    return rule
