"""Calls as columns, and the two things that are made of those: an array over some axes, and `Call` objects."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perplc.queries.calls.axes import Axis, Value
from perplc.queries.calls.call import Call, blank_calls, fill
from perplc.queries.calls.signatures import Signature
from perplc.queries.calls.trees import Column, distinct_rows
from perplc.queries.calls.values import ABSENT, Values
from perplc_ir.domains import INT, UNIT, Data, Domain, Node
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.types import Types

FEWEST_SHARED = 256

_Fields = tuple[Iterable[Any], ...]


class Columns(NamedTuple):
    """Some calls of one instance of a global. They need not have all its `values`, which are by place, or `spans`.

    A call that has no span of an input has `ABSENT` for both ends. `main` says which of the signature's inputs is
    that of `Call.span`.
    """

    signature: Signature
    size: int
    values: Mapping[int, Values]
    spans: Mapping[str, tuple[Column, Column]]
    main: Column

    def take(self, rows: slice | Column) -> Columns:
        size = len(main := self.main[rows])
        values = {place: each.take(rows, size) for place, each in self.values.items()}
        spans = {name: (start[rows], end[rows]) for name, (start, end) in self.spans.items()}
        return Columns(self.signature, size, values, spans, main)

    def axis(self, axis: Axis, types: Types) -> Column:
        if isinstance(axis, Value):
            return self.values[axis.place].indices(types)
        return self.spans[axis.input][axis.side] if axis.input in self.spans else np.full(self.size, ABSENT)

    def calls(self, types: Types) -> list[Call]:
        """With no children."""
        calls = blank_calls(self.size)
        fill(calls, name=itertools.repeat(self.signature.name), children=itertools.repeat(()))
        values = [column for each in self.values.values() for column in each.columns.values()]
        self._fill_shared(calls, ("args", "result", "label"), values, lambda some: some._values(types))
        ends = [self.main, *(column for span in self.spans.values() for column in span)]
        self._fill_shared(calls, ("input", "span", "other_spans"), ends, Columns._spans)
        return calls

    def _fill_shared(
        self, calls: list[Call], names: Sequence[str], key: Sequence[Column], make: Callable[[Columns], _Fields]
    ) -> None:
        """Some fields depend only on the `key` columns. Calls that agree on those share the fields' objects."""
        rows, numbers = distinct_rows(key, self.size) if self.size >= FEWEST_SHARED else (None, None)
        if rows is None or 2 * len(rows) > self.size:
            fill(calls, **dict(zip(names, make(self))))
        else:
            fields = (np.fromiter(field, object, len(rows))[numbers].tolist() for field in make(self.take(rows)))
            fill(calls, **dict(zip(names, fields)))

    def _values(self, types: Types) -> _Fields:
        """Each call's `args`, `result` and `label`."""
        signature = self.signature
        values: list[Iterable[Any]] = [itertools.repeat(None) for _ in signature.domains]
        texts: list[Iterable[str]] = [itertools.repeat("_") for _ in signature.domains]
        for place, each in self.values.items():
            values[place], texts[place] = _described(each, types)
        outcome = [] if signature.domains[-1] in (None, UNIT) else [itertools.repeat("="), texts[-1]]
        labels = map(" ".join, zip(itertools.repeat(signature.name), *texts[:-1], *outcome))
        return zip(*values[:-1]) if signature.parameters else itertools.repeat(()), values[-1], labels

    def _spans(self) -> _Fields:
        """Each call's `input`, `span` and `other_spans`."""
        spans = {name: zip(start.tolist(), end.tolist()) for name, (start, end) in self.spans.items()}
        if not spans:
            return itertools.repeat(None), itertools.repeat(None), itertools.repeat(())
        main = int(self.main[0])
        if (self.main == main).all() and all(start.min() >= 0 for start, _ in self.spans.values()):
            first = spans.pop(name := self.signature.inputs[main])
            others = [zip(itertools.repeat(other), each) for other, each in spans.items()]
            return itertools.repeat(name), first, zip(*others) if others else itertools.repeat(())
        names = [None if number == ABSENT else self.signature.inputs[number] for number in self.main.tolist()]
        found = [{name: span for name, span in zip(spans, row) if span[0] >= 0} for row in zip(*spans.values())]
        firsts = [None if name is None else each.pop(name) for name, each in zip(names, found)]
        return names, firsts, [tuple(each.items()) for each in found]


def _described(values: Values, types: Types) -> tuple[Sequence[Any], Sequence[str]]:
    """Each value in Python, and as it is written in a call's label."""
    domain: Domain = values.domain
    if domain == INT:
        numbers = values.columns[()].tolist()
        return numbers, list(map(str, numbers))

    def describe(node: Node) -> tuple[Any, str]:
        text = show_value(value := types.from_node(node, domain), domain, types)
        return value, f"({text})" if isinstance(domain, Data) and isinstance(value, tuple) else text

    described = values.converted(types.datatypes, describe)
    return [value for value, _ in described], [text for _, text in described]


class Group(NamedTuple):
    """Calls in the order of their `keys`, which ascend. Sorting the keys of several groups gives preorder."""

    keys: Column
    columns: Columns

    def between(self, start: int, stop: int) -> Group:
        rows = slice(*self.keys.searchsorted((start, stop)).tolist())
        return Group(self.keys[rows] - start, self.columns.take(rows))


def array_of(groups: Sequence[Group], axes: Sequence[Axis], types: Types) -> tuple[Column, NDArray[np.int64]]:
    """The sorted keys, and a row for each call with a column for each axis."""
    array, start = np.empty((sum(len(group.keys) for group in groups), len(axes)), np.int64), 0
    for keys, columns in groups:
        for number, axis in enumerate(axes):
            array[start : start + len(keys), number] = columns.axis(axis, types)
        start += len(keys)
    if len(groups) <= 1:
        return groups[0].keys if groups else np.zeros(0, np.int64), array
    keys = np.concatenate([group.keys for group in groups])
    order = np.argsort(keys, kind="stable")
    return keys[order], array[order]


class CallTable(NamedTuple):
    """Every call that some derivations make. A key is a number in preorder, and each derivation has one for its root.

    `parents` has the key of each call's parent.
    """

    groups: Mapping[str, Group]
    parents: Column

    def between(self, start: int, stop: int) -> CallTable:
        """The table of the derivation whose keys these are."""
        groups = {instance: group.between(start, stop) for instance, group in self.groups.items()}
        return CallTable(
            {name: each for name, each in groups.items() if len(each.keys)}, self.parents[start:stop] - start
        )

    def calls(self, types: Types) -> tuple[Call, ...]:
        """The outermost calls of the one derivation."""
        everything = np.empty(len(self.parents), object)
        for keys, columns in self.groups.values():
            everything[keys] = np.fromiter(columns.calls(types), object, len(keys))
        by_parent = tuple(everything[np.argsort(self.parents[1:], kind="stable") + 1].tolist())
        ends = np.bincount(self.parents[1:], minlength=len(self.parents)).cumsum().tolist()
        fill(everything[1:].tolist(), children=map(by_parent.__getitem__, map(slice, ends, ends[1:])))
        return by_parent[: ends[0]]
