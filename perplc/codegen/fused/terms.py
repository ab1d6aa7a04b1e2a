"""Restate each step of a plan as what it adds to one given cell of its head.

A step has its own loops over cells. To fuse the steps of a stage, those loops are solved for: the step's variables are
written in terms of the head's loops, `x0` and `x1`, and their bounds become the term's *domain*.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from perplc_ir.affine import LEVEL, Affine, Bound, Compute, Item, Let, Loop, Read, Test, axis, item_expressions
from perplc_ir.domains import axis_length
from perplc_ir.plan import Access, Step, Tensor

MOST_LOOPS = 2


class Unsupported(Exception):
    """The plan is for the generic executor. The message says why."""


class Grid(NamedTuple):
    """A tensor's cells. Loop k runs over the axis `axes[k]`, and `positions` has every axis in the loops' terms."""

    level: Affine
    levels: tuple[Affine, ...]
    loops: tuple[Loop, ...]
    axes: tuple[int, ...]
    positions: tuple[Affine, ...]

    @property
    def run(self) -> str | None:
        """The innermost loop's variable."""
        return self.loops[-1].name if self.loops else None

    def coordinates(self, positions: tuple[Affine, ...]) -> dict[str, Affine]:
        """The level and the loops' variables at a cell."""
        level = self.level.substitute({axis(k): position for k, position in enumerate(positions)})
        return {LEVEL: level} | {loop.name: positions[k] for loop, k in zip(self.loops, self.axes)}


class Entry(NamedTuple):
    """An access whose indices are all affine: a constant, a symbol, or what a nest binds."""

    tensor: int
    positions: tuple[Affine, ...]
    indices: tuple[Affine, ...]


@dataclass(frozen=True, eq=False)
class Term:
    """`head += operand * ...` where each of `domain` is `>= 0`, at each point of `inner`, for all `symbols`.

    `defined` has the names that are read or computed. Each may be evaluated wherever it is used.
    """

    head: tuple[Affine, ...]
    operands: tuple[Entry, ...]
    symbols: Mapping[str, int]
    domain: tuple[Affine, ...]
    inner: tuple[Loop | Test, ...]
    defined: Mapping[str, Read | Compute]

    @property
    def sums(self) -> list[Loop]:
        return [item for item in self.inner if isinstance(item, Loop)]

    @property
    def is_boundary(self) -> bool:
        """Whether an equation confines the term to one level, or to one cell of each."""
        moving = [each for each in self.domain if any(name == LEVEL or name[0] == "x" for name in each.names)]
        return any(-each in moving for each in moving)


def grid_of(tensor: Tensor) -> Grid:
    assert tensor.layout is not None
    names = {axis(k): k for k in range(len(tensor.positions))}
    values: dict[str, Affine] = {}
    levels, loops, axes = [], list[Loop](), []
    for item in tensor.layout.cells:
        item = _substituted(item, values)
        if isinstance(item, Let):
            values[item.name] = item.value
        elif isinstance(item, Test):
            # A later test only leaves out cells to which no term adds.
            levels += [] if loops else _inequalities(item)
        elif isinstance(item, Loop) and item.name in names and len(loops) < MOST_LOOPS:
            values[item.name] = Affine.of(f"x{len(loops)}")
            axes.append(names[item.name])
            loops.append(replace(item, name=f"x{len(loops)}"))
        else:
            raise Unsupported(f"a level of {tensor.name} has more than {MOST_LOOPS} dimensions")
    return Grid(tensor.layout.level, tuple(levels), tuple(loops), tuple(axes), tuple(values[name] for name in names))


