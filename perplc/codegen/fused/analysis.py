"""Decide, for each tensor of a bound plan, what the vector lanes run along and what shares an exponent.

Lanes run across the calls of a batch if the variant says so. Otherwise they run along a cell's last symbol if some
cell is large, and else along the *run*: the innermost loop over a level's cells.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from perplc.codegen.fused.terms import Entry, Grid, Term, Unsupported, grid_of, term_of
from perplc_ir.affine import LEVEL, Affine, Compute, Loop, item_expressions
from perplc_ir.domains import axis_length
from perplc_ir.plan import Plan, Step, Sweep, returned_tensors
from perplc_runtime.fused.protocol import Scaling, Sizes, Variant

Lanes = Literal["none", "rows", "run", "symbols"]

FEWEST_SYMBOLS_IN_LANES = 8
MOST_ENTRIES_ALONG_RUN = 16
MOST_VECTORS = 64
"""In one cell. Beyond this, the generic executor's register tiles do better."""
MOST_ENTRIES_WITH_SUMS = 64
MOST_PRODUCTS = 1 << 14
MOST_STEPS = 120


@dataclass(eq=False)
class Block:
    """A tensor that a stage computes. `scaling` is "none" for one that is only a product of tables.

    Each level has `margin` cells of zeros before and after it.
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


class Variation:
    """How a term's expressions change from lane to lane, when `name` goes up by one or `inputs` differ."""

    def __init__(self, term: Term, name: str | None, inputs: Collection[int] = ()) -> None:
        self.name = name
        self.irregular: set[str] = set()
        for each, item in term.defined.items():
            is_own = not isinstance(item, Compute) and item.input in inputs
            if is_own or any(self.slope(value) != 0 for value in item_expressions(item)):
                self.irregular.add(each)

    def slope(self, value: Affine) -> int | None:
        """None if the lanes' values follow no pattern."""
        return value.coefficient(self.name or "") if self.irregular.isdisjoint(value.names) else None


def analyse(plan: Plan, sizes: Sizes, variant: Variant, width: int) -> dict[int, Block]:
    """The blocks, in the order of their stages."""
    if len(sizes.live) > MOST_STEPS:
        raise Unsupported("it has too many steps")
    blocks = {block.number: block for block in _blocks(plan, sizes)}
    if any(plan.tensors[number].positions for number in returned_tensors(plan) if number in blocks):
        raise Unsupported("a result has positions")
    largest = max((math.prod(block.shape) for block in blocks.values() if block.grid.loops), default=0)
    differing = set(range(len(plan.interface.inputs))).difference(variant.shared)
    for block in blocks.values():
        if variant.across_rows:
            if not all(_suits_lanes(term, Variation(term, None, differing)) for term in block.terms):
                raise Unsupported("the calls of a batch take different paths")
            block.lanes = "rows"
        elif variant.scaling == "entry":
            block.lanes = "none"
        elif 0 < largest <= MOST_ENTRIES_ALONG_RUN:
            terms = (term for term in block.terms if not term.is_boundary)
            is_run = block.grid.run and all(_suits_lanes(term, Variation(term, block.grid.run)) for term in terms)
            block.lanes = "run" if is_run else "none"
        elif block.shape and block.shape[-1] >= FEWEST_SYMBOLS_IN_LANES:
            block.lanes = "symbols"
        _check_size(block, width)
    if variant.scaling != "none":
        _choose_scalings(blocks, variant.scaling)
    return blocks


def _blocks(plan: Plan, sizes: Sizes) -> Iterator[Block]:
    for sweep in plan.sweeps:
        for stage in sweep.stages:
            if steps := [plan.steps[number] for number in stage.steps if number in sizes.live]:
                if stage.knot or not stage.tensors:
                    raise Unsupported("a stage needs the solver, or scatters")
                tensor = plan.tensors[stage.tensors[0]]
                assert tensor.layout is not None
                grid, shape = grid_of(tensor), tuple(axis_length(size, sizes.types) for size in tensor.sizes)
                terms = [term_of(_checked(step, sizes), grid, sizes.types) for step in steps]
                yield Block(stage.tensors[0], shape, grid, tensor.layout.window, sweep, terms)


def _checked(step: Step, sizes: Sizes) -> Step:
    """A sparse step is run as a dense one, less the entries that are known to be zero."""
    products = math.prod(axis_length(size, sizes.types) for _, size in step.symbols)
    if step.form == "sampled" or products > MOST_PRODUCTS:
        raise Unsupported("a step has too many products")
    return step


def _check_size(block: Block, width: int) -> None:
    entries = math.prod(block.shape)
    has_sums = bool(block.grid.loops) and any(term.sums for term in block.terms)
    if (
        entries > MOST_VECTORS * (width if block.lanes == "symbols" else 1)
        or has_sums * entries > MOST_ENTRIES_WITH_SUMS
    ):
        raise Unsupported("a cell is too large")


def _suits_lanes(term: Term, variation: Variation) -> bool:
    """Whether all lanes take the same loops, and may evaluate every operand even where a test has failed."""
    fixed = [value for item in term.inner if isinstance(item, Loop) for value in item_expressions(item)]
    regular = [position for operand in term.operands for position in operand.positions]
    for name, item in term.defined.items():
        if isinstance(item, Compute) and name in variation.irregular:
            return False
        regular += item_expressions(item)
    is_read = all(not item.value.coefficient(variation.name or "") for item in term.inner if not isinstance(item, Loop))
    slopes = [*map(variation.slope, regular)]
    return is_read and None not in slopes and all(variation.slope(value) == 0 for value in fixed)


def _choose_scalings(blocks: Mapping[int, Block], scaling: Scaling) -> None:
    """A level has one exponent only if each term's operands have one for the whole level too."""
    products: set[int] = set()
    for block in blocks.values():
        if all(each.tensor in products or each.tensor not in blocks for term in block.terms for each in term.operands):
            products.add(block.number)
        else:
            block.scaling = "cell" if scaling == "level" and len(block.grid.loops) != 1 else scaling
    while mixed := [block for block in blocks.values() if block.scaling == "level" and _varies(block, blocks)]:
        for block in mixed:
            block.scaling = "cell"
    if all(
        block.scaling != scaling or (scaling == "entry" and math.prod(block.shape) == 1) for block in blocks.values()
    ):
        raise Unsupported(f"no exponent for each {scaling} is of use")


def _varies(block: Block, blocks: Mapping[int, Block]) -> bool:
    def addresses(operand: Entry) -> list[Affine]:
        if (other := blocks.get(operand.tensor)) is None or other.scaling == "none":
            return []
        coordinates = other.grid.coordinates(operand.positions)
        return [coordinates[LEVEL]] if other.scaling == "level" else [*coordinates.values()]

    for term in block.terms:
        values = [value for operand in term.operands for value in addresses(operand)]
        if values:
            values += [value for loop in term.sums for value in item_expressions(loop)]
        if any(name == block.grid.run or name in term.defined for value in values for name in value.names):
            return True
        if values and any(
            name not in term.defined for t in term.inner if not isinstance(t, Loop) for name in t.value.names
        ):
            return True
    return False
