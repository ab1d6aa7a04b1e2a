"""Named limits, set well above real use, that turn a runaway into a prompt error.

A limit's value is the first of: what `set_limits` (or `--limit NAME=VALUE`) gave it, the environment variable
`PERPLC_LIMIT_NAME`, and its default. Every limit is declared here, so that they can be listed without the compiler.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable

from perplc_ir.nodes import NamedTuple
from perplc_runtime.support.errors import DataError, LimitError
from perplc_runtime.support.machine import usable_memory

LIMITS: dict[str, Limit] = {}
_chosen: dict[str, int] = {}


class Limit(NamedTuple):
    """`unit` is what it counts, in the plural."""

    name: str
    default: int | Callable[[], int]
    unit: str
    meaning: str

    @property
    def variable(self) -> str:
        return f"PERPLC_LIMIT_{self.name.upper()}"

    @property
    def value(self) -> int:
        if self.name in _chosen:
            return _chosen[self.name]
        if text := os.environ.get(self.variable):
            return parse_amount(text, self.variable)
        return self.default if isinstance(self.default, int) else self.default()

    @property
    def advice(self) -> str:
        return f"raise it with --limit {self.name}=N, with {self.variable}=N or with perplc.set_limits({self.name}=N)"

    def show(self, amount: float) -> str:
        if self.unit == "bytes":
            return show_bytes(amount)
        return f"{show_count(amount)} {self.unit}"

    def complaint(self, amount: float, subject: str) -> str:
        """`subject` ends in a verb: "the result has", "this input needs"."""
        return f"{subject} {self.show(amount)}, more than the limit of {self.show(self.value)}"

    def check(self, amount: float, subject: str) -> None:
        if amount > self.value:
            raise LimitError(f"{self.complaint(amount, subject)}; {self.advice}")


def set_limits(**amounts: int | str | None) -> None:
    """Set limits by name for this process, as in `set_limits(memory="64G")`. None restores the default."""
    for name, amount in amounts.items():
        if name not in LIMITS:
            raise DataError(f"there is no limit called `{name}`; the limits are {', '.join(LIMITS)}")
        if amount is None:
            _chosen.pop(name, None)
        else:
            _chosen[name] = parse_amount(str(amount), f"the limit `{name}`")


def check_memory(amount: float, subject: str) -> None:
    """Refuse to allocate this many bytes for `subject`. Amounts under a mebibyte are not worth looking the limit up."""
    if amount > 1 << 20:
        MEMORY.check(amount, f"{subject} needs")


def check_file(size: int, name: str, copies: int = 2) -> None:
    """Refuse to read what the machine cannot hold. A lower limit on `memory` is for calls, and does not count."""
    if size > 1 << 20 and copies * size > usable_memory():
        MEMORY.check(copies * size, f"reading {name} needs at least")


def parse_amount(text: str, owner: str) -> int:
    """A number such as `5000`, `1e9` or `64G`. The suffixes are powers of 1024."""
    found = re.fullmatch(r"(\d{1,30}(?:\.\d+)?(?:e\+?\d\d?)?) *(?:([kmgt])i?)?b?", re.sub("[_,]", "", text).lower())
    if not found:
        raise DataError(f"{owner} must be a number such as 5000, 1e9 or 64G, not {text!r}")
    return int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def show_count(amount: float) -> str:
    if amount < 1e15:
        return f"{int(amount):,}"
    return f"{amount:.3g}" if amount < 1e300 else "over 1e300"


def show_bytes(amount: float) -> str:
    for power, unit in enumerate(("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")):
        if amount < 1024 ** (power + 1):
            return f"{amount / 1024**power:.4g} {unit}"
    return f"{show_count(amount)} bytes"


def _declare(name: str, default: int | Callable[[], int], unit: str, meaning: str) -> Limit:
    LIMITS[name] = Limit(name, default, unit, meaning)
    return LIMITS[name]


MEMORY = _declare("memory", usable_memory, "bytes", "what one call or table may need (default: 80% of the machine's)")
RESULT_SIZE = _declare("result_size", 10_000_000, "values", "the values that one result may list")
INPUT_SIZE = _declare("input_size", 1_000_000_000, "nodes", "the length of one input")
SOURCE_SIZE = _declare("source_size", 64 << 20, "bytes", "one source file")
CACHE_SIZE = _declare("cache_size", 1 << 30, "bytes", "the cache, past which the entries used longest ago are deleted")
BLOCKS = _declare("blocks", 20_000, "blocks", "the shapes of value that one definition may take and give")
PLANNING = _declare(
    "planning", 30_000, "terms", "the terms that planning may make, beyond 30 for each rule of the program"
)
NESTING = _declare("nesting", 10_000, "levels", "how deeply a program nests, chains of `let` and literals aside")
NUMERAL = _declare("numeral", 1_000_000, "constructors", "the value of one numeral, which is a chain of `Succ`")
TYPE_SIZE = _declare("type_size", 10_000, "parts", "one type, written out in full")
INSTANCES = _declare("instances", 50_000, "instances", "the copies of definitions, or of datatypes, one for each type")
PROGRAM_SIZE = _declare("program_size", 2_000_000, "nodes", "a program once its patterns and instances are expanded")
DRAW_SECONDS = _declare("draw_seconds", 60, "seconds", "the time that Graphviz may take over one picture")
EXACT_DIGITS = _declare("exact_digits", 100_000, "digits", "a numerator or denominator in exact arithmetic")
LISTING_STEPS = _declare(
    "listing_steps", 500_000, "steps", "the search for the values of a result that is built with an accumulator"
)
DRAW_NODES = _declare("draw_nodes", 5_000, "calls", "the derivation in one picture")
DERIVATION_SIZE = _declare("derivation_size", 20_000_000, "steps", "one derivation from best, top or sample")
