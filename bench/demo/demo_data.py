# SPDX-License-Identifier: GPL-2.0
"""demo_data.py DIRECTORY: print Redis commands that store the text of the C headers under it."""

import sys
from pathlib import Path

VALUE_BYTES = 4000


def main() -> None:
    text = b"".join(path.read_bytes() for path in sorted(Path(sys.argv[1]).rglob("*.h"))
                    if not path.is_symlink())
    if not text:
        sys.exit(f"no C headers under {sys.argv[1]}")
    for number, start in enumerate(range(0, len(text), VALUE_BYTES)):
        # redis-benchmark asks for keys of this form.
        words = [b"SET", b"key:%012d" % number, text[start:start + VALUE_BYTES]]
        sys.stdout.buffer.write(
            b"*3\r\n" + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words))


if __name__ == "__main__":
    main()
