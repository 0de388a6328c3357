# SPDX-License-Identifier: GPL-2.0
"""A network namespace."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import threading

from .check import until

CLONE_NEWNET = 0x40000000
SIOCETHTOOL, ETHTOOL_GLINK = 0x8946, 0xA
IFA_F_TENTATIVE = 0x40
_libc = ctypes.CDLL(None, use_errno=True)
_entered = threading.local()


def _call(function, *arguments):
    if function(*arguments):
        raise OSError(ctypes.get_errno(), function.__name__)


def unshare(flags):
    _call(_libc.unshare, flags)


def ptrace(request, pid):
    _call(_libc.ptrace, request, pid, None, None)


def _current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _has_carrier(sock, link):
    """Asking also makes the kernel act at once on a change of carrier that it has put off."""
    value = (ctypes.c_uint32 * 2)(ETHTOOL_GLINK, 0)
    try:
        fcntl.ioctl(
            sock, SIOCETHTOOL, struct.pack("16sP16x", link.encode(), ctypes.addressof(value))
        )
    except OSError:
        return False
    return bool(value[1])


class Host:
    """`with host:` puts the calling thread inside it."""

    def __init__(self, name):
        self.name = name
        self._sockets, self._processes = [], []
        outside = _current()
        unshare(CLONE_NEWNET)
        self._fd = _current()
        _call(_libc.setns, outside, CLONE_NEWNET)
        os.close(outside)
        self.path = f"/proc/{os.getpid()}/fd/{self._fd}"
        self.sysctl("ipv6.conf.default.accept_dad", 0)

    def __enter__(self):
        _entered.__dict__.setdefault("stack", []).append(_current())
        _call(_libc.setns, self._fd, CLONE_NEWNET)
        return self

    def __exit__(self, *_):
        outside = _entered.stack.pop()
        _call(_libc.setns, outside, CLONE_NEWNET)
        os.close(outside)

    def run(self, *command, input=None, check=True):
        with self:
            done = subprocess.run(command, input=input, capture_output=True, text=True)
        assert not check or done.returncode == 0, f"{command} {input}: {done.stdout}{done.stderr}"
        return done.stdout

    def start(self, *command, **options):
        """A process that is killed with the host."""
        with self:
            self._processes.append(subprocess.Popen(command, **options))
        return self._processes[-1]

    def ip(self, *lines):
        self.run("ip", "-batch", "-", input="\n".join(lines))
        self.settle()

    def settle(self):
        """Waits until links that have a carrier can send, and their addresses can be used.

        The kernel leaves both to a worker, which may run after `ip` has ended. A case that went
        ahead would lose its first packet, or connect from a link-local address. Addresses that
        undergo duplicate address detection are not waited for.
        """

        def ready():
            links = [name for _, name in socket.if_nameindex() if _has_carrier(sock, name)]
            return not any(
                int(flags, 16) & IFA_F_TENTATIVE and link in links and not detects(link)
                for *_, flags, link in map(str.split, self.read("if_inet6").splitlines())
            )

        def detects(link):
            with open(f"/proc/sys/net/ipv6/conf/{link}/accept_dad") as file:
                return int(file.read())

        with self, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            until(ready, f"usable addresses on {self.name}")

    def tc(self, *lines):
        self.run("tc", "-batch", "-", input="\n".join(lines))

    def nft(self, text):
        self.run("nft", "-f", "-", input=text)

    def filter(self, table, hook, *rules, kind="filter", priority=0):
        """Makes `table` hold just these rules; none empties it."""
        chain = f"type {kind} hook {hook} priority {priority}\n" + "\n".join(rules)
        head = f"table inet {table}"
        self.nft(f"{head}\ndelete {head}\n{head} {{\nchain c {{\n{chain}\n}}\n}}\n")

    def packets(self, table):
        """The counts of the `counter` statements in `table`."""
        words = self.run("nft", "list", "table", "inet", table).split()
        return [int(words[i + 1]) for i, word in enumerate(words) if word == "packets"]

    def sysctl(self, name, value):
        with self, open("/proc/sys/net/" + name.replace(".", "/"), "w") as file:
            file.write(str(value))

    def open(self, path, flags=os.O_RDONLY):
        """Opens a file under this host's /proc/net."""
        with self:
            return os.open(f"/proc/thread-self/net/{path}", flags)

    def read(self, path):
        with open(self.open(path)) as file:
            return file.read()

    def socket(self, *arguments):
        with self:
            return self.adopt(socket.socket(*arguments))

    def adopt(self, sock):
        self._sockets.append(sock)
        return sock

    def files(self):
        with self:
            return os.listdir("/proc/thread-self/net/migrate")

    def counters(self, group="MigrateExt"):
        lines = (self.read("netstat") + self.read("snmp")).splitlines()
        names, values = (line.split()[1:] for line in lines if line.startswith(f"{group}:"))
        return dict(zip(names, map(int, values), strict=True))

    def expect(self, **wanted):
        """Waits for the counters to have these values. `...` stands for any but zero."""

        def reached():
            now = self.counters()
            return all(now[k] > 0 if v is ... else now[k] == v for k, v in wanted.items())

        until(reached, f"counters {wanted} on {self.name}")

    def summary(self):
        counted = {name: value for name, value in self.counters().items() if value}
        sockets = self.run("ss", "-HOtanoi", check=False)[:2000]
        return f"{self.name}: {counted} {self.files()[:20]}\n{sockets}".rstrip()

    def destroy(self):
        """Leaves no connection behind to pin the namespace and the module."""
        if self._fd is None:
            return
        for process in self._processes:
            process.kill()
            process.wait()
        for sock in self._sockets:
            if sock.fileno() >= 0:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                sock.close()
        if os.path.exists("/proc/net/migrate") and self.files():
            self.run("ss", "-Kt")
        self.forget()

    def forget(self):
        """Drops our hold on the namespace, as `ip netns delete` does."""
        os.close(self._fd)
        self._fd = None
