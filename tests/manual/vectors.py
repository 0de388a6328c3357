#!/usr/bin/python3
# SPDX-License-Identifier: GPL-2.0
"""Computes the protocol's test vectors from Documentation/protocol.rst, without the engine.

It takes the inputs of each vector in vectors.json, and checks that the file has the right
results. With --write, it puts the results there instead. The engine is tested against the file.
"""

import argparse
import hashlib
import hmac
import ipaddress
import json
import sys
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

FILE = Path(__file__).resolve().parents[2] / "rust/protocol/tests/vectors.json"
CURVES = {1: ec.SECP192R1(), 2: ec.SECP256R1()}


def u8(number):
    return number.to_bytes(1)


def u32(number):
    return (number % 2**32).to_bytes(4)


def address(text):
    return ipaddress.IPv6Address(text if ":" in text else f"::ffff:{text}").packed


def option(*fields):
    body = b"".join(fields)
    return bytes([16, len(body) + 2]) + body


class Key:
    def __init__(self, key, vector):
        self.key, self.sequences = key, u32(vector["Ni"]) + u32(vector["Nj"])

    def hash(self, tail=b""):
        return hashlib.sha1(self.sequences + self.key + tail).digest()[:8]

    def mac(self, label, role, x):
        return hmac.digest(self.key, bytes([label, role]) + self.sequences + x, "sha1")

    def proof(self, label, role, *x):
        return self.mac(label, role, b"".join(x))[:8]

    def next(self, role):
        return (self.mac(6, role, b"\0") + self.mac(6, role, b"\1"))[:32]


def key_exchange(vector):
    results = {"K": bytes(32)}
    if curve := CURVES.get(vector["curve"]):
        ends = {end: ec.derive_private_key(int(vector[f"secret_{end}"], 16), curve) for end in "ij"}
        for end, secret in ends.items():
            point = secret.public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
            results[f"public_{end}"] = point if vector["curve"] == 1 else point[1:]
        results["K"] = ends["i"].exchange(ec.ECDH(), ends["j"].public_key()).rjust(32, b"\0")
    key, number = Key(results["K"], vector), u8(vector["I"])
    token, request = key.hash(), key.hash(u32(vector["S"]) + number)
    return results | {"T": token, "R": request, "migrate_option": option(number, token, request)}


def proofs(vector):
    """Every message of the exchanges that the end with the role `mover` starts under K."""
    key, number = Key(bytes.fromhex(vector["K"]), vector), u8(vector["I"])
    mover, challenger = vector["mover"], 1 - vector["mover"]
    received, mss = u32(vector["received"]), vector["MSS"].to_bytes(2)
    header = u32(vector["challenge_seq"]) + u32(vector["S"] + 1)
    version, have = u32(vector["version"]), u8(vector["have"])
    list_type = u8(64 + 8 * vector["count"] + vector["index"])
    entry, invited = address(vector["list_address"]), address(vector["invite_address"])

    nonce_end = key.mac(10, challenger, number + address(vector["challenger_address"]))[:2]
    nonce = bytes.fromhex(vector["nonce_start"]) + nonce_end
    # For each message: the fields before its proof, and the proof.
    messages = {
        "request": ([number, key.hash()], key.hash(u32(vector["S"]) + number)),
        "challenge": (
            [number, received, nonce],
            key.proof(1, challenger, number, header, received, nonce),
        ),
        "response": ([b"\1", number, key.hash(), mss], key.proof(2, mover, number, nonce, mss)),
        "confirm": ([b"\2", number], key.proof(3, challenger, number, nonce)),
        "pause": ([b"\3", number], key.proof(4, mover, number)),
        "paused": ([b"\4", number], key.proof(5, challenger, number)),
        "list": ([list_type, version[3:], entry], key.proof(7, mover, version, list_type, entry)),
        "listed": ([b"\5", version[3:], have], key.proof(8, challenger, version, have)),
        "invite": ([b"\6", number, invited], key.proof(9, mover, number, invited)),
    }
    results = {"nonce": nonce}
    for name, (fields, proof) in messages.items():
        results |= {f"{name}_proof": proof, f"{name}_option": option(*fields, proof)}
    return results


def ratchet(vector):
    results, key = {}, Key(bytes.fromhex(vector["K"]), vector)
    for step in (1, 2, 3):
        key = Key(key.next(vector["mover"]), vector)
        results |= {f"K{step}": key.key, f"T{step}": key.hash()}
    return results


SECTIONS = {"vectors": key_exchange, "proofs": proofs, "ratchets": ratchet}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the results in the file")
    write = parser.parse_args().write
    file = json.loads(FILE.read_text())
    wrong = []
    for section, compute in SECTIONS.items():
        for index, vector in enumerate(file[section]):
            for name, value in compute(vector).items():
                if vector.get(name) != value.hex():
                    wrong.append(f"{FILE.name}: {section}[{index}].{name} should be {value.hex()}")
                    vector[name] = value.hex()
    if write:
        FILE.write_text(json.dumps(file, indent=1) + "\n")
    elif wrong:
        sys.exit("\n".join(wrong))


main()
