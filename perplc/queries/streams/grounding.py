"""Make a `Grammar` from the rules of `spans`, the tables, and the other inputs.

A node is a nonterminal at one value of all its axes but the states. A rule's tables and its points are relations over
those values. Its children are joined two at a time, and a variable is summed out as soon as one child alone has it.
At each step the choice that makes the fewest rows is taken. So the grammar is about as large as the tables are.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.queries.streams import spans
from perplc.queries.streams.grammar import BEGIN, END, PAIR, Builder, Grammar, Layout
from perplc.queries.streams.relations import SUM, Relation, distinct, join, union, unweighted
from perplc.queries.streams.spans import Piece
from perplc_ir.affine import LEVEL, Test, length
from perplc_ir.domains import axis_length
from perplc_ir.plan import Access, Given, Index, Plan, Term, read_columns
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.numpy_executor.points import Points, expand
from perplc_runtime.static import algebra
from perplc_runtime.static.contraction import passes
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.placement import Placement
from perplc_runtime.weights.table import Integers, Table

POINTS_AT_ONCE = 1 << 20
LEXICAL_COST = 0.25
"""A push reads only the rules of its own element, so those count for less."""


class Data(NamedTuple):
    """What is known of all but the list. `elements` places each variant of an element among the `width` terminals."""

    sizes: Mapping[str, int]
    tables: Mapping[int, Table]
    call: Encoded
    elements: Sequence[Placement]
    width: int


class _Operand(NamedTuple):
    """The nodes of `kind` at some indices. If it has a `domain`, only those values of the indices have a rule."""

    kind: Hashable
    indices: tuple[Index, ...]
    pieces: tuple[Piece, ...] = ()
    domain: Relation | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return algebra.names_of(self.indices)


class _Step(NamedTuple):
    """Some operands and some factors to be replaced by their product, as places in their lists."""

    operands: tuple[int, ...]
    factors: tuple[int, ...]


def ground(plan: Plan, rules: spans.Rules, data: Data) -> Grammar:
    nodes = _Nodes(plan, data)
    for rule in rules.rules:
        _Product(rule, plan, data, nodes).run()
    builder, one = nodes.builder, unweighted({}, 1)
    start, unmentioned = builder.nodes(1), builder.nodes(1)
    for each in rules.starts:
        builder.add(start if each.coverage.spans else unmentioned, nodes.at(_Operand(each, ()), one))
    for output in plan.outputs:
        if spans.is_table(plan, output.tensor):
            weights = _read(data.tables[output.tensor], ()).weights
            builder.add(unmentioned, nodes.unit.repeat(len(weights.mantissas)), weights)
    builder.add(start, builder.join(((0,),), _any_list(builder, nodes.terminals), unmentioned))
    return builder.finish(int(start[0]), nodes.terminals, int(nodes.unit[0]), nodes.first_names())


def _any_list(builder: Builder, terminals: Integers) -> Integers:
    """A run that never mentions the input gives its weight to every list."""
    element, rest = builder.nodes(1), builder.nodes(1)
    builder.add(element, terminals[:END])
    builder.add(rest, np.append(builder.join(PAIR, element, rest), terminals[END]))
    return builder.join(PAIR, terminals[[BEGIN]], rest)


class _Nodes:
    """Numbers the nodes. Each use of a nonterminal gets new numbers, and `first_names` tells which are the same."""

    def __init__(self, plan: Plan, data: Data) -> None:
        self.plan, self.elements, self.builder = plan, data.elements, Builder()
        self.terminals, self.unit = self.builder.nodes(data.width + 2), self.builder.nodes(1)
        self.uses: dict[Hashable, list[Relation]] = defaultdict(list)

    def source(self, operand: _Operand) -> Given | None:
        source = self.plan.tensors[operand.kind.tensor].source if isinstance(operand.kind, spans.Nonterminal) else None
        return source if isinstance(source, Given) else None

    def at(self, operand: _Operand, rows: Relation) -> Integers:
        columns = [rows.columns[i] if isinstance(i, str) else np.full(rows.size, i) for i in operand.indices]
        if (source := self.source(operand)) is None:
            examples, numbers = distinct(columns, rows.size)
            nodes = self.builder.nodes(len(examples))
            indices = {axis: column[examples] for axis, column in enumerate(columns)}
            self.uses[operand.kind].append(unweighted({**indices, "node": nodes}, len(nodes)))
            return nodes[numbers]
        if source.parameter != spans.ARC:
            return np.full(rows.size, self.terminals[BEGIN if source.parameter == spans.FIRST else END])
        offset, strides, _ = self.elements[source.variant]
        return self.terminals[sum(map(np.multiply, strides, columns), np.full(rows.size, offset))]

    def first_names(self) -> Integers:
        names = np.arange(self.builder.size)
        for uses in map(union, self.uses.values()):
            *indices, nodes = uses.columns.values()
            examples, numbers = distinct(indices, uses.size)
            names[nodes] = nodes[examples][numbers]
        return names


class _Product:
    """One rule, while it is being cut into sums and joins."""

    def __init__(self, rule: spans.Rule, plan: Plan, data: Data, nodes: _Nodes) -> None:
        term = plan.equations[rule.equation]
        self.plan, self.nodes = plan, nodes
        self.sizes = {name: axis_length(size, data.sizes) for name, size in term.symbols if size != spans.STATE}
        self.head = _Operand(rule.head, self._indices(term.head))
        self.operands = [_Operand(each.nonterminal, self._indices(each.access), each.pieces) for each in rule.children]
        tables = [each for each in term.operands if spans.is_table(plan, each.tensor)]
        self.factors = [_read(data.tables[each.tensor], each.symbols) for each in tables]
        self.factors.append(_points(term, plan, rule.equation, data.call).times(SUM.numbers([term.weight])))
        used = {name for part in self.factors for name in part.columns}
        self.factors += [self._every(name) for name in self.sizes if name not in used | self._needed(())]
        for test in term.tests:
            if not self.sizes.keys().isdisjoint(test.value.names):
                self._apply(test)

    def run(self) -> None:
        if not all(part.size for part in self.factors):
            return
        for place, operand in reversed(list(enumerate(self.operands))):
            if len(_joined([operand])[0]) < len(operand.pieces):
                self._take(_Step((place,), ()))
        while steps := self._steps():
            self._take(steps[0] if len(steps) == 1 else min(steps, key=self._cost))
        rows = self._rows(_Step(tuple(range(len(self.operands))), tuple(range(len(self.factors)))), self.head.names)
        child = self.nodes.at(self.operands[0], rows) if self.operands else self.nodes.unit.repeat(rows.size)
        self.nodes.builder.add(self.nodes.at(self.head, rows), child, rows.weights)

    def _indices(self, access: Access) -> tuple[Index, ...]:
        sizes = self.plan.tensors[access.tensor].sizes
        symbols = [index for index, size in zip(access.symbols, sizes) if size != spans.STATE]
        return (*(f"({position})" for position in access.positions), *symbols)

    def _every(self, name: str) -> Relation:
        check_memory(16 * self.sizes[name], "a table of this stream")
        return unweighted({name: np.arange(self.sizes[name])}, self.sizes[name])

    def _apply(self, test: Test) -> None:
        """Join the factors that have the test's variables, as few as will do, and keep the rows that pass."""
        rows, missing = unweighted({}, 1), set(test.value.names)
        while missing:
            shared = [len(missing.intersection(part.columns)) for part in self.factors]
            has_one = max(shared, default=0) > 0
            rows = join(rows, self.factors.pop(shared.index(max(shared))) if has_one else self._every(min(missing)))
            missing.difference_update(rows.columns)
        self.factors.append(rows.take(passes(test, rows.columns)))

    def _needed(self, without: Collection[int]) -> set[str]:
        """The variables of the head and of the operands, but for some of those."""
        others = [operand for place, operand in enumerate(self.operands) if place not in without]
        return {name for operand in (self.head, *others) for name in operand.names}

    def _steps(self) -> list[_Step]:
        """What could be done next. There is nothing once the rest can be one sum."""
        operands, factors = self.operands, self.factors
        pairs = sorted(itertools.combinations(range(len(operands)), 2), key=self._rightmost)
        counts = [len(_joined([operands[a], operands[b]])[0]) for a, b in pairs]
        steps = []
        for pair in (pair for pair, count in zip(pairs, counts) if count == min(counts)):
            names = {name for place in pair for name in operands[place].names}
            steps.append(_Step(pair, tuple(k for k, part in enumerate(factors) if part.columns.keys() <= names)))
        for name in dict.fromkeys(name for part in factors for name in part.columns if name not in self.head.names):
            holders = tuple(place for place, operand in enumerate(operands) if name in operand.names)
            absorbed = tuple(k for k, part in enumerate(factors) if name in part.columns)
            if not holders and len(absorbed) == 1:
                return [_Step((), absorbed)]
            if len(holders) < 2 and (pairs or len(absorbed) < sum(bool(part.columns) for part in factors)):
                steps.append(_Step(holders, absorbed))
        return list(dict.fromkeys(steps))

    def _rightmost(self, pair: Iterable[int]) -> int:
        """Joining from the right breaks a tie, since what ends with the list never has to be completed."""
        return -min((start for place in pair for start, _ in self.operands[place].pieces), default=0)

    def _parts(self, step: _Step, more: Iterable[str] = ()) -> list[Relation]:
        """What to join for a step: its factors, what the others allow of its variables, and ranges for the rest."""
        parts = [self.factors[k] for k in step.factors]
        names = dict.fromkeys([*more, *(name for place in step.operands for name in self.operands[place].names)])
        names |= {name: None for part in parts for name in part.columns}
        others = [part for k, part in enumerate(self.factors) if k not in step.factors]
        others += [operand.domain for operand in self.operands if operand.domain is not None]
        parts += [part.projected(names) for part in others if not names.keys().isdisjoint(part.columns)]
        return parts + [self._every(name) for name in names if not any(name in part.columns for part in parts)]

    def _cost(self, step: _Step) -> float:
        size = _join_order(self._parts(step))[1]
        is_lexical = len(step.operands) == 1 and self.nodes.source(self.operands[step.operands[0]]) is not None
        return size * LEXICAL_COST if is_lexical else size

    def _rows(self, step: _Step, more: Iterable[str] = ()) -> Relation:
        rows = unweighted({}, 1)
        for part in _join_order(self._parts(step, more))[0]:
            rows = join(rows, part)
        return rows

    def _take(self, step: _Step) -> None:
        rows = self._rows(step)
        operands = sorted((self.operands[place] for place in step.operands), key=lambda operand: operand.pieces)
        self.factors = [part for k, part in enumerate(self.factors) if k not in step.factors]
        needed = self._needed(step.operands).union(*(part.columns for part in self.factors))
        kept = tuple(name for name in rows.columns if name in needed)
        if not operands:
            self.factors.append(rows.summed(kept))
            return
        pieces, layout = _joined(operands)
        children = [self.nodes.at(operand, rows) for operand in operands]
        is_join = len(operands) == 2 or pieces != operands[0].pieces
        product = _Operand(object(), kept, pieces, rows.projected(kept))
        child = self.nodes.builder.join(layout, *children) if is_join else children[0]
        self.nodes.builder.add(self.nodes.at(product, rows), child, rows.weights)
        self.operands = [*(each for place, each in enumerate(self.operands) if place not in step.operands), product]


