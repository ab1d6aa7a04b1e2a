"""Decide, for each block of a bound plan, what the vector lanes run along and what shares an exponent.

Lanes run across the calls of a batch if the variant says so. Otherwise they run along a cell's last symbol if some
cell is large, and else along the *run*: the innermost loop over a level's cells.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from perplc.codegen.fused.blocks import Block, Sum
from perplc.codegen.fused.terms import Entry, Term, Unsupported, loop_constraints
from perplc_ir.affine import LEVEL, Affine, Compute, Loop, Test, item_expressions
from perplc_runtime.fused.protocol import Scaling

FEWEST_SYMBOLS_IN_LANES = 8
MOST_ENTRIES_ALONG_RUN = 16
MOST_VECTORS = 64
"""In one cell. Beyond this, the generic executor's register tiles do better."""
MOST_ENTRIES_WITH_SUMS = 64
NEARBY = 8
INDEPENDENT_SUMS = 8
"""A processor needs this many to hide the latency of a multiply-add."""


class Variation:
    """How a term's expressions change from lane to lane, when `name` goes up by one or `inputs` differ.

    Along a diagonal of a table, its `partner` goes up with it.
    """

    def __init__(self, term: Term, name: str | None, inputs: Collection[int] = (), partner: str = "") -> None:
        self.name, self.partner = name, partner
        self.irregular: set[str] = set()
        for each, item in term.defined.items():
            is_own = not isinstance(item, Compute) and item.input in inputs
            if is_own or any(self.slope(value) != 0 for value in item_expressions(item)):
                self.irregular.add(each)

    def slope(self, value: Affine) -> int | None:
        """None if the lanes' values follow no pattern."""
        return self.step(value) if self.irregular.isdisjoint(value.names) else None

    def step(self, value: Affine) -> int:
        """The slope, without what is read or computed."""
        return value.coefficient(self.name or "") + value.coefficient(self.partner)


def choose_lanes(
    blocks: Mapping[int, Block], sums: Sequence[Sum], width: int, differing: Collection[int] | None, scaling: Scaling
) -> None:
    """With the inputs that are `differing`, the lanes run across calls."""
    largest = max((math.prod(block.shape) for block in blocks.values() if block.grid.loops), default=0)
    for block in (*blocks.values(), *(each.block for each in sums)):
        if differing is not None:
            if not all(_suits_lanes(term, Variation(term, None, differing), {}) for term in block.terms):
                raise Unsupported("the calls of a batch take different paths")
            if block.shape and block.shape[-1] >= 2 * FEWEST_SYMBOLS_IN_LANES:
                raise Unsupported("lanes along the symbols waste less")
            block.lanes = "rows"
        elif 0 < largest <= MOST_ENTRIES_ALONG_RUN:
            terms = [term for term in block.terms if not term.is_boundary]
            is_regular = all(_suits_lanes(term, Variation(term, block.grid.run), blocks) for term in terms)
            if block.grid.run and is_regular and not block.scan and scaling != "entry":
                block.lanes = "run"
                _add_margins([term for term in terms if _ragged_bounds(term, block.grid.run)], blocks, width)
        elif block.shape and block.shape[-1] >= FEWEST_SYMBOLS_IN_LANES:
            block.lanes = "symbols"
        _check_size(block, width)


def _add_margins(terms: Sequence[Term], blocks: Mapping[int, Block], width: int) -> None:
    for operand in (operand for term in terms for operand in term.operands if operand.tensor in blocks):
        blocks[operand.tensor].margin = INDEPENDENT_SUMS * width


def _check_size(block: Block, width: int) -> None:
    entries = math.prod(block.shape)
    has_sums = bool(block.grid.loops) and any(term.sums for term in block.terms)
    most = MOST_ENTRIES_WITH_SUMS if has_sums else MOST_VECTORS * (width if block.lanes == "symbols" else 1)
    if entries > most:
        raise Unsupported("a cell is too large")


