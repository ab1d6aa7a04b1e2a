"""`perplc limits`: list the limits, with the values in force."""

from __future__ import annotations

import argparse

from perplc.cli.terminal import table_lines
from perplc_runtime.support.limits import LIMITS

EXAMPLES = """
perplc limits
PERPLC_LIMIT_MEMORY=64G perplc limits
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has only the arguments that every command has."""


def run(options: argparse.Namespace) -> int:
    rows = [(limit.name, limit.show(limit.value), limit.meaning) for limit in LIMITS.values()]
    print(*table_lines(("limit", "value", "on"), rows), sep="\n")
    return 0
