"""The loop over a sweep's levels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.charts import LAGS, sweep_levels
from perplc.codegen.fused.columns import ColumnExponents
from perplc.codegen.fused.exponents import Range
from perplc.codegen.fused.frame import extreme
from perplc.codegen.fused.ir import Value
from perplc.codegen.fused.levels import SweepExponent
from perplc.codegen.fused.sites import Storage
from perplc.codegen.fused.stages import Stage
from perplc.codegen.fused.tiles import Tiling
from perplc_ir.affine import LEVEL, Bound


def run_sweep(
    storage: Storage,
    groups: Sequence[Sequence[Block]],
    tilings: Mapping[int, Sequence[Tiling]],
    range_: Range,
    poll: Callable[[], None],
    only: tuple[Value, Value] | None = None,
) -> None:
    """`poll` is emitted at some levels, and may leave the function. `only` is a range of levels to resume with."""
    blocks = [block for group in groups for block in group]
    builder, charts = storage.builder, [storage.charts[block.number] for block in blocks]
    shared = _shared_exponents(storage, blocks, range_)
    stages = [Stage(storage, group, tilings.get(group[0].number, ()), range_, shared) for group in groups]
    for chart in charts if not storage.sharing.is_shared else ():
        chart.keep_recent()
    is_heavy = any(term.sums or len(block.grid.loops) > 1 for block in blocks for term in block.terms)
    first, last = sweep_levels(builder, blocks[0].sweep, storage.lengths.__getitem__)
    if only:
        first, last = first.max(only[0]), last.min(only[1])
        for chart in charts:
            chart.reload_recent({**storage.lengths, LEVEL: first})
    if shared:
        shared.start(first)
    first_cells = _FirstCells(storage, blocks, first)
    with builder.loop(first, last) as level:
        first_cells.advance(level)
        if shared:
            shared.before_level(level)
        for stage in stages:
            stage.compute(level)
        if shared:
            shared.after_level(level)
        for chart in charts:
            chart.next_level()
        with builder.when(((level + 1) & (15 if is_heavy else 255)).equals(0), is_rare=True):
            poll()
    if shared:
        shared.finish(last)


class _FirstCells:
    """Addressing an earlier level needs its first cell. That is carried from level to level, not worked out again."""

    def __init__(self, storage: Storage, blocks: Sequence[Block], level: Value) -> None:
        self.storage = storage
        lowers = [block.grid.loops[0].lower for block in blocks if len(block.grid.loops) == 1]
        self.carried = {
            lower: [storage.builder.variable(self._at(lower, level - lag)) for lag in range(1, LAGS)]
            for lower in dict.fromkeys(lowers)
            if len(lower) > 1
        }

    def _at(self, lower: tuple[Bound, ...], level: Value) -> Value:
        return extreme(self.storage.builder, lower, {**self.storage.lengths, LEVEL: level}.__getitem__, True)

    def advance(self, level: Value) -> None:
        for lower, variables in self.carried.items():
            firsts = [self._at(lower, level), *(each.get() for each in variables)]
            self.storage.tables.frame.first_cells |= {(lower, level + -lag): each for lag, each in enumerate(firsts)}
            for variable, first in zip(variables, firsts):
                variable.set(first)


def _shared_exponents(
    storage: Storage, blocks: Sequence[Block], range_: Range
) -> ColumnExponents | SweepExponent | None:
    if grid := [block for block in blocks if block.has_columns]:
        return ColumnExponents(storage, grid, range_)
    if linear := [block for block in blocks if block.has_sweep_exponent]:
        return SweepExponent(storage, linear, range_)
    return None
