"""Restate each step of a plan as what it adds at one given cell.

A step has its own loops. To fuse steps, those loops are solved for: the step's variables are written in terms of the
cell's level and loops, `x0` and `x1`. What bounds them becomes the term's *domain*, and those that are left over are
summed. A step that scatters comes out as one that gathers, with its own level among the summed variables.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from perplc_ir.affine import (
    LEVEL,
    Affine,
    Bound,
    Compute,
    Item,
    Let,
    Loop,
    Read,
    Test,
    axis,
    item_expressions,
    loop_where,
)
from perplc_ir.domains import axis_length
from perplc_ir.plan import Access, Step, Sweep, Tensor

MOST_LOOPS = 2


class Unsupported(Exception):
    """The plan is for the generic executor. The message says why."""


class Grid(NamedTuple):
    """A tensor's cells. Loop k runs over the axis `axes[k]`, and `positions` has every axis in the loops' terms."""

    level: Affine
    levels: tuple[Affine, ...] = ()
    loops: tuple[Loop, ...] = ()
    axes: tuple[int, ...] = ()
    positions: tuple[Affine, ...] = ()

    @property
    def run(self) -> str | None:
        """The innermost loop's variable."""
        return self.loops[-1].name if self.loops else None

    @property
    def constraints(self) -> list[Affine]:
        """What the loops' bounds make `>= 0`."""
        return [each for loop in self.loops for each in loop_constraints(loop, Affine.of(loop.name))]

    def coordinates(self, positions: tuple[Affine, ...]) -> dict[str, Affine]:
        """The level and the loops' variables at a cell."""
        level = self.level.substitute({axis(k): position for k, position in enumerate(positions)})
        return {LEVEL: level} | {loop.name: positions[k] for loop, k in zip(self.loops, self.axes)}


class Entry(NamedTuple):
    """An access whose indices are all affine: a constant, a symbol, or what a nest binds."""

    tensor: int
    positions: tuple[Affine, ...]
    indices: tuple[Affine, ...]

    def substitute(self, values: Mapping[str, Affine]) -> Entry:
        return Entry(self.tensor, _all(self.positions, values), _all(self.indices, values))


@dataclass(frozen=True)
class Points:
    """A step with no order to its loops: every value of `unknowns` for which each of `constraints` is `>= 0`.

    `ordered` has the items that depend on an input's contents, which may rely on those before them. The first `early`
    of those need no summed variable.
    """

    head: Entry
    operands: tuple[Entry, ...]
    symbols: Mapping[str, int]
    unknowns: tuple[str, ...]
    constraints: tuple[Affine, ...]
    ordered: tuple[Loop | Compute | Read | Test, ...]
    early: int = 0

    def substitute(self, values: Mapping[str, Affine]) -> Points:
        return Points(
            self.head.substitute(values),
            tuple(each.substitute(values) for each in self.operands),
            {name: size for name, size in self.symbols.items() if name not in values},
            tuple(name for name in self.unknowns if name not in values),
            _all(self.constraints, values),
            tuple(_substituted(item, values) for item in self.ordered),  # type: ignore[misc]
            self.early,
        )

    def is_irregular(self, value: Affine) -> bool:
        return any(not isinstance(item, Test) and item.name in value.names for item in self.ordered)

    def equated(self, ours: Sequence[Affine], theirs: Sequence[Affine]) -> Points:
        """The points at which these are equal, with as many unknowns as possible solved for."""
        points, gaps = self, [one - other for one, other in zip(ours, theirs, strict=True)]
        while gaps:
            gap, *gaps = gaps
            found = [(name, c) for name in points.unknowns if abs(c := gap.coefficient(name)) == 1]
            if points.is_irregular(gap):
                points = replace(points, ordered=(*points.ordered, Test(gap, "==")))
            elif found:
                values = {found[-1][0]: Affine.of(found[-1][0]) - gap * found[-1][1]}
                points, gaps = points.substitute(values), [*_all(gaps, values)]
            else:
                points = replace(points, constraints=(*points.constraints, gap, -gap))
        return points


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


