# SPDX-License-Identifier: GPL-2.0
"""The manual's commands, and the machine that their examples take for granted."""

import re
from collections.abc import Iterator
from pathlib import Path

from harness import TOP

PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]

# These belong in the checkout, and the rest on a machine with the packages.
IN_CHECKOUT = re.compile(r"(sudo )?make\b|tests/vm/run|build/")

POOL = """
[ -e pool.key ] || install -m 600 /etc/farmem/farmemd.key pool.key
for host in 2 3 4; do
    systemctl -q is-active pool$host ||
        systemd-run -q -u pool$host farmemd --listen 192.0.2.$host --size 256M --key $PWD/pool.key
done
until [ "$(rdma resource show cm_id | grep -c 'LISTEN.*192.0.2')" = 3 ]; do sleep 0.5; done
"""

CONTAINER = """
podman image exists busybox || tar -c -C / bin/busybox | podman import - busybox
podman run -d -i --pull never --replace --stop-timeout 0 --network none --name web busybox \
    /bin/busybox awk 'BEGIN { for (i = 0; i < 6000; i++) a[i] = sprintf("%04000d", i); print "full"
                              fflush(); getline }'
until [ "$(podman logs web)" = full ]; do sleep 0.5; done
"""

# Runs until the script ends. With set -e, the kill fails the script if the server has died.
TCP_SERVER = r"""\1 &
trap 'kill -QUIT $!; wait $!' EXIT
until ss -Hlt sport = :7476 | grep .; do kill -0 $!; sleep 0.5; done"""

REDIS = "redis-cli debug populate 10000 key 4000\n"
EXAMPLES = "/usr/share/doc/libfarmem-dev/examples"

# What is done before each block that has this text.
BEFORE = {
    "redis.service": REDIS,
    "farmemctl config": POOL + "install -m 600 pool.key /etc/farmem/pool.key\n"
                        "cp example.ini /etc/farmem/farmem.conf",
    "podman inspect": CONTAINER,
    "big.txt": "seq 100000 >big.txt; exec >/dev/null",
    "node-exporter": "mkdir -p /var/lib/prometheus/node-exporter",
    "mem1,mem2": ": >/etc/farmem/farmem.conf; systemctl reload farmem; farmemctl revert --all"
                 + POOL,
    "web.service": "systemctl -q is-active web || systemd-run -q -u web sleep infinity",
    "keep.bpf.c": "cp example.c keep.bpf.c",
    "clean.bpf.c": "cp example.c clean.bpf.c",
    "/sys/kernel/config": "modprobe nvmet; systemctl start sys-kernel-config.mount",
    "cryptsetup open": "farmemctl backend remove fabric",
    "rdma://192.0.2.2": POOL,
    "sum.c": "cp example.c sum.c",
    "examples/lookup": f"mkdir -p build/examples; cc -o build/examples/lookup {EXAMPLES}/lookup.c "
                       "$(pkg-config --cflags --libs libfarmem)",
    "_plugin.c": f"mkdir -p plugins; cp {EXAMPLES}/*_plugin.c .\n"
                 "[ -e pool.key ] || (umask 077; head -c 32 /dev/urandom >pool.key)",
}

# How the guest differs from the machine of the examples.
INSTEAD = [
    (r"--size (64|1)G", "--size 256M"),
    (r"block:/dev/nvme1n1", "block:/dev/nvme0n1"),
    (r"rd_nr=1 rd_size=.*", "rd_nr=2 rd_size=262144"),
    (r"(?m)^farmemd (.*192.0.2.2.*)", r"systemd-run -q -u pool2 --same-dir farmemd \1"),
    (r"(?m)^mdadm", r"udevadm settle; until [ -e /dev/nvme2n1 ]; do sleep 0.5; done; mdadm"),
    (r"(?m)^(farmemd --tcp [^&\n]*)&?$", TCP_SERVER),
    # It has no firmware to enrol a key with.
    (r"sudo mokutil --import", "openssl x509 -inform der -noout -in"),
]


def fenced(page: Path) -> Iterator[tuple[str, str]]:
    for match in re.finditer(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text()):
        yield match[1], match[2]


def command_blocks(page: Path) -> list[str]:
    """A block without a language is a command unless it is a drawing, and so indented."""
    return [text for language, text in fenced(page)
            if language == "sh" or (not language and re.match(r"[a-z(]", text))]


def checkout_commands(page: Path) -> list[str]:
    return [line for block in command_blocks(page) for line in block.splitlines()
            if IN_CHECKOUT.match(line)]


def second_target(block: str) -> str:
    for ours, theirs in [("far1", "far2"), ("ports/1", "ports/2"), ("ram0", "ram1"), (".2.2", ".2.3")]:
        block = block.replace(ours, theirs)
    return block


def scripts(page: Path) -> Iterator[str]:
    """What to run in the guest, in order, for a page."""
    for language, text in dict(reversed(list(fenced(page)))).items():
        if language in ("c", "ini"):
            yield f"cat >example.{language} <<'END'\n{text}END"
    for block in command_blocks(page):
        lines = [line for line in block.splitlines() if not IN_CHECKOUT.match(line)]
        script = "\n".join([*(text for sign, text in BEFORE.items() if sign in block), *lines])
        for pattern, replacement in INSTEAD:
            script = re.sub(pattern, replacement, script)
        if lines:
            yield script
        if "/sys/kernel/config/nvmet" in block:
            yield second_target(script)