def _joined(operands: Sequence[_Operand]) -> tuple[tuple[Piece, ...], Layout]:
    """The pieces of one or two operands together, and their layout, in which the leftmost operand is child 0."""
    ordered = sorted(operand.pieces for operand in operands)
    pieces: list[Piece] = []
    layout: list[tuple[int, ...]] = []
    for (start, end), child in sorted((piece, child) for child, own in enumerate(ordered) for piece in own):
        is_adjacent = bool(pieces) and pieces[-1][1] == start
        pieces.append((pieces.pop()[0] if is_adjacent else start, end))
        layout.append((*layout.pop(), child) if is_adjacent else (child,))
    return tuple(pieces), tuple(layout)


def _join_order(parts: Sequence[Relation]) -> tuple[list[Relation], float]:
    """An order that keeps the rows few, and an estimate of how many there are in the end."""
    waiting, order, bound, size = list(parts), [], set[str](), 1.0

    def growth(part: Relation) -> float:
        if part.columns.keys() <= bound:
            return 1
        return part.size / max(part.projected(bound).size if not bound.isdisjoint(part.columns) else 1, 1)

    while waiting:
        # The growth for each new variable, so that a table comes before the ranges of its own axes.
        rates = [*map(growth, waiting)]
        scores = [
            math.log(max(rate, 1)) / max(len(part.columns.keys() - bound), 1) for rate, part in zip(rates, waiting)
        ]
        best = scores.index(min(scores))
        size *= rates[best]
        order.append(waiting.pop(best))
        bound.update(order[-1].columns)
    return order, size


