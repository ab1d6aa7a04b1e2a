"""First-order types, and patterns over their values. The FGG, the plan and the runtime share them.

    domain  = Open(name) | Position(input) | Integer | Product(domain...) | Data(name)
    pattern = variable (an int) | Node(case, pattern...)

`Data` is nominal: its constructors are in a `Datatypes` table. A *value* is a pattern without variables. A product's
value is `Node(0, fields)`, a datatype's is `Node(constructor number, fields)`, and an open type's or a position's is
`Node(index)`. An integer's is `Node(number)`. Comparing values as tuples gives the canonical order.

A *leaf* is a domain that becomes one axis of a tensor: an open type, a position, an integer, or an enumeration of two
or more constructors. Distributing products over sums splits any domain into *variants*, whose variables are all leaves.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import assert_never

from perplc_ir.nodes import NamedTuple, dataclass


@dataclass(frozen=True, slots=True)
class Open:
    """An enumeration whose size is given to `bind`."""

    name: str


@dataclass(frozen=True, slots=True)
class Position:
    """The nodes of an input's run-time value, numbered from 0 to the input's length."""

    input: str


@dataclass(frozen=True, slots=True)
class Integer:
    """`Int`: the whole numbers. The planner finds a finite range for each variable of this domain."""


class Compound:
    """A type or a domain made of others. It keeps its hash, since passes look up every part of a type, however deep."""

    __slots__ = ("_hash",)
    _hash: int

    def __hash__(self) -> int:
        try:
            return self._hash
        except AttributeError:
            object.__setattr__(self, "_hash", hash(tuple([getattr(self, name) for name in type(self).__slots__])))
            return self._hash

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Another process has other hashes."""
        return type(self), tuple([getattr(self, name) for name in type(self).__slots__])


@dataclass(frozen=True, slots=True)
class Product(Compound):
    fields: tuple[Domain, ...]
    __hash__ = Compound.__hash__


@dataclass(frozen=True, slots=True)
class Data:
    name: str


Domain = Open | Position | Integer | Product | Data
INT = Integer()
UNIT = Product(())
BOOL = Data("Bool")


class Constructor(NamedTuple):
    name: str
    fields: tuple[Domain, ...] = ()


Datatypes = Mapping[str, tuple[Constructor, ...]]
BOOL_CONSTRUCTORS = (Constructor("False"), Constructor("True"))


class Node(NamedTuple):
    case: int
    fields: tuple[Pattern, ...] = ()


Pattern = int | Node
FALSE, TRUE = Node(0), Node(1)

Size = int | str
"""The length of a symbol axis: a number, or the name of an open type."""


class Variant(NamedTuple):
    """Some of a domain's values. The pattern's variables are 0, 1, ... from left to right, one for each leaf."""

    pattern: Pattern
    leaves: tuple[Domain, ...]


def is_enumeration(constructors: Sequence[Constructor]) -> bool:
    return len(constructors) > 1 and not any(constructor.fields for constructor in constructors)


def leaf_size(leaf: Domain, datatypes: Datatypes) -> Size:
    """The length of the axis for an open type or an enumeration."""
    assert isinstance(leaf, Open | Data)
    return leaf.name if isinstance(leaf, Open) else len(datatypes[leaf.name])


def axis_length(size: Size, sizes: Mapping[str, int]) -> int:
    """`sizes` has each open type's size."""
    return size if isinstance(size, int) else sizes[size]


def case_fields(domain: Domain, datatypes: Datatypes) -> list[tuple[Domain, ...]]:
    """The domains of the fields of each constructor. Any domain but a datatype counts as having one."""
    count = len(datatypes[domain.name]) if isinstance(domain, Data) else 1
    return [field_domains(domain, case, datatypes) for case in range(count)]


def field_domains(domain: Domain, case: int, datatypes: Datatypes) -> tuple[Domain, ...]:
    """The domains of the fields of `Node(case, ...)`."""
    match domain:
        case Data():
            return datatypes[domain.name][case].fields
        case Product():
            return domain.fields
        case Open() | Position() | Integer():
            return ()
        case _:
            assert_never(domain)


def reached_domains(domain: Domain, datatypes: Datatypes) -> set[Domain]:
    """The domains of a value's fields, of their fields, and so on."""
    reached: set[Domain] = set()
    waiting = [domain]
    while waiting:
        new = {field for fields in case_fields(waiting.pop(), datatypes) for field in fields} - reached
        reached |= new
        waiting += new
    return reached


