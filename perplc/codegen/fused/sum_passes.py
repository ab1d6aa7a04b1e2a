"""The loops in which a derivative's sums visit the finished charts.

Sums whose anchors are in one sweep share a pass over its levels. Those that have nearly the same cells share the loop
over a level too, and with it their loads and their factors.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Hashable, Sequence

from perplc.codegen.fused.blocks import Sum
from perplc.codegen.fused.frame import FAR, Ends, Names, applies, intersection, loop_range, narrowed, within
from perplc.codegen.fused.fusion import outline
from perplc.codegen.fused.ir import Value
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.sums import Adder, Divisor, Part, Pending
from perplc.codegen.fused.terms import tightest
from perplc_ir.affine import LEVEL, Affine, loop_where

LEVELS_AT_ONCE = 4
MOST_FUSED = 12


def add_sums(storage: Storage, sums: Sequence[Sum], divisor: Divisor, only: Ends | None = None) -> None:
    """`only` limits the levels of the anchors."""
    builder, passes = storage.builder, dict[Hashable, list[Sum]]()
    for each in sums:
        passes.setdefault(None if each.anchor is None else id(storage.charts[each.anchor].block.sweep), []).append(each)
    for members in passes.values():
        levels = {Adder(storage, each, divisor.exponent): _levels(storage, each, only) for each in members}
        for adder in (adder for adder in levels if adder.is_outer_product):
            _add_outer_products(adder, levels[adder], divisor.scale)
        if groups := _fused([adder for adder in levels if not adder.is_outer_product]):
            with builder.loop(*_hull([levels[adder] for group in groups for adder in group])) as level:
                for group in groups:
                    ranges = {adder: levels[adder] for adder in group}
                    add = _add_run if _is_plain_run(group[0]) else _add_level
                    with builder.when(within(level, _hull([*ranges.values()]))):
                        add(ranges, {**storage.lengths, LEVEL: level}, divisor.scale)
                    for adder in (adder for adder in group if adder.per_level):
                        with builder.when(within(level, levels[adder])):
                            adder.end_level({**storage.lengths, LEVEL: level})
        for adder in levels:
            adder.finish()


def _levels(storage: Storage, of: Sum, only: Ends | None) -> Ends:
    zero = storage.builder.const(0)
    first, last = (zero, zero) if of.anchor is None else storage.charts[of.anchor].levels()
    own = [each for each in of.term.domain if all(name[0] != "x" for name in each.names)]
    ends = intersection([(first, last), only]) if only else (first, last)
    return narrowed(storage.builder, LEVEL, ends, own, storage.lengths.__getitem__)


def _hull(ranges: Sequence[Ends]) -> Ends:
    """An empty range counts for nothing."""
    if len(ranges) == 1:
        return ranges[0]
    firsts = ((first <= last).select(first, FAR) for first, last in ranges)
    lasts = ((first <= last).select(last, -FAR) for first, last in ranges)
    return functools.reduce(Value.min, firsts), functools.reduce(Value.max, lasts)


def _is_plain_run(adder: Adder) -> bool:
    return adder.block.lanes in ("run", "rows") and len(adder.block.grid.loops) == 1 and not adder.term.is_boundary


def _fused(adders: Sequence[Adder]) -> list[list[Adder]]:
    groups: dict[Hashable, list[Adder]] = {}
    for adder in adders:
        block, may_share = adder.block, _is_plain_run(adder) and not adder.term.sums
        groups.setdefault((block.lanes, outline(block, block.terms)) if may_share else adder, []).append(adder)
    return [group[k : k + MOST_FUSED] for group in groups.values() for k in range(0, len(group), MOST_FUSED)]


def _add_outer_products(adder: Adder, levels: Ends, scale: Value) -> None:
    """Each entry of the sum is loaded and stored once for several levels. Those past the last add nothing."""
    storage, (first, last) = adder.storage, levels
    with storage.builder.loop(first, last, LEVELS_AT_ONCE) as level:
        parts = [
            Part({LEVEL: (level + k).min(last)}, (level + k <= last).select(scale, 0.0)) for k in range(LEVELS_AT_ONCE)
        ]
        adder.add(Site(storage, adder.block, adder.block.lanes, {**storage.lengths, LEVEL: level}), parts)


def _add_level(levels: dict[Adder, Ends], names: Names, scale: Value) -> None:
    (adder,) = levels
    builder, loops = adder.storage.builder, adder.block.grid.loops
    with contextlib.ExitStack() as stack:
        for depth, loop in enumerate(loops):
            later = {each.name for each in loops[depth + 1 :]}
            own = [each for each in adder.term.domain if loop.name in each.names and later.isdisjoint(each.names)]
            ends = narrowed(builder, loop.name, loop_range(builder, loop, names.__getitem__), own, names.__getitem__)
            if adder.block.lanes == "run" and not later and not adder.term.is_boundary:
                is_done = _add_vectors([adder], names, ends, scale)
                ends = is_done.select(ends[1] + 1, ends[0]), ends[1]
            names = {**names, loop.name: stack.enter_context(builder.loop(*ends))}
        adder.add(_one_cell(adder, names), [Part({}, scale)])


def _add_run(levels: dict[Adder, Ends], names: Names, scale: Value) -> None:
    """First the cells that all the sums have, and then the few others."""
    builder, name = scale.builder, names.__getitem__
    own = {adder: _constraints(adder) for adder in levels}
    first, last = loop_range(builder, loop_where("x0", tightest(c for each in own.values() for c in each)), name)
    common = intersection(levels.values())
    last = within(names[LEVEL], common).select(last, first - 1)
    count = _add_vectors([*levels], names, (first, last), scale).select(last - first + 1, 0)
    loosest = [-each for each in tightest(-c for each in own.values() for c in each)]
    low, high = loop_range(builder, loop_where("x0", loosest), name)
    with builder.loop(low, high - count) as place:
        names = {**names, "x0": (place < first).select(place, place + count)}
        for adder, ends in levels.items():
            with builder.when(applies(names, ends, (each for each in own[adder] if each not in loosest))):
                adder.add(_one_cell(adder, names), [Part({}, scale)])


def _constraints(adder: Adder) -> list[Affine]:
    return tightest(each for each in (*adder.block.grid.constraints, *adder.term.domain) if each.coefficient("x0"))


def _one_cell(adder: Adder, names: Names) -> Site:
    return Site(adder.storage, adder.block, "none" if adder.block.lanes == "run" else adder.block.lanes, names)


def _add_vectors(adders: Sequence[Adder], names: Names, ends: Ends, scale: Value) -> Value:
    """Add these cells if they fill a vector, and tell whether they do.

    The last vector overlaps the one before, and has a scale of 0 in those lanes.
    """
    storage, block, (first, last) = adders[0].storage, adders[0].block, ends
    builder, step = storage.builder, storage.width if block.lanes == "run" else 1
    has_enough, left, final = last - first + 1 >= step, (last - first + 1) & (step - 1), last - (step - 1)
    with builder.when(has_enough), builder.loop(0, left.differs(0).to("int") if step > 1 else 0) as round_:
        lanes = builder.vector([builder.const(lane) for lane in range(step)])
        scales = (lanes >= round_ * (builder.const(step) - left)).select(scale, 0.0) if step > 1 else scale
        with builder.loop(round_.equals(0).select(first, final), final, step) as start:
            pending, cell = Pending(builder), {**names, block.grid.loops[-1].name: start}
            for adder in adders:
                adder.add(Site(storage, adder.block, block.lanes, cell), [Part({}, scales)], pending)
            pending.flush()
    return has_enough
