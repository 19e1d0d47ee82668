# SPDX-License-Identifier: GPL-2.0
"""A private Ethernet between guests, made of Unix datagram sockets in one directory.

QEMU receives on ADDRESS.in and sends to ADDRESS.out, from where its own runner forwards each
frame. No guest acts as the switch, so any of them may die and come back.
"""

import os
import socket
import threading
from ipaddress import IPv4Address
from pathlib import Path

from .boot import SetupError

MAC_PREFIX = b"\x02\x00"  # locally administered; the IPv4 address follows
PATIENCE = 0.2  # seconds to wait for a receiver before taking it for paused


class Link:
    def __init__(self, directory: Path, address: IPv4Address) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.address = address
        # A socket's path holds only 108 bytes, which the directory's own name may exceed.
        self.directory = f"/proc/{os.getpid()}/fd/{os.open(directory, os.O_PATH)}"
        self.stalled: set[str] = set()
        self.claim_address()
        self.outgoing = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.outgoing.bind(self.path(address, "out"))
        self.peers: dict[str, socket.socket] = {}

    def path(self, address: object, suffix: str) -> str:
        return f"{self.directory}/{address}.{suffix}"

    def claim_address(self) -> None:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
            if probe.connect_ex(self.path(self.address, "out")) == 0:
                raise SetupError(f"another guest on this link has {self.address}: "
                                 "choose a different --address")
        for suffix in ("in", "out"):
            Path(self.path(self.address, suffix)).unlink(missing_ok=True)

    def qemu_arguments(self) -> list[str]:
        mac = (MAC_PREFIX + self.address.packed).hex(":")
        return ["-netdev",
                f"dgram,id=link,local.type=unix,local.path={self.path(self.address, 'in')},"
                f"remote.type=unix,remote.path={self.path(self.address, 'out')}",
                "-device", f"virtio-net-pci,netdev=link,mac={mac},romfile=,rx_queue_size=1024"]

    def start(self) -> None:
        threading.Thread(target=self.forward, daemon=True).start()

    def is_cut(self, address: object) -> bool:
        return os.access(self.path(address, "cut"), os.F_OK)

    def destinations(self, frame: bytes) -> list[str]:
        if frame.startswith(MAC_PREFIX):
            return [socket.inet_ntoa(frame[2:6])]
        return [name.removesuffix(".in") for name in os.listdir(self.directory)
                if name.endswith(".in") and name != f"{self.address}.in"]

    def forward(self) -> None:
        while True:
            frame = self.outgoing.recv(65536)
            if self.is_cut(self.address):
                continue
            for address in self.destinations(frame):
                if not self.is_cut(address):
                    self.send(frame, address)

    def send(self, frame: bytes, address: str) -> None:
        """Lose no frame to a busy guest, yet never let a paused one hold up the others."""
        try:
            if address not in self.peers:
                self.peers[address] = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
                self.peers[address].connect(self.path(address, "in"))
            self.peers[address].settimeout(0 if address in self.stalled else PATIENCE)
            self.peers[address].send(frame)
            self.stalled.discard(address)
        except (TimeoutError, BlockingIOError):
            self.stalled.add(address)
        except OSError:
            self.peers.pop(address).close()
