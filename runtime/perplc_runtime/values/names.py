"""The values of a leaf (an open type or an enumeration), and their indices.

A value is a name, or an integer where an open type has only a size. Names that differ only in Unicode normal form are
the same name unless a type has both.
"""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose

LARGEST_SIZE = 2**31 - 1
"""Compiled code reads symbols from 32-bit columns."""


class UnknownName(DataError):
    """A value that its type lacks."""


class Names:
    """`names` is None where the type has only a size. `index` has each name, for lookups that make no Python call."""

    def __init__(self, type_name: str, names: Sequence[str] | int) -> None:
        self.type_name = type_name
        self.names = None if isinstance(names, int) else tuple(names)
        self.size = names if isinstance(names, int) else len(names)
        self.index: dict[Any, int] = {compose(name): number for number, name in enumerate(self.names or ())}
        self.index.update(zip(self.names or (), range(self.size)))

    @property
    def given(self) -> tuple[str, ...] | int:
        """What `bind` takes to make this type."""
        return self.size if self.names is None else self.names

    def value(self, number: int) -> Any:
        return number if self.names is None else self.names[number]

    def get(self, value: Any) -> int | None:
        if isinstance(value, str):
            if self.names is not None:
                found = self.index.get(value)
                return self.index.get(compose(value)) if found is None else found
            value = natural(value) if value == "0" or not value.startswith("0") else None
        if is_integer(value) and 0 <= value < self.size:
            # Where 3 could be the name "3" or the fourth name, guessing would give a wrong number.
            return int(value) if self.index.get(str(value), value) == value else None
        return None

    def find(self, value: Any) -> int:
        found = self.get(value)
        if found is None:
            raise UnknownName(self._complaint(value))
        return found

    def _complaint(self, value: Any) -> str:
        complaint = f"{quote(value)} is not a value of {self.type_name}"
        if not self.size:
            return f"{complaint}, which has none"
        if self.names is None:
            return f"{complaint}, whose values are the integers from 0 to {self.size - 1}"
        if is_integer(value) and 0 <= value < self.size:
            return f"{value} is ambiguous in {self.type_name}: write '{value}' for the name, or use an index array"
        return complaint + suggestion(value, self.names)


class Booleans(Names):
    """Spreadsheets save `True` as `TRUE`, and JSON as `true`."""

    def __init__(self) -> None:
        super().__init__("Bool", ("False", "True"))
        self.index.update({False: 0, True: 1, "false": 0, "true": 1, "FALSE": 0, "TRUE": 1})

    def value(self, number: int) -> Any:
        return bool(number)

    def get(self, value: Any) -> int | None:
        return int(value) if isinstance(value, bool | np.bool_) else super().get(value)


class Indices(Names):
    """A `Fin` type whose size is not known yet: it numbers the integers that a table mentions, as they come."""

    def __init__(self, type_name: str) -> None:
        super().__init__(type_name, ())

    def find(self, value: Any) -> int:
        number = natural(value) if isinstance(value, str) else value
        if number is None or not is_integer(number) or not 0 <= number < LARGEST_SIZE:
            raise DataError(f"a value of {self.type_name} is an integer from 0, not {quote(value)}")
        return self.index.setdefault(int(number), len(self.index))


class Mentions(Names):
    """An open type that is not known yet: it numbers whatever a table mentions, as it comes."""

    def __init__(self, type_name: str) -> None:
        super().__init__(type_name, ())

    def find(self, value: Any) -> int:
        if type(value) is not str:
            if not (isinstance(value, str) or (is_integer(value) and 0 <= value < LARGEST_SIZE)):
                raise DataError(f"a value of {self.type_name} is a name or an integer from 0, not {quote(value)}")
            value = str(value) if isinstance(value, str) else int(value)
        return self.index.setdefault(value, len(self.index))


class Mentioned(Names):
    """The names and integers that one table has mentioned, in its own order."""

    def __init__(self, type_name: str, values: Sequence[str | int]) -> None:
        super().__init__(type_name, len(values))
        self._values, self._numbers = values, {value: number for number, value in enumerate(values)}

    def value(self, number: int) -> Any:
        return self._values[number]

    def get(self, value: Any) -> int | None:
        return self._numbers.get(value)


def checked_names(type_name: str, given: Any) -> tuple[str, ...] | int:
    """An open type as it was given to `bind`, copied."""
    if isinstance(given, range) and given == range(len(given)):
        given = len(given)
    if is_integer(given):
        if not 0 <= given <= LARGEST_SIZE:
            raise DataError(f"the size of {type_name} must be from 0 to {LARGEST_SIZE:,}, not {quote(given)}")
        return int(given)
    if isinstance(given, set | frozenset):
        raise DataError(f"the names of {type_name} need an order, which a set lacks: give `sorted(names)`")
    if isinstance(given, bytes) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise DataError(f"the open type {type_name} is given as a list of names or a size, not {quote(given)}")
    if isinstance(given, Mapping) and list(given.values()) != list(range(len(given))):
        raise DataError(f"the names of {type_name} are a mapping that does not number them in order: give a list")
    seen: dict[str, None] = {}
    for name in given:
        if not isinstance(name, str):
            raise DataError(f"the names of {type_name} must be strings, but one is {quote(name)}")
        if name in seen:
            raise DataError(f"the names of {type_name} have {quote(name)} twice")
        seen[str(name)] = None
    return tuple(seen)


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def natural(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 1000 else None


def quote(value: Any) -> str:
    """A user's value in a message: short, however large or deep it is, and with no control characters."""
    if isinstance(value, str) and value and value.isprintable():
        return f"`{value}`" if len(value) <= 60 else f"`{value[:57]}...`"
    if is_integer(value):
        return str(value) if abs(int(value)) < 10**40 else "a huge number"
    try:
        return reprlib.repr(value)
    except (ValueError, RecursionError):
        return f"a {type(value).__name__}"


def suggestion(wanted: Any, known: Sequence[str]) -> str:
    """The end of a sentence that says `wanted` is unknown: the near matches, or all of a few."""
    import difflib

    near: list[str] = []
    if isinstance(wanted, str) and len(wanted) < 200:
        near = [name for name in known if name.casefold() == wanted.casefold()]
        near = list(dict.fromkeys(near + difflib.get_close_matches(wanted, known, cutoff=0.7)))[:3]
    if near:
        return f"; did you mean {' or '.join(map(quote, near))}?"
    return f" (there {'is' if len(known) == 1 else 'are'} {', '.join(map(quote, known))})" if 0 < len(known) < 9 else ""
