"""Many values of one finite domain, as columns of integers.

A *route* leads into a value: it has a constructor's number and a field's for each step. The column of a route has the
`case` of the part that it leads to, which for a leaf is its index or its number. Where a value has another constructor
on the way, the entry means nothing. A part with one constructor has no column.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perplc.queries.calls.trees import Column
from perplc_ir.domains import (
    Data,
    Datatypes,
    Domain,
    Node,
    Pattern,
    Product,
    case_fields,
    domain_size,
    field_domains,
    is_enumeration,
)
from perplc_runtime.values.types import Types

Route = tuple[tuple[int, int], ...]
T = TypeVar("T")

ABSENT = -1


def follow(pattern: Pattern, route: Route) -> tuple[Pattern, Route]:
    """The part at a route, or the variable that holds it and the rest of the route. It may be `Node(ABSENT)`."""
    for depth, (case, field) in enumerate(route):
        if isinstance(pattern, int):
            return pattern, route[depth:]
        if pattern.case != case:
            return Node(ABSENT), ()
        pattern = pattern.fields[field]
    return pattern, ()


def parts(pattern: Pattern, route: Route = ()) -> Iterator[tuple[Route, Pattern]]:
    """The pattern and all that it holds, in preorder."""
    yield route, pattern
    if isinstance(pattern, Node):
        for number, field in enumerate(pattern.fields):
            yield from parts(field, (*route, (pattern.case, number)))


def is_leaf(domain: Domain, datatypes: Datatypes) -> bool:
    return is_enumeration(datatypes[domain.name]) if isinstance(domain, Data) else not isinstance(domain, Product)


class Values(NamedTuple):
    domain: Domain
    size: int
    columns: Mapping[Route, Column]

    def take(self, rows: slice | Column, size: int) -> Values:
        return Values(self.domain, size, {route: column[rows] for route, column in self.columns.items()})

    def indices(self, types: Types) -> Column:
        """Each value's place in canonical order. An `Int` is its own."""
        return np.broadcast_to(self._index(types, self.domain, ()), self.size)

    def _index(self, types: Types, domain: Domain, route: Route) -> Any:
        if is_leaf(domain, types.datatypes):
            return self.columns.get(route, 0)
        found: Any = 0
        first = 0
        for case, fields in enumerate(case_fields(domain, types.datatypes)):
            within: Any = np.zeros(self.size, np.int64)
            for number, field in enumerate(fields):
                size = domain_size(field, types.datatypes, types.sizes)
                within = within * size + self._index(types, field, (*route, (case, number)))
            found = np.where(self.columns.get(route, 0) == case, first + within, found)
            first += domain_size(Product(fields), types.datatypes, types.sizes)
        return found

    def converted(self, datatypes: Datatypes, convert: Callable[[Node], T], cut: Collection[str] = ()) -> list[T]:
        """`convert` of each value, which is asked once for equal ones. A datatype in `cut` is left as `Node(0)`."""
        places = {route: place for place, route in enumerate(self.columns)}

        def node(cases: Sequence[int], domain: Domain, route: Route) -> Node:
            if isinstance(domain, Data) and domain.name in cut:
                return Node(0)
            case = cases[places[route]] if route in places else 0
            fields = enumerate(field_domains(domain, case, datatypes))
            return Node(case, tuple([node(cases, field, (*route, (case, number))) for number, field in fields]))

        once = functools.cache(lambda *cases: convert(node(cases, self.domain, ())))
        columns = [column.tolist() for column in self.columns.values()]
        return list(map(once, *columns) if columns else itertools.starmap(once, [()] * self.size))


def read_values(
    domain: Domain, size: int, column: Callable[[Route], Column], datatypes: Datatypes, cut: Collection[str] = ()
) -> Values:
    """Ask for the columns of the constructors that occur, down to the leaves or to a datatype in `cut`."""
    columns: dict[Route, Column] = {}
    # A recursive closure would be a cycle, and keep the columns until the next garbage collection.
    waiting: list[tuple[Domain, Route, Any]] = [(domain, (), True)] if size else []
    while waiting:
        part, route, rows = waiting.pop()
        if isinstance(part, Data) and part.name in cut:
            continue
        if is_leaf(part, datatypes):
            columns[route] = column(route)
            continue
        cases = {0: rows}
        if isinstance(part, Data) and len(datatypes[part.name]) > 1:
            tags = columns[route] = column(route)
            present = np.unique(tags if rows is True else tags[rows]).tolist()
            cases = {case: rows & (tags == case) for case in present if datatypes[part.name][case].fields}
        waiting += [
            (field, (*route, (case, number)), within)
            for case, within in cases.items()
            for number, field in enumerate(field_domains(part, case, datatypes))
        ][::-1]
    return Values(domain, size, columns)


def pattern_values(
    pattern: Pattern, domain: Domain, size: int, leaves: Sequence[Column] | Mapping[int, Column]
) -> Values:
    """The values that fit a pattern whose variables are all leaves, given a column for each variable."""
    columns = {
        route: leaves[part] if isinstance(part, int) else np.full(size, part.case)
        for route, part in parts(pattern)
        if isinstance(part, int) or part.case
    }
    return Values(domain, size, columns)