def _read(table: Table, indices: Sequence[Index]) -> Relation:
    coordinates, weights = algebra.entries(algebra.settle(table, SUM))
    columns: dict[str, Integers] = {}
    kept = np.ones(len(coordinates), bool)
    for index, column in zip(indices, coordinates.T):
        kept &= column == (columns.setdefault(index, column) if isinstance(index, str) else index)
    return Relation(columns, weights).take(kept)


def _points(term: Term, plan: Plan, number: int, call: Encoded) -> Relation:
    """A row for each point of a term, with a column for each of its accesses' positions and for what it reads."""
    positions = {f"({value})": value for access in (term.head, *term.operands) for value in access.positions}
    names = {index for access in (term.head, *term.operands) for index in access.symbols if isinstance(index, str)}
    symbols = dict(term.symbols).keys()
    names |= {name for test in term.tests if not symbols.isdisjoint(test.value.names) for name in test.value.names}
    names.difference_update(symbols)
    known = {LEVEL: 0, **{length(k): int(value) for k, value in enumerate(call.lengths)}}
    columns = dict(zip(read_columns(plan), call.columns)) if call.columns else {}
    parts, count = [unweighted(dict.fromkeys([*positions, *sorted(names)], np.zeros(0, np.int64)), 0)], 0
    for points in expand(plan.steps[number].cells, Points(1, known), columns, POINTS_AT_ONCE):
        count += points.size
        check_memory(64 * count * (len(parts[0].columns) + 1), "the range of the Ints in this stream")
        values = {name: points.each(value) for name, value in positions.items()}
        values |= {name: np.broadcast_to(points.values[name], points.size).astype(np.int64) for name in names}
        parts.append(unweighted(values, points.size))
    return union(parts).summed(parts[0].columns)