def points_of(step: Step, sizes: Mapping[str, int], sweep: Sweep | None = None, suffix: str = "") -> Points:
    """With the step's `sweep`, its level is one more unknown. Each of its names gets the `suffix`."""
    values = {name: Affine.of(name + suffix) for name, _ in step.symbols}
    unknowns: list[str] = []
    constraints: list[Affine] = []
    ordered: list[Loop | Compute | Read | Test] = []
    irregular: set[str] = set()
    if sweep is not None:
        values[LEVEL] = Affine.of("t" + suffix)
        if sweep.first == sweep.last and len(sweep.first) == sweep.first[0].divisor == 1:
            values[LEVEL] = sweep.first[0].value
        else:
            unknowns.append("t" + suffix)
            ends = (side if len(side) == 1 else () for side in (sweep.first, sweep.last))
            constraints += loop_constraints(Loop("", *ends), values[LEVEL])
    early = 0
    for place, item in enumerate((*step.cells, *step.sums)):
        item = _substituted(item, values)
        is_regular = all(irregular.isdisjoint(each.names) for each in item_expressions(item))
        if isinstance(item, Let):
            values[item.name] = item.value
        elif isinstance(item, Test) and is_regular and item.relation != "!=":
            constraints += _inequalities(item)
        elif isinstance(item, Test):
            ordered.append(item)
        else:
            values[item.name] = Affine.of(name := item.name + suffix)
            if isinstance(item, Loop) and is_regular:
                unknowns.append(name)
                constraints += loop_constraints(item, Affine.of(name))
            else:
                irregular.add(name)
                ordered.append(replace(item, name=name))
        early = len(ordered) if place < len(step.cells) and sweep is None else early

    def entry(access: Access) -> Entry:
        indices = (Affine((), index) if isinstance(index, int) else Affine.of(index) for index in access.symbols)
        return Entry(access.tensor, _all(access.positions, values), _all(indices, values))

    symbols = {name + suffix: axis_length(size, sizes) for name, size in step.symbols}
    operands = tuple(map(entry, step.operands[step.form == "sampled" :]))
    return Points(entry(step.head), operands, symbols, tuple(unknowns), tuple(constraints), tuple(ordered), early)


def term_at(points: Points, positions: Sequence[Affine], grid: Grid, grids: Mapping[int, Grid]) -> Term:
    """The term at the cell of `grid` that has these of the step's positions. `grids` has those of its operands."""
    if points.unknowns and any(map(points.is_irregular, positions)):
        raise Unsupported("a step's loops do not follow from its cell")
    points = points.equated(positions, grid.positions)
    for name in points.unknowns:
        points = _along_run(points, name, grid.run, grids)
    left, loops = list(dict.fromkeys(points.constraints)), list[Loop]()
    for name in reversed(points.unknowns):
        loops.insert(0, loop_where(name, tightest(left)))
        if not (loops[0].lower and loops[0].upper):
            raise Unsupported("a sum has no bound of its own")
        left = [each for each in left if not each.coefficient(name)]
    early, late = points.ordered[: points.early], points.ordered[points.early :]
    if any(name in value.names for item in early for value in item_expressions(item) for name in points.unknowns):
        early, late = (), points.ordered
    inner = tuple(item for item in (*early, *loops, *late) if isinstance(item, Loop | Test))
    defined = {item.name: item for item in points.ordered if isinstance(item, Read | Compute)}
    domain = tuple(each for each in left if each.terms or each.constant < 0)
    return Term(points.head.indices, points.operands, points.symbols, domain, inner, defined)


def loop_constraints(loop: Loop, value: Affine) -> list[Affine]:
    """What must be `>= 0` for a value to be in the loop's range."""
    lower = [value * divisor + (divisor - 1) - bound for bound, divisor in loop.lower]
    return lower + [bound - value * divisor for bound, divisor in loop.upper]


def tightest(constraints: Iterable[Affine]) -> list[Affine]:
    """Of constraints that differ only by a constant, the one that implies the others."""
    return [*{each.terms: each for each in sorted(constraints, key=lambda each: -each.constant)}.values()]


def _along_run(points: Points, name: str, run: str | None, grids: Mapping[int, Grid]) -> Points:
    """Count a summed variable from the cell, if then a run reads one level of each operand, or has the same bounds."""
    if run is None:
        return points

    def shifted(slope: int) -> Points:
        moved = points.substitute({name: Affine.of(name) + Affine.of(run) * slope})
        return replace(moved, unknowns=points.unknowns)

    def variation(moved: Points) -> tuple[int, int]:
        charts = [each for each in moved.operands if each.tensor in grids]
        levels = [grids[each.tensor].coordinates(each.positions)[LEVEL] for each in charts]
        bounds = [each for each in moved.constraints if each.coefficient(name)]
        return sum(bool(each.coefficient(run)) for each in levels), sum(bool(each.coefficient(run)) for each in bounds)

    return min(map(shifted, (0, 1, -1)), key=variation)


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
