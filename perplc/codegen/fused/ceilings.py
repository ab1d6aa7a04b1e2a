"""Bound the weight of the derivations that use a masked entry, which specialised code takes for 0.

They weigh at most the largest masked entry, times what the plan would give if every entry were as large as the largest
of all. A block's *ceiling* at a level is the base-2 logarithm of a bound on that, for all its levels so far. It is
worked out only for a call that has a mask, and takes one step for each level and split point.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Collection, Sequence

from perplc.codegen.fused import exponents
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.cells import hull
from perplc.codegen.fused.charts import sweep_levels
from perplc.codegen.fused.frame import Caller, Names, Scratch, loop_range
from perplc.codegen.fused.ir import Memory, Value
from perplc.codegen.fused.sites import Site, Storage
from perplc.codegen.fused.terms import Entry, Term
from perplc_ir.affine import LEVEL, Affine, item_expressions

EMPTY, UNKNOWN = -1e30, 1e60
"""The ceilings of a block that has no derivation yet, and of one whose terms cannot be counted."""


def write_ceiling(storage: Storage, blocks: Sequence[Block], results: Collection[int], largest: Value) -> None:
    """The function returns the bits of the results' ceiling. `largest` is at least 1, and at least every weight."""
    builder, last = storage.builder, max((k for k, block in enumerate(blocks) if block.number in results), default=-1)
    ceilings = _Ceilings(storage, blocks[: last + 1], _log_above(largest))
    for _, members in itertools.groupby(blocks[: last + 1], lambda block: id(block.sweep)):
        ceilings.sweep(list(members))
    found = [builder.const(EMPTY), *(ceilings.highest[number].get() for number in results)]
    builder.leave(exponents.largest_of(found).bits())


def _log_above(number: Value) -> Value:
    return exponents.normalizer(number)[1] + 1.0


class _Ceilings:
    """`by_level` has all the ceilings of the blocks that are multiplied by others of their sweep."""

    def __init__(self, storage: Storage, blocks: Sequence[Block], of_tables: Value) -> None:
        self.storage, self.builder, self.of_tables = storage, storage.builder, of_tables
        self.highest = {block.number: self.builder.variable(EMPTY) for block in blocks}
        self.by_level: dict[int, Memory] = {}

    def sweep(self, blocks: Sequence[Block]) -> None:
        builder, lengths, own = self.builder, self.storage.lengths, {block.number for block in blocks}

        def size(caller: Caller) -> Value:
            first, last = sweep_levels(caller.builder, blocks[0].sweep, caller.lengths.__getitem__)
            return (last - first + 1).max(1)

        factors = [[each.tensor for each in t.operands if each.tensor in own] for block in blocks for t in block.terms]
        kept = sorted({number for numbers in factors if len(numbers) > 1 for number in numbers})
        self.by_level = {
            number: self.storage.tables.frame.array(Scratch(("ceilings", number), size)) for number in kept
        }
        first, last = sweep_levels(builder, blocks[0].sweep, lengths.__getitem__)
        with builder.loop(first, last) as level:
            for number, memory in self.by_level.items():
                memory.store(level - first, self.highest[number].get())
            for block in blocks:
                found = [self._of_term(block, term, {**lengths, LEVEL: level}, first) for term in block.terms]
                ceiling = (exponents.largest_of(found) + math.log2(len(found))).max(self.highest[block.number].get())
                self.highest[block.number].set(ceiling.min(UNKNOWN))
                if block.number in self.by_level:
                    self.by_level[block.number].store(level - first, self.highest[block.number].get())

    def _of_term(self, block: Block, term: Term, names: Names, first: Value) -> Value:
        builder, loops = self.builder, block.grid.loops
        bounds = {name for loop in term.sums for value in item_expressions(loop) for name in value.names}
        if block.scan or bounds & term.defined.keys() or (len(loops) > 1 and bounds & {"x0", "x1"}):
            return builder.const(UNKNOWN)
        site, ends = (
            Site(self.storage, block, "none", names),
            loop_range(builder, loops[0], names.__getitem__) if loops else (),
        )
        sites = [site.binding({each.name: end for each in loops}) for end in ends] or [site, site]
        top, count = builder.variable(EMPTY), builder.variable(0.0)
        with contextlib.ExitStack() as stack:
            for loop in term.sums:
                counter = stack.enter_context(builder.loop(*hull(loop, sites[0], sites[1], 0)))
                sites = [each.binding({loop.name: counter}) for each in sites]
            top.set(top.get().max(sum((self._of(each, sites[0], first) for each in term.operands), builder.const(0.0))))
            count.set(count.get() + 1.0)
        summed = math.prod(size for name, size in term.symbols.items() if Affine.of(name) not in term.head)
        return top.get() + math.log2(max(summed, 1)) + (_log_above(count.get()) if term.sums else 0.0)

    def _of(self, operand: Entry, site: Site, first: Value) -> Value:
        if operand.tensor not in self.highest:
            return self.of_tables
        level = self.storage.charts[operand.tensor].block.grid.coordinates(operand.positions)[LEVEL]
        if operand.tensor in self.by_level and all(name in site.names and name[0] != "x" for name in level.names):
            return self.by_level[operand.tensor].load(site.scalar(level).min(site.names[LEVEL]).max(first) - first)
        return self.highest[operand.tensor].get()
