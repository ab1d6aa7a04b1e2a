"""The inputs on a command line, read whole, for the commands that give one answer for all of them."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from perplc.cli import cases, inputs, terminal
from perplc.engine.model import Model
from perplc_runtime.support.errors import PerplError

NAMED = 5
"""How many inputs of weight 0 a warning points at."""


class Corpus(NamedTuple):
    """The inputs that could be read, and where each is. `status` is 1 if any could not.

    `beside` has the place and the text of each one's line in the file that was read along with them.
    """

    columns: dict[str, list[Any]]
    places: list[str]
    status: int
    beside: Sequence[tuple[str, str]] = ()

    def warn_of_zeros(self, skipped: Sequence[int]) -> None:
        if skipped:
            named = ", ".join([*(self.places[index] for index in skipped[:NAMED]), *["..."] * (len(skipped) > NAMED)])
            terminal.warn(f"{len(skipped):,} of {len(self.places):,} inputs had weight 0 and were left out ({named})")


def read_whole(options: argparse.Namespace, model: Model, beside: str | None = None) -> Corpus:
    """A line that cannot be read is reported at once, and left out."""
    columns: dict[str, list[Any]] = {name: [] for name, _ in options.input + options.corpus}
    places, lines, status = [], [], 0
    for case in inputs.read_cases(options, model, beside=beside):
        if isinstance(case.call, PerplError):
            cases.report_failure(case, case.call, as_json=False)
            status = 1
            continue
        places.append(case.place)
        lines += [(case.beside.place, case.beside.text)] if case.beside else []
        for name, value in case.values.items():
            columns[name].append(value)
    return Corpus(columns, places, status, lines)