def term_of(step: Step, grid: Grid, sizes: Mapping[str, int]) -> Term:
    values = _solve_cells(step, grid)
    domain: list[Affine] = []
    inner: list[Loop | Test] = []
    defined: dict[str, Read | Compute] = {}
    local: set[str] = set()

    def require(test: Test) -> None:
        if test.relation != "!=" and local.isdisjoint(test.value.names):
            domain.extend(_inequalities(test))
        else:
            inner.append(test)

    for item in (*step.cells, *step.sums):
        item = _substituted(item, values)
        if isinstance(item, Let):
            values[item.name] = item.value
        elif isinstance(item, Test):
            require(item)
        elif isinstance(item, Loop) and item.name in values:
            for constraint in loop_constraints(item, values[item.name]):
                require(Test(constraint))
        else:
            local.add(item.name)
            if isinstance(item, Loop):
                item, values[item.name] = _along(item, grid.run)
                inner.append(item)
            else:
                defined[item.name] = item
    for ours, theirs in zip(step.head.positions, grid.positions):
        require(Test(ours.substitute(values) - theirs, "=="))

    def entry(access: Access) -> Entry:
        indices = (Affine((), index) if isinstance(index, int) else Affine.of(index) for index in access.symbols)
        return Entry(access.tensor, _all(access.positions, values), _all(indices, values))

    symbols = {name: axis_length(size, sizes) for name, size in step.symbols}
    needed = dict.fromkeys(each for each in domain if each.terms or each.constant < 0)
    operands = tuple(map(entry, step.operands))
    return Term(entry(step.head).indices, operands, symbols, tuple(needed), tuple(inner), defined)


def loop_constraints(loop: Loop, value: Affine) -> list[Affine]:
    """What must be `>= 0` for a value to be in the loop's range."""
    lower = [value * divisor + (divisor - 1) - bound for bound, divisor in loop.lower]
    return lower + [bound - value * divisor for bound, divisor in loop.upper]


def _solve_cells(step: Step, grid: Grid) -> dict[str, Affine]:
    """Each variable that the step's cells loop over, in terms of the head's loops."""
    lets: dict[str, Affine] = {}
    for item in step.cells:
        if isinstance(item, Let):
            lets[item.name] = item.value.substitute(lets)
    unknown = {item.name for item in step.cells if isinstance(item, Loop)}
    read = {item.name for item in step.cells if isinstance(item, Read | Compute)}
    solved: dict[str, Affine] = {}
    for ours, theirs in zip(step.head.positions, grid.positions):
        gap = ours.substitute(lets).substitute(solved) - theirs
        if read.isdisjoint(gap.names) and (found := [(n, c) for n, c in gap.terms if n in unknown and abs(c) == 1]):
            name, sign = found[-1]
            value = Affine.of(name) - gap * sign
            solved = {other: each.substitute({name: value}) for other, each in solved.items()} | {name: value}
    if solved.keys() != unknown:
        raise Unsupported("a step's loops do not follow from the cell that it adds to")
    return solved


def _along(loop: Loop, run: str | None) -> tuple[Loop, Affine]:
    """Count from the cell where that makes the loop the same for a whole run. Also give the old variable's value."""
    slopes = {bound.value.coefficient(run or "") / bound.divisor for bound in loop.lower + loop.upper}
    if run is None or len(slopes) > 1 or (slope := slopes.pop()) != int(slope):
        return loop, Affine.of(loop.name)
    shift = Affine.of(run) * int(slope)
    lower, upper = (tuple(Bound(value - shift * by, by) for value, by in side) for side in (loop.lower, loop.upper))
    return Loop(loop.name, lower, upper), Affine.of(loop.name) + shift


def _inequalities(test: Test) -> list[Affine]:
    return {">=": [test.value], "==": [test.value, -test.value], "!=": []}[test.relation]


def _all(expressions: Iterable[Affine], values: Mapping[str, Affine]) -> tuple[Affine, ...]:
    return tuple(each.substitute(values) for each in expressions)


def _substituted(item: Item, values: Mapping[str, Affine]) -> Item:
    new = _all(item_expressions(item), values)
    if isinstance(item, Loop):
        bounds = tuple(Bound(value, old.divisor) for value, old in zip(new, item.lower + item.upper))
        return Loop(item.name, bounds[: len(item.lower)], bounds[len(item.lower) :])
    if isinstance(item, Compute):
        return replace(item, left=new[0], right=new[1])
    return replace(item, at=new[0]) if isinstance(item, Read) else replace(item, value=new[0])
