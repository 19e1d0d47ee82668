# SPDX-License-Identifier: GPL-2.0
"""Values for bench-kv. They are made on the host, where that is quick."""

import json
import random
import uuid
from collections.abc import Iterator
from pathlib import Path

# With Redis's header, such a value fills a page.
LONGEST = 4090

WORDS = """the a and for with please leave at door gift wrap call before delivery blue black white
red green steel cotton leather wooden glass small large medium classic wireless portable organic
kitchen garden office travel winter summer shirt lamp cable chair bottle jacket speaker notebook
charger blanket knife backpack monitor kettle pillow sandals helmet candle drill mirror""".split()
NAMES = """Ada Ben Chen Dara Elif Femi Greta Hugo Ines Jonas Kenji Lena Mateo Nadia Omar Priya Quinn
Rosa Sven Tariq Almeida Becker Costa Dubois Eriksen Fischer Garcia Haddad Ivanov Jensen Kowalski
Larsen Moreau Nakamura Okafor Patel Rossi Schmidt Tanaka Weber""".split()
CITIES = "Berlin Lagos Lisbon Lyon Madrid Milan Mumbai Osaka Oslo Porto Seattle Toronto".split()
STATES = ["placed", "paid", "packed", "shipped", "delivered", "returned"]


def orders(draw: random.Random) -> Iterator[bytes]:
    """A shop's orders, of 1.5 KB on average: the same keys, with identifiers, numbers and text."""
    def identifier() -> str:
        return str(uuid.UUID(int=draw.getrandbits(128), version=4))

    def text(words: int) -> str:
        return " ".join(draw.choices(WORDS, k=words))

    def moment() -> str:
        return "2024-%02d-%02dT%02d:%02d:%02dZ" % tuple(
            1 + int(draw.random() * most) for most in (12, 28, 23, 59, 59))

    while True:
        first, last = draw.choices(NAMES, k=2)
        yield json.dumps({
            "id": identifier(), "created_at": moment(), "status": draw.choice(STATES),
            "customer": {"id": draw.randrange(10**7), "name": f"{first} {last}",
                         "email": f"{first}.{last}{draw.randrange(100)}@example.com".lower(),
                         "marketing_opt_in": draw.random() < 0.3},
            "shipping_address": {"street": f"{draw.randrange(1, 300)} {draw.choice(NAMES)} Street",
                                 "city": draw.choice(CITIES), "postcode": draw.randrange(10**5)},
            "items": [{"sku": f"SKU-{draw.randrange(10**5):05}", "title": text(4),
                       "quantity": draw.randint(1, 3), "unit_price": draw.randrange(20000) / 100,
                       "currency": "EUR", "discount": None, "in_stock": True}
                      for _ in range(draw.randint(1, 10))],
            "history": [{"status": state, "at": moment(), "source": "warehouse"}
                        for state in STATES[:draw.randint(1, 5)]],
            "payment": {"method": draw.choice(["card", "transfer", "wallet"]),
                        "reference": identifier()},
            "note": text(draw.randrange(12)),
        }, separators=(",", ":")).encode()


def noise(draw: random.Random) -> Iterator[bytes]:
    while True:
        yield draw.randbytes(LONGEST)


def make(path: Path, size: int, compressible: bool) -> None:
    """The same every time."""
    unfinished = path.with_suffix(".part")
    path.parent.mkdir(parents=True, exist_ok=True)
    with unfinished.open("wb") as file:
        for value in (orders if compressible else noise)(random.Random(1)):
            file.write(len(value).to_bytes(2, "little") + value)
            if file.tell() >= size:
                break
    unfinished.rename(path)
