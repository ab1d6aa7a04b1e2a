"""`perplc cache`: show or clear the cache."""

from __future__ import annotations

import argparse
import time

from perplc.cli.terminal import table_lines
from perplc_runtime.support import cache
from perplc_runtime.support.limits import CACHE_SIZE, show_bytes

EXAMPLES = """
perplc cache
perplc cache clear
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action", nargs="?", default="info", choices=("info", "path", "list", "clear"), help="default: info"
    )


def run(options: argparse.Namespace) -> int:
    entries = cache.entries()
    summary = (
        f"{len(entries):,} {'entry' if len(entries) == 1 else 'entries'}, {show_bytes(sum(e.size for e in entries))}"
    )
    match options.action:
        case "path":
            print(cache.folder())
        case "list":
            rows = [
                (time.strftime("%F %R", time.localtime(used)), show_bytes(size), path) for used, size, path in entries
            ]
            print(*table_lines(("last used", "size", "file"), rows), sep="\n")
        case "clear":
            cache.clear()
            print(f"deleted {summary}")
        case _:
            print(f"{cache.folder()}\n{summary}, of at most {show_bytes(CACHE_SIZE.value)}")
    return 0
