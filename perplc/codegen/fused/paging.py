"""Decide which blocks need only a *segment* of their levels in memory, if the others are computed again on demand.

That suits a sweep whose terms look back a fixed number of levels, as on a chain or a grid. A walk then goes down its
levels once. So do the sums of a derivative, which pair each level with one of the backward sweep.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from perplc.codegen.fused.analysis import NEARBY
from perplc.codegen.fused.blocks import Block, Sum
from perplc_ir.affine import LEVEL, Affine
from perplc_ir.plan import Sweep


class Paging(NamedTuple):
    """`blocks` are stored in segments. A checkpoint has the `depth` levels before a segment of the `forward` sweep.

    At level k of the `backward` sweep, the sums read the forward levels from `mirror` - k to `spread` above that.
    If it `has_whole_blocks`, the forward sweep also has some with exponents that are stored whole.
    """

    forward: Sweep
    backward: Sweep | None
    blocks: frozenset[int]
    depth: int
    mirror: Affine
    spread: int
    has_whole_blocks: bool


class _Read(NamedTuple):
    """`sweep` is that of the reader, or of a sum's anchor."""

    level: Affine
    sweep: Sweep | None
    is_sum: bool


def paging_of(blocks: Mapping[int, Block], sums: Sequence[Sum], results: Collection[int]) -> Paging | None:
    """None unless the largest blocks can be paged. A plan with no sums is for a walk."""
    stages = list(blocks.values())
    stored = [block for block in stages if not block.window and block.grid.level.terms]
    end = max((place for place, block in enumerate(stages) if block.number in results), default=0)
    forward, backward = (_largest([each for each in stored if each in part]) for part in (stages[:end], stages[end:]))
    if forward is None or (backward is None) != (not sums) or (backward and backward.sweep is stages[end].sweep):
        return None
    sweeps = forward.sweep, backward.sweep if backward else None
    members = [block for block in stages if any(block.sweep is each for each in sweeps)]
    if any(len(block.grid.loops) > 1 or block.margin or not block.grid.level.terms for block in members):
        return None
    reads = {block.number: [*_reads(block, blocks, sums)] for block in members}
    for block in stages[stages.index(next(each for each in members if each.sweep is sweeps[1])) :] if backward else ():
        early = [each for each in _reads(block, blocks, sums) if each.is_sum and each.sweep is sweeps[1]]
        if any(block.sweep is not sweeps[1] or _small(Affine.of(LEVEL) - each.level) is None for each in early):
            return None
    mirrors = [
        read.level + Affine.of(LEVEL) for read in reads[forward.number] if read.is_sum and read.sweep is sweeps[1]
    ]
    mirror = next(iter(mirrors), Affine()) if backward else Affine()
    lags = {number: [_lag(blocks[number], each, sweeps[1], mirror) for each in reads[number]] for number in reads}
    paged = {block.number for block in members if not block.window and None not in lags[block.number]}
    if not paged.issuperset(each.number for each in (forward, backward) if each) or not _has_only_lengths(mirror):
        return None
    offsets = [
        (read.level + Affine.of(LEVEL) - mirror).constant
        for block in members
        for read in reads[block.number]
        if block.number in paged and block.sweep is forward.sweep and read.is_sum and read.sweep is sweeps[1]
    ] or [0]
    # A walk follows whole equations, which may look back through several blocks.
    depth = sum(max(filter(None, lags[each.number]), default=0) for each in members if each.sweep is forward.sweep)
    whole = (each for each in stored if each.sweep is forward.sweep and each.number not in paged)
    spread, has_whole_blocks = max(offsets) - min(offsets), any(each.scaling != "none" for each in whole)
    return Paging(*sweeps, frozenset(paged), max(depth, 1), mirror + min(offsets), spread, has_whole_blocks)


def _largest(blocks: Sequence[Block]) -> Block | None:
    return max(blocks, key=lambda block: (len(block.grid.loops), block.scaling != "none", block.shape), default=None)


def _reads(block: Block, blocks: Mapping[int, Block], sums: Sequence[Sum]) -> Iterator[_Read]:
    readers = [(each.terms, each.sweep, False) for each in blocks.values()]
    for terms, sweep, is_sum in readers + [
        (each.block.terms, None if each.anchor is None else blocks[each.anchor].sweep, True) for each in sums
    ]:
        for operand in (operand for term in terms for operand in term.operands if operand.tensor == block.number):
            yield _Read(block.grid.coordinates(operand.positions)[LEVEL], sweep, is_sum)


def _lag(block: Block, read: _Read, backward: Sweep | None, mirror: Affine) -> int | None:
    """How far a read is below the level being computed, or below the end of its sweep.

    It is None if the level may not be in memory then.
    """
    is_in_step = backward is not None and read.sweep is backward
    if read.sweep is block.sweep and (is_in_step or not read.is_sum):
        return _small(Affine.of(LEVEL) - read.level)
    if is_in_step:
        gap = read.level + Affine.of(LEVEL) - mirror
        return 0 if read.is_sum and not gap.terms and abs(gap.constant) <= NEARBY else None
    ends = [each for each in block.sweep.last if each not in block.sweep.first or len(block.sweep.first) > 1]
    return _small(ends[0].value + 1 - read.level) if len(ends) == 1 == ends[0].divisor else None


def _small(gap: Affine) -> int | None:
    return gap.constant if not gap.terms and 0 <= gap.constant <= NEARBY else None


def _has_only_lengths(value: Affine) -> bool:
    return all(name[0] == "n" and name[1:].isdigit() for name in value.names)
