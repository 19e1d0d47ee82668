# SPDX-License-Identifier: GPL-2.0
"""Container images, made from this machine's programs."""

import hashlib
import io
import json
import re
import tarfile
from pathlib import Path

from harness import run

PAUSE = "localhost/pause:test"


def tar(files: dict[str, bytes]) -> bytes:
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name.lstrip("/"))
            entry.size, entry.mode = len(data), 0o755
            archive.addfile(entry, io.BytesIO(data))
    return out.getvalue()


def image(name: str, command: list[str]) -> bytes:
    """An archive as `docker save` writes it, of the command's program and its libraries."""
    libraries = re.findall(r"(/\S+) \(0x", run("ldd", command[0], check=False).stdout)
    layer = tar({path: Path(path).read_bytes() for path in [command[0], *libraries]})
    digest = f"sha256:{hashlib.sha256(layer).hexdigest()}"
    config = {"architecture": "amd64", "os": "linux", "config": {"Cmd": command},
              "rootfs": {"type": "layers", "diff_ids": [digest]}}
    manifest = [{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]
    return tar({"layer.tar": layer, "config.json": json.dumps(config).encode(),
                "manifest.json": json.dumps(manifest).encode()})
