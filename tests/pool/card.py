# SPDX-License-Identifier: GPL-2.0
"""The guest's RDMA device with card/faulty_card.c in front of it, which lists the parameters."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from harness import run

PARAMETERS = Path("/sys/module/faulty_card/parameters")


def built(path: str) -> Path:
    """A file below the directory that build/kernel/ has for the running kernel."""
    return Path(run("modinfo", "-n", "farmem").stdout.strip()).resolve().parents[2] / path


class Card:
    def __getattr__(self, name: str) -> int:
        return int((PARAMETERS / name).read_text())

    def set(self, **values: int) -> None:
        for name, value in values.items():
            (PARAMETERS / name).write_text(str(value))


@contextlib.contextmanager
def faulty_card(**values: int) -> Iterator[Card]:
    run("insmod", built("card/faulty_card.ko"), *(f"{name}={values[name]}" for name in values))
    try:
        yield Card()
    finally:
        run("rmmod", "faulty_card")
