"""Choose a domain for each node label of a document. Any choice with the right size and order gives the same weights.

A label that the user sees keeps its value names, and gets back the type that they spell. A large one takes the shape
that the patterns over it show, as a product or a sum, so that a tuple or constructor factor needs no table.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from perplc.formats.fgg_json.document import Document
from perplc.formats.fgg_json.patterned import Axis, Patterned, Slice, axis_size
from perplc.formats.spelling import Namespace, spell_node
from perplc_ir.domains import (
    BOOL,
    BOOL_CONSTRUCTORS,
    UNIT,
    Constructor,
    Data,
    Domain,
    Open,
    Product,
    domain_size,
    domain_values,
)
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import RESULT_SIZE
from perplc_runtime.support.text import compose
from perplc_runtime.values.notation import parse_value
from perplc_runtime.values.types import Applied, Types

LARGEST_PLAIN = 256
"""Up to this size a domain is one axis, whatever patterns there are over it."""

DEEPEST_VALUE = 50


class _Use(NamedTuple):
    terminal: str
    weights: Patterned
    axis: Axis

    @property
    def size(self) -> int:
        return axis_size(self.axis, self.weights.sizes)


class NodeDomains:
    """`datatypes` and `open_sizes` grow as domains are asked for."""

    def __init__(self, document: Document, visible: Collection[str]) -> None:
        self.document, self.visible = document, visible
        self.datatypes: dict[str, tuple[Constructor, ...]] = {BOOL.name: BOOL_CONSTRUCTORS}
        self.open_sizes: dict[str, int] = {}
        self._type_names = Namespace({BOOL.name}, "/")
        self._labelled: dict[str, Domain] = {}
        self._plain: dict[int, Domain] = {1: UNIT}
        self._uses: dict[str, list[_Use]] = defaultdict(list)
        for terminal, weights in document.factors.items():
            if isinstance(weights, Patterned):
                for label, axis in zip(document.terminals[terminal], weights.axes):
                    if not isinstance(axis, int):
                        self._uses[label].append(_Use(terminal, weights, axis))

    def size(self, domain: Domain) -> int:
        return domain_size(domain, self.datatypes, self.open_sizes)

    def of_label(self, label: str) -> Domain:
        if label not in self._labelled:
            self._labelled[label] = self._choose(label)
        return self._labelled[label]

    def of_physical_axis(self, terminal: str, weights: Patterned, k: int) -> Domain:
        """The domain of a node that the axis fills by itself, if there is one."""
        if k in weights.axes:
            return self.of_label(self.document.terminals[terminal][weights.axes.index(k)])
        return self.of_size(weights.sizes[k])

    def of_size(self, size: int) -> Domain:
        if size not in self._plain:
            name = f"range {size}"
            numerals = map(str, range(size))
            self._plain[size] = self._enumeration(name, numerals) if size <= LARGEST_PLAIN else self._open(name, size)
        return self._plain[size]

    def _choose(self, label: str) -> Domain:
        size, names = self.document.domains[label]
        if label in self.visible:
            if names is not None:
                return self._spelled(label, names) or self._enumeration(label, names)
            if size and (size <= RESULT_SIZE.value or not self._uses[label]):
                return self._open(label, size)
        if size > LARGEST_PLAIN and self._uses[label]:
            return self._shaped(label, self._uses[label])
        return self.of_size(size)

    def _shaped(self, name: str, uses: Sequence[_Use]) -> Domain:
        """A domain that the first use fits, and as many of the others as agree with it."""
        first = uses[0]
        if isinstance(first.axis, int):
            return self.of_physical_axis(first.terminal, first.weights, first.axis)
        if isinstance(first.axis, tuple):
            return Product(tuple(self._shaped(name, [first._replace(axis=part)]) for part in first.axis))
        terms: dict[int, list[_Use]] = defaultdict(list)
        for use in uses:
            if isinstance(use.axis, Slice):
                terms[use.axis.before].append(use._replace(axis=use.axis.term))
        fields, covered = [], 0
        for before, (term, *others) in sorted(terms.items()):
            if before >= covered:
                fields += [self.of_size(before - covered)] if before > covered else []
                fields.append(self._shaped(name, [term, *(other for other in others if other.size == term.size)]))
                covered = before + term.size
        fields += [self.of_size(first.size - covered)] if first.size > covered else []
        cases = [Constructor(f"Part{k}", () if field == UNIT else (field,)) for k, field in enumerate(fields)]
        return self._datatype(name, tuple(cases))

    def _spelled(self, label: str, names: Sequence[str]) -> Domain | None:
        """The type whose values, spelled as the paper's compiler does, are exactly these."""
        if not any("(" in name for name in names) or max(name.count("(") for name in names) > DEEPEST_VALUE:
            return None
        try:
            domain = self._type_of(label, [parse_value(name) for name in names])
        except DataError:
            return None
        if self.size(domain) != len(names):
            return None
        types, values = Types(self.datatypes, {}), domain_values(domain, self.datatypes, {})
        return domain if all(spell_node(value, domain, types) == name for value, name in zip(values, names)) else None

    def _type_of(self, name: str, values: Sequence[Any]) -> Domain:
        def columns(rows: Sequence[Sequence[Any]]) -> tuple[Domain, ...]:
            distinct = ({repr(value): value for value in column} for column in zip(*rows))
            return tuple(self._type_of(f"{name} field", list(column.values())) for column in distinct)

        if all(type(value) is tuple for value in values):
            return Product(columns(values))
        rows = [value if isinstance(value, Applied) else (value,) for value in values]
        cases = [
            Constructor(str(head), columns([row[1:] for row in group]))
            for head, group in itertools.groupby(rows, lambda row: row[0])
        ]
        if len({case.name for case in cases}) < len(cases):
            raise DataError("a constructor's values are not together")
        return self._datatype(name, tuple(cases))

    def _enumeration(self, name: str, names: Any) -> Domain:
        return self._datatype(name, tuple(map(Constructor, names)))

    def _datatype(self, name: str, cases: tuple[Constructor, ...]) -> Domain:
        if cases == BOOL_CONSTRUCTORS:
            return BOOL
        name = self._type_names.fresh(name)
        self.datatypes[name] = cases
        return Data(name)

    def _open(self, name: str, size: int) -> Domain:
        # `bind` takes open types and parameters by name, in one namespace.
        is_taken = name in self.document.terminals or name in self.document.nonterminals
        name = self._type_names.fresh(compose(name) + " values" * is_taken)
        self.open_sizes[name] = size
        return Open(name)