def _suits_lanes(term: Term, variation: Variation, blocks: Mapping[int, Block]) -> bool:
    """Whether all lanes can take the same loops, and may evaluate every operand even where a test has failed."""
    regular = [position for operand in term.operands for position in operand.positions]
    regular += [value for loop in term.sums for value in item_expressions(loop)]
    for name, item in term.defined.items():
        if isinstance(item, Compute) and name in variation.irregular:
            return False
        regular += item_expressions(item)
    if any(isinstance(item, Test) and item.value.coefficient(variation.name or "") for item in term.inner):
        return False
    if None in map(variation.slope, regular):
        return False
    ragged = _ragged_bounds(term, variation.name)
    return not ragged or (len(ragged) == len(term.inner) == 1 and _ends_in_zeros(term, ragged[0], variation, blocks))


def _ragged_bounds(term: Term, run: str | None) -> list[Affine]:
    """The bounds of sums that differ from cell to cell."""
    bounds = [each for loop in term.sums for each in loop_constraints(loop, Affine.of(loop.name))]
    return [each for each in bounds if each.coefficient(run or "")]


def _ends_in_zeros(term: Term, bound: Affine, variation: Variation, blocks: Mapping[int, Block]) -> bool:
    """Whether lanes may run past this bound, since one operand is then in its margin and the others are near theirs."""
    edges = []
    for operand in term.operands:
        if term.defined or any(variation.slope(index) for index in operand.indices):
            return False
        if (other := blocks.get(operand.tensor)) is not None:
            coordinates = other.grid.coordinates(operand.positions)
            if [abs(variation.slope(each) or 0) for each in coordinates.values()] != [0, 1]:
                return False
            edges += [each.substitute(coordinates) for each in other.grid.constraints]
    return bound in edges and abs(variation.slope(bound) or 0) == 1


def choose_scalings(blocks: Mapping[int, Block], scaling: Scaling) -> None:
    """A level has one exponent only if each term's operands have one for the whole level too."""
    if scaling == "column":
        choose_scalings(blocks, "cell")
        for scaled in _linear_sweeps(blocks):
            is_grid = all(_suits_columns(block, scaled) for block in scaled.values())
            for block in scaled.values() if is_grid else ():
                block.has_columns, block.borrows_exponents = True, False
                block.live = block.window or max((lag.constant for lag in _lags(block, scaled)), default=0)
        if not any(block.has_columns for block in blocks.values()):
            raise Unsupported("an exponent for each column is of no use")
        return
    products: set[int] = set()
    for block in blocks.values():
        if all(each.tensor in products or each.tensor not in blocks for term in block.terms for each in term.operands):
            products.add(block.number)
        else:
            block.scaling = "cell" if scaling == "level" and len(block.grid.loops) != 1 else scaling
    while mixed := [block for block in blocks.values() if block.scaling == "level" and _varies(block, blocks)]:
        for block in mixed:
            block.scaling = "cell"
    for block in blocks.values():
        block.borrows_exponents = _may_borrow(block, blocks)
    useful = (block for block in blocks.values() if scaling != "entry" or math.prod(block.shape) > 1)
    if all(block.scaling != scaling for block in useful):
        raise Unsupported(f"an exponent for each {scaling} is of no use")


def choose_sweep_exponents(blocks: Mapping[int, Block]) -> None:
    """Where every term multiplies one recent level by tables, the live levels can all have the same exponent."""
    for scaled in _linear_sweeps(blocks):
        if all(block.scaling == "level" for block in scaled.values()):
            for block in scaled.values():
                block.has_sweep_exponent = True
                block.live = max([1, *(lag.constant for lag in _lags(block, scaled))])


