"""Sort the live steps of a plan into the terms of its blocks, and the terms of the tensors that a derivative sums.

Such a sum visits the cells of one of its operands, its *anchor*, in the order in which they are stored. A temporary
that the planner made only for it is put back into it, where that adds no work, and is then never stored.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from perplc.codegen.fused.terms import Entry, Grid, Points, Term, Unsupported, grid_of, points_of, term_at
from perplc_ir.affine import LEVEL, Affine, Bound
from perplc_ir.domains import axis_length
from perplc_ir.plan import Plan, Step, Sweep, returned_tensors
from perplc_runtime.fused.protocol import Scaling, Sizes

Lanes = Literal["none", "rows", "run", "symbols"]

FEW_PRODUCTS = 16
MOST_INLINED = 1000
ONE_LEVEL = Sweep((Bound(Affine()),), (Bound(Affine()),), ())


@dataclass(eq=False)
class Block:
    """A tensor that a stage computes. `scaling` is "none" for one that is only a product of tables.

    Each level has `margin` cells of zeros before and after it. Later levels read its `live` latest ones. Those have one
    exponent for each column if it `has_columns`, and one in all if it `has_sweep_exponent`. If it `borrows_exponents`,
    they are those of its one operand that has any. One that `is_transient` is never stored. `scan` is as in
    `plan.Stage`.
    """

    number: int
    shape: tuple[int, ...]
    grid: Grid
    window: int | None
    sweep: Sweep
    terms: list[Term]
    lanes: Lanes = "none"
    scaling: Scaling = "none"
    margin: int = 0
    has_columns: bool = False
    has_sweep_exponent: bool = False
    is_transient: bool = False
    live: int = 0
    borrows_exponents: bool = False
    scan: int = 0

    @property
    def entries(self) -> list[tuple[int, ...]]:
        return [*itertools.product(*map(range, self.shape))]


@dataclass(eq=False)
class Sum:
    """One term of the kept tensor `tensor`. `block` has that term, and the cells of its `anchor`.

    With a `per_level`, the term is first summed over a level's cells, for each value of its head. That other term then
    multiplies those totals by its tables, and has the head that they go to.
    """

    tensor: int
    anchor: int | None
    block: Block
    per_level: Term | None = None

    @property
    def term(self) -> Term:
        return self.block.terms[0]


def blocks_of(plan: Plan, sizes: Sizes, summed: Sequence[int]) -> tuple[dict[int, Block], list[Sum]]:
    """The blocks that are needed, in the order of their stages. `summed` has the kept tensors that are not stored."""
    writers: dict[int, list[tuple[Step, Sweep, bool]]] = defaultdict(list)
    homes: dict[int, Sweep] = {}
    for sweep in plan.sweeps:
        for stage in sweep.stages:
            homes |= dict.fromkeys(stage.tensors, sweep)
            for step in (plan.steps[number] for number in stage.steps if number in sizes.live):
                writers[step.head.tensor].append((step, sweep, not stage.tensors))
    grids = {number: grid_of(plan.tensors[number]) for number in homes if number in writers and number not in summed}
    blocks = {number: _block(plan, number, homes[number], writers[number], sizes, grids) for number in grids}
    for stage in (
        stage for sweep in plan.sweeps for stage in sweep.stages if stage.scan and stage.tensors[0] in blocks
    ):
        if len(blocks[stage.tensors[0]].grid.loops) != 1:
            raise Unsupported("a scan has more than one loop")
        blocks[stage.tensors[0]].scan = stage.scan
    inliner = _Inliner(writers, blocks, grids, sizes)
    found = [points_of(step, sizes.types, sweep) for number in summed for step, sweep, _ in writers.get(number, ())]
    sums = [_sum(inliner.inlined(points), blocks, grids) for points in found]
    scatters = [step for steps in writers.values() for step, _, is_scatter in steps if is_scatter]
    late = [operand.tensor for each in sums for operand in each.term.operands]
    for number in {*late, *(operand.tensor for step in scatters for operand in step.operands)} & blocks.keys():
        blocks[number].window = None
    needed = [number for number in (*returned_tensors(plan), *late) if number not in summed]
    if not {*summed}.isdisjoint(
        operand.tensor for each in blocks.values() for t in each.terms for operand in t.operands
    ):
        raise Unsupported("a kept tensor is read")
    for number in needed:
        read = (each.tensor for term in blocks[number].terms for each in term.operands) if number in blocks else ()
        needed += {*read}.difference(needed)
    return {number: block for number, block in blocks.items() if number in needed}, sums


def _block(
    plan: Plan,
    number: int,
    home: Sweep,
    steps: Sequence[tuple[Step, Sweep, bool]],
    sizes: Sizes,
    grids: Mapping[int, Grid],
) -> Block:
    tensor, terms = plan.tensors[number], []
    assert tensor.layout is not None
    for step, sweep, is_scatter in steps:
        points = points_of(step, sizes.types, sweep if is_scatter else None)
        terms.append(term_at(points, points.head.positions, grids[number], grids))
    shape = tuple(axis_length(size, sizes.types) for size in tensor.sizes)
    return Block(number, shape, grids[number], tensor.layout.window, home, terms)


def _sum(points: Points, blocks: Mapping[int, Block], grids: Mapping[int, Grid]) -> Sum:
    charts = [each for each in points.operands if each.tensor in blocks and each.positions]
    charts = [each for each in charts if points.unknowns and not any(map(points.is_irregular, each.positions))]
    if not charts:
        term = term_at(points, (), Grid(Affine()), grids)
        return Sum(points.head.tensor, None, Block(0, (), Grid(Affine()), None, ONE_LEVEL, [term]))
    stages = list(blocks)
    anchor = max(
        charts, key=lambda each: (len(each.positions), bool(grids[each.tensor].level.terms), stages.index(each.tensor))
    )
    like = blocks[anchor.tensor]
    if not like.grid.level.terms:
        points = replace(points, constraints=(*points.constraints, Affine.of(LEVEL) - like.grid.level))
    term, per_level = _split_by_level(term_at(points, anchor.positions, like.grid, grids), like.grid, grids)
    # With a sweep of its own, it does not take the anchor's latest levels for the current ones.
    block = Block(anchor.tensor, (), like.grid, None, replace(like.sweep), [term])
    return Sum(points.head.tensor, anchor.tensor, block, per_level)


def _split_by_level(term: Term, grid: Grid, grids: Mapping[int, Grid]) -> tuple[Term, Term | None]:
    """Take out the tables that are the same for a whole level, if they have symbols that the rest lacks."""
    moving = {"x0", *term.defined}
    if len(grid.loops) != 1 or term.inner or any(moving.intersection(index.names) for index in term.head):
        return term, None
    ours = [
        each for each in term.operands if each.tensor in grids or any(moving & {*index.names} for index in each.indices)
    ]
    used = {name for each in ours for index in each.indices for name in index.names}
    inner = {name: size for name, size in term.symbols.items() if name in used}
    outer = {name: size for name, size in term.symbols.items() if name not in used}
    if math.prod(inner.values()) > FEW_PRODUCTS or math.prod(term.symbols.values()) <= FEW_PRODUCTS:
        return term, None
    tables = tuple(each for each in term.operands if each not in ours)
    summed = replace(term, head=tuple(map(Affine.of, inner)), operands=tuple(ours), symbols=inner)
    return summed, Term(term.head, tables, outer, (), (), {})


@dataclass
class _Inliner:
    writers: Mapping[int, Sequence[tuple[Step, Sweep, bool]]]
    blocks: Mapping[int, Block]
    grids: Mapping[int, Grid]
    sizes: Sizes
    count: int = 0

    def inlined(self, points: Points) -> Points:
        for place, operand in enumerate(points.operands):
            grid, steps = self.grids.get(operand.tensor), self.writers.get(operand.tensor, ())
            if grid and grid.loops and not grid.level.terms and len(steps) == 1 and self.count < MOST_INLINED:
                self.count += 1
                inner = points_of(steps[0][0], self.sizes.types, steps[0][1], f"_{self.count}")
                if (merged := self._merged(points, place, inner)) is not None:
                    whole = self.inlined(merged)
                    if self._is_free(points, operand, merged) or self._sums_by_level(points, whole):
                        return whole
        return points

    def _sums_by_level(self, outer: Points, merged: Points) -> bool:
        """Whether the outer step's points are the levels of a chart, so that its tables are used no more often."""
        if len(outer.unknowns) != 1 or len(merged.unknowns) != 2:
            return False
        try:
            found = _sum(merged, self.blocks, self.grids)
        except Unsupported:
            return False
        return found.per_level is not None and bool(found.block.grid.level.terms)

    def _merged(self, outer: Points, place: int, inner: Points) -> Points | None:
        operand = outer.operands[place]
        names = [index.names[0] for index in inner.head.indices if index.terms and index.names[0] in inner.symbols]
        if len({*names}) < len(operand.indices) or any(map(inner.is_irregular, inner.head.positions)):
            return None
        if any(map(outer.is_irregular, operand.positions)):
            return None
        inner = inner.substitute(dict(zip(names, operand.indices)))
        merged = Points(
            outer.head,
            (*outer.operands[:place], *inner.operands, *outer.operands[place + 1 :]),
            {**outer.symbols, **inner.symbols},
            outer.unknowns + inner.unknowns,
            outer.constraints + inner.constraints,
            outer.ordered + inner.ordered,
        ).equated(inner.head.positions, operand.positions)
        return merged if sum(each.tensor in self.grids for each in merged.operands) <= 2 else None

    def _is_free(self, outer: Points, operand: Entry, merged: Points) -> bool:
        is_small = math.prod(merged.symbols.values()) <= FEW_PRODUCTS
        if len(merged.unknowns) == len(outer.unknowns):
            return is_small or len(merged.symbols) == len(outer.symbols)
        is_alone = sum(each.tensor in self.grids for each in outer.operands) == 1
        return is_small and is_alone and len(outer.unknowns) == len(operand.positions)
