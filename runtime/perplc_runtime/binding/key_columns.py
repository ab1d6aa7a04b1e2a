"""The columns that spell the key of an entry: one for each argument of a parameter, then one for its result.

A column for `()` may be left out, and a tuple may have a column for each field.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from perplc_ir.domains import UNIT, Datatypes, Domain, Product
from perplc_ir.interface import Parameter
from perplc_runtime.binding.delimited import cell_reader
from perplc_runtime.binding.tables import signature, sparse_table
from perplc_runtime.support.errors import DataError


class KeyColumns:
    """`domains` has the type of each column."""

    def __init__(
        self, parameter: Parameter, datatypes: Datatypes, has_units: bool = True, has_tuples: bool = True
    ) -> None:
        self.parameter, self.datatypes = parameter, datatypes
        self._has_units, self._has_tuples = has_units, has_tuples
        self.domains = [column for domain in parameter.domains for column in self._columns(domain)]
        self._is_plain = tuple(self.domains) == parameter.domains

    def __len__(self) -> int:
        return len(self.domains)

    def _fields(self, domain: Domain) -> Sequence[Domain] | None:
        """The fields of a type that has no column of its own."""
        is_whole = self._has_units if domain == UNIT else self._has_tuples
        return domain.fields if isinstance(domain, Product) and not is_whole else None

    def _columns(self, domain: Domain) -> list[Domain]:
        fields = self._fields(domain)
        return [domain] if fields is None else [column for field in fields for column in self._columns(field)]

    def key(self, values: Sequence[Any]) -> tuple[Any, ...]:
        """A value for each of the parameter's domains, from one for each column."""
        if self._is_plain:
            return tuple(values)
        rest = iter(values)
        return tuple(self._value(domain, rest) for domain in self.parameter.domains)

    def mapping_key(self, values: Sequence[Any]) -> Any:
        """`key` as a mapping has it: the result alone, if there is no argument."""
        key = self.key(values)
        return key if len(key) > 1 else key[0]

    def _value(self, domain: Domain, values: Iterator[Any]) -> Any:
        fields = self._fields(domain)
        return next(values) if fields is None else tuple(self._value(field, values) for field in fields)

    def readers(self, separator: str | None) -> list[Callable[[str], Any]]:
        return [functools.cache(cell_reader(domain, self.datatypes, separator)) for domain in self.domains]

    def accepts(self, cells: Sequence[str], separator: str, first: int = 0) -> bool:
        """Whether these cells are values of the columns from `first` on. Any name can be a value of an open type."""
        domains = tuple(self.domains[first : first + len(cells)])
        try:
            values = [cell_reader(domain, self.datatypes, separator)(cell) for domain, cell in zip(domains, cells)]
            sparse_table(Parameter(self.parameter.name, domains), self.datatypes, [(0, values, 1.0)])
        except DataError:
            return False
        return True

    @property
    def row_form(self) -> str:
        """What an entry's row should have, for messages."""
        before = "the result" if len(self.parameter.domains) == 1 else "each argument, then the result"
        before = before if self._is_plain else "each value"
        return f"a row for {signature(self.parameter)} has {len(self) + 1} cells ({before}, then the weight)"


def spellings(parameter: Parameter, datatypes: Datatypes) -> list[KeyColumns]:
    """Each way to give a parameter columns, the plainest first."""
    return [KeyColumns(parameter, datatypes, units, tuples) for tuples in (True, False) for units in (True, False)]