def _linear_sweeps(blocks: Mapping[int, Block]) -> Iterator[dict[int, Block]]:
    """The scaled blocks of each sweep in which a term reads at most one of them, a few levels back, and no other."""
    for _, members in itertools.groupby(blocks.values(), lambda block: id(block.sweep)):
        own = {block.number: block for block in members if block.scaling != "none"}
        if any(len(block.grid.loops) != 1 or block.margin or not block.grid.level.terms for block in own.values()):
            continue
        read = [
            [each.tensor for each in term.operands if each.tensor in blocks and blocks[each.tensor].scaling != "none"]
            for block in own.values()
            for term in block.terms
        ]
        lags = [lag for block in own.values() for lag in _lags(block, own)]
        is_near = all(not lag.terms and lag.constant <= NEARBY for lag in lags)
        if is_near and all(len(each) <= 1 and {*each} <= own.keys() for each in read):
            yield own


def _may_borrow(block: Block, blocks: Mapping[int, Block]) -> bool:
    """Whether this only multiplies a cell of a block, which is rescaled itself, by some tables."""
    if block.scaling == "none" or len(block.terms) != 1 or block.terms[0].inner:
        return False
    if block.grid.loops and (block.scaling != "cell" or block.window != 1):
        return False
    scaled = [blocks[each.tensor] for each in block.terms[0].operands if each.tensor in blocks]
    scaled = [each for each in scaled if each.scaling != "none"]
    is_copy = block.scaling != "entry" or all(Affine.of(name) in block.terms[0].head for name in block.terms[0].symbols)
    return is_copy and len(scaled) == 1 and scaled[0].sweep is block.sweep and len(scaled[0].terms) > 1


def is_scanning(term: Term, block: Block) -> bool:
    """Whether the term reads the level that it adds to."""
    own = (each for each in term.operands if each.tensor == block.number and block.scan)
    return any(block.grid.coordinates(each.positions)[LEVEL] == Affine.of(LEVEL) for each in own)


def _varies(block: Block, blocks: Mapping[int, Block]) -> bool:
    def addresses(operand: Entry) -> list[Affine]:
        if (other := blocks.get(operand.tensor)) is None or other.scaling == "none":
            return []
        coordinates = other.grid.coordinates(operand.positions)
        return [coordinates[LEVEL]] if other.scaling == "level" else [*coordinates.values()]

    for term in block.terms:
        if is_scanning(term, block) and sum(bool(addresses(operand)) for operand in term.operands) > 1:
            return True
        if values := [value for operand in term.operands for value in addresses(operand)]:
            names = {name for value in values for name in value.names}
            bounds = {
                name
                for item in term.inner
                if isinstance(item, Loop)
                for v in item_expressions(item)
                for name in v.names
            }
            tested = {name for item in term.inner if isinstance(item, Test) for name in item.value.names}
            if block.grid.run in names or (names | bounds) & term.defined.keys() or tested - term.defined.keys():
                return True
            if len(_ragged_bounds(term, block.grid.run)) > (len(term.sums) == 1):
                return True
    return False


def column_offset(term: Term, grid: Mapping[int, Block]) -> int | None:
    """How many columns from the head the term's operand in the grid is, if it has one."""
    return next((gap.constant for gap in _column_gaps(term, grid)), None)


def _column_gaps(term: Term, grid: Mapping[int, Block]) -> list[Affine]:
    operands = [each for each in term.operands if each.tensor in grid]
    return [grid[each.tensor].grid.coordinates(each.positions)["x0"] - Affine.of("x0") for each in operands]


def _lags(block: Block, grid: Mapping[int, Block]) -> list[Affine]:
    """How many levels back each of the grid's terms reads the block."""
    read = (each for other in grid.values() for term in other.terms for each in term.operands)
    return [
        Affine.of(LEVEL) - block.grid.coordinates(each.positions)[LEVEL] for each in read if each.tensor == block.number
    ]


def _suits_columns(block: Block, grid: Mapping[int, Block]) -> bool:
    """Whether the run's ends move slowly, and each term reads a nearby column."""
    bounds = block.grid.loops[0].lower + block.grid.loops[0].upper
    if block.lanes != "run" or (block.window or 0) > NEARBY:
        return False
    if any(abs(value.coefficient(LEVEL)) > by for value, by in bounds):
        return False
    return all(not gap.terms and abs(gap.constant) <= NEARBY for t in block.terms for gap in _column_gaps(t, grid))
