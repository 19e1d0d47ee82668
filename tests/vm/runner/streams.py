# SPDX-License-Identifier: GPL-2.0
"""The command's standard streams, each carried by a virtio serial port."""

import contextlib
import os
import socket


def write_all(descriptor: int, data: bytes) -> None:
    # A reader that has gone, such as head, is no failure of the guest's.
    with contextlib.suppress(BrokenPipeError):
        while data:
            data = data[os.write(descriptor, data):]


class Output:
    """Copies a port to a descriptor, up to the marker and exit status that end the stream.

    An end of file would not do: a daemon that the command left behind may hold the stream open.
    """

    def __init__(self, descriptor: int, marker: bytes) -> None:
        self.descriptor = descriptor
        self.marker = marker
        self.held = b""
        self.status: int | None = None

    def feed(self, data: bytes) -> None:
        data = self.held + data
        end = data.find(self.marker)
        if end < 0:
            end = self.possible_marker(data)
        write_all(self.descriptor, data[:end])
        self.held = data[end:]
        status, newline, _ = self.held[len(self.marker):].partition(b"\n")
        if newline:
            self.status = int(status)

    def possible_marker(self, data: bytes) -> int:
        """Where a marker might begin whose rest is still on its way."""
        for start in range(max(0, len(data) - len(self.marker)), len(data)):
            if self.marker.startswith(data[start:]):
                return start
        return len(data)


def copy_input(port: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := os.read(0, 65536):
            port.sendall(data)
    with contextlib.suppress(OSError):
        port.shutdown(socket.SHUT_WR)
