"""Choose the stages of a sweep that share one loop over a level's cells.

A model that is written as several functions has a block for each, and temporaries between them. If these have nearly
the same cells, and read each other's current level only at the cell being computed, one body can compute them all. A
temporary that nothing else reads then stays in registers.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from perplc.codegen.fused.analysis import MOST_ENTRIES_ALONG_RUN
from perplc.codegen.fused.blocks import Block
from perplc.codegen.fused.products import MOST_WRITTEN_OUT
from perplc.codegen.fused.terms import Entry, Term
from perplc_ir.affine import LEVEL, Affine

Outline = frozenset[tuple[tuple[str, int], ...]]


def fused_stages(blocks: Mapping[int, Block]) -> list[list[Block]]:
    """The blocks in order, in groups. Each has `is_transient` set."""
    groups: list[list[Block]] = []
    for block in blocks.values():
        if groups and _may_join(groups[-1], block):
            groups[-1].append(block)
        else:
            groups.append([block])
    for group in groups:
        others = [block for block in blocks.values() if block not in group]
        read = {each.tensor for block in others for term in block.terms for each in term.operands}
        for block in group[:-1]:
            block.is_transient = block.window == 1 and block.number not in read and _fits_registers(block, group)
    return groups


def outline(block: Block, terms: Sequence[Term]) -> Outline:
    """Blocks with the same outline have cells, and terms that apply there, that differ by a few at each edge."""
    moving = {LEVEL, *(loop.name for loop in block.grid.loops)}
    found = {each.terms for each in block.grid.constraints} | {each.terms for term in terms for each in term.domain}
    # Where a constraint on the level alone fails, a whole level takes the slow body. That is allowed near the ends.
    ends = [Affine.of(LEVEL) * by - value for value, by in block.sweep.first]
    ends += [value - Affine.of(LEVEL) * by for value, by in block.sweep.last]
    return frozenset(each for each in found - {end.terms for end in ends} if moving.intersection(dict(each)))


def _is_simple(block: Block) -> bool:
    if block.lanes not in ("run", "rows") or len(block.grid.loops) != 1 or block.scan or block.margin:
        return False
    return not any(term.sums for term in block.terms) and (block.scaling != "level" or block.has_sweep_exponent)


def _may_join(group: Sequence[Block], block: Block) -> bool:
    first, members = group[0], {each.number: each for each in (*group, block)}
    if block.sweep is not first.sweep or block.lanes != first.lanes or not (_is_simple(first) and _is_simple(block)):
        return False
    if sum(math.prod(each.shape) for each in members.values()) > 2 * MOST_ENTRIES_ALONG_RUN:
        return False
    outlines = {outline(each, [term for term in each.terms if not term.is_boundary]) for each in (first, block)}
    operands = (each for member in members.values() for term in member.terms for each in term.operands)
    return len(outlines) == 1 and all(
        _is_ready(each, members[each.tensor]) for each in operands if each.tensor in members
    )


def _is_ready(operand: Entry, block: Block) -> bool:
    """Whether it is the cell being computed, or lies in an earlier level that the current one does not overwrite."""
    level, cell = block.grid.coordinates(operand.positions).values()
    if (lag := Affine.of(LEVEL) - level).terms:
        return False
    return lag.constant < (block.window or math.inf) if lag.constant else cell == Affine.of("x0")


def _fits_registers(block: Block, group: Sequence[Block]) -> bool:
    """Whether later blocks read it, and only at entries that are known when the code is generated."""
    readers = [(other, term, each) for other in group for term in other.terms for each in term.operands]
    readers = [reader for reader in readers if reader[2].tensor == block.number]
    return bool(readers) and all(
        group.index(other) > group.index(block)
        and math.prod(term.symbols.values()) * math.prod(other.shape) <= MOST_WRITTEN_OUT
        and all({*index.names} <= term.symbols.keys() for index in each.indices)
        for other, term, each in readers
    )
