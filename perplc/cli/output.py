"""Where a command's output goes, and how a number is written in JSON."""

from __future__ import annotations

import argparse
import math
import os
import sys
from collections.abc import Collection, Iterable

from perplc.cli.main import UsageError
from perplc_runtime.support.files import write_atomically


def is_file(path: str | None) -> bool:
    """With no `-o`, or with `-o -`, the output goes to standard output."""
    return path not in (None, "-")


def keep_sources(path: str | None, options: argparse.Namespace, replaceable: Collection[str] = ()) -> None:
    """Refuse to write over a file that the command line reads, unless the output is a new version of that file."""
    from perplc_runtime.binding.table_files import split_sheet

    assigned = (value for flag in ("param", "type", "corpus", "lattice") for _, value in getattr(options, flag, ()))
    named = [options.program, getattr(options, "values", None), getattr(options, "symbols", None), *assigned]
    keep(path, [split_sheet(source)[0] for source in named if source and source not in replaceable])


def keep(path: str | None, sources: Iterable[str]) -> None:
    if path is not None and is_file(path) and os.path.isfile(path):
        for source in filter(os.path.isfile, sources):
            if os.path.samefile(source, path):
                raise UsageError(f"-o {path} would overwrite a file that this command reads")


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
