"""Where a command's output goes, and how a number is written in JSON."""

from __future__ import annotations

import math
import sys

from perplc_runtime.files import write_atomically


def is_file(path: str | None) -> bool:
    """With no `-o`, or with `-o -`, the output goes to standard output."""
    return path not in (None, "-")


def write(path: str | None, content: str | bytes) -> None:
    if path is not None and is_file(path):
        write_atomically(path, content)
    elif isinstance(content, bytes) and hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(content)
    else:
        print(content if isinstance(content, str) else content.decode(errors="replace"), end="")


def json_number(number: float) -> float | str:
    """JSON has no infinity."""
    return str(number) if math.isinf(number) else number