def variants(
    domain: Domain, datatypes: Datatypes, cut: Callable[[Domain], bool] = lambda field: False
) -> tuple[Variant, ...]:
    """Split a domain into disjoint variants, in canonical order. A field for which `cut` holds is kept as a leaf."""

    def split(part: Domain, first: int) -> Iterator[Variant]:
        is_listed = isinstance(part, Data) and is_enumeration(datatypes[part.name])
        if is_listed or isinstance(part, Open | Position | Integer):
            yield Variant(first, (part,))
            return
        for case, domains in enumerate(case_fields(part, datatypes)):
            rows: list[tuple[tuple[Pattern, ...], tuple[Domain, ...]]] = [((), ())]
            for field in domains:
                rows = [
                    ((*patterns, more.pattern), leaves + more.leaves)
                    for patterns, leaves in rows
                    for start in [first + len(leaves)]
                    for more in ([Variant(start, (field,))] if cut(field) else split(field, start))
                ]
            yield from (Variant(Node(case, patterns), leaves) for patterns, leaves in rows)

    return tuple(split(domain, 0))


def domain_size(domain: Domain, datatypes: Datatypes, sizes: Mapping[str, int]) -> int:
    """How many values a finite domain has. `sizes` has each open type's size and each input's number of positions.

    `Int` has a size only where a caller gives one, for the numbers from 0.
    """
    match domain:
        case Open(name) | Position(name):
            return sizes[name]
        case Integer():
            return sizes["Int"]
        case Product(fields):
            return math.prod(domain_size(field, datatypes, sizes) for field in fields)
        case Data(name):
            return sum(domain_size(Product(case.fields), datatypes, sizes) for case in datatypes[name])
        case _:
            assert_never(domain)


def domain_values(domain: Domain, datatypes: Datatypes, sizes: Mapping[str, int]) -> Iterator[Node]:
    """The values of a finite domain in canonical order."""
    if isinstance(domain, Open | Position | Integer):
        yield from map(Node, range(domain_size(domain, datatypes, sizes)))
        return
    for case, domains in enumerate(case_fields(domain, datatypes)):
        columns = [domain_values(field, datatypes, sizes) for field in domains]
        yield from (Node(case, fields) for fields in itertools.product(*columns))


def match(pattern: Pattern, value: Node, found: dict[int, Node]) -> bool:
    """Whether the value is an instance of the pattern; `found` gains the values of the pattern's variables."""
    if isinstance(pattern, int):
        return found.setdefault(pattern, value) == value
    return pattern.case == value.case and all(
        isinstance(field, Node) and match(part, field, found) for part, field in zip(pattern.fields, value.fields)
    )


def substitute(pattern: Pattern, values: Mapping[int, Pattern] | Sequence[Pattern]) -> Pattern:
    if isinstance(pattern, int):
        return values[pattern]
    if not pattern.fields:
        return pattern
    return Node(pattern.case, tuple([substitute(field, values) for field in pattern.fields]))


def pattern_variables(pattern: Pattern) -> Iterator[int]:
    """Every occurrence of a variable, from left to right."""
    if isinstance(pattern, int):
        yield pattern
    else:
        for field in pattern.fields:
            yield from pattern_variables(field)


def variable_domains(pattern: Pattern, domain: Domain, datatypes: Datatypes) -> Iterator[tuple[int, Domain]]:
    """`pattern_variables`, each with its domain. A node with the wrong number of fields is a `ValueError`."""
    if isinstance(pattern, int):
        yield pattern, domain
        return
    for field, part in zip(pattern.fields, field_domains(domain, pattern.case, datatypes), strict=True):
        yield from variable_domains(field, part, datatypes)


def show_domain(domain: Domain) -> str:
    match domain:
        case Open(name) if name.startswith(("Fin ", "entries of ", "tuples of ")):
            return name.rpartition("#")[0]
        case Open(name) | Data(name):
            return name
        case Integer():
            return "Int"
        case Position(name):
            return f"Position({name})"
        case Product(fields):
            return f"({', '.join(map(show_domain, fields))})"
        case _:
            assert_never(domain)


def show_pattern(pattern: Pattern, domain: Domain, datatypes: Datatypes, name: Callable[[int], str]) -> str:
    if isinstance(pattern, int):
        return name(pattern)
    domains = field_domains(domain, pattern.case, datatypes)
    fields = ", ".join(show_pattern(field, part, datatypes, name) for field, part in zip(pattern.fields, domains))
    if isinstance(domain, Data):
        return datatypes[domain.name][pattern.case].name + (f"({fields})" if fields else "")
    return f"({fields})" if isinstance(domain, Product) else str(pattern.case)
