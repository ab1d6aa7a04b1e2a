"""Find a loop of a step along which nothing happens but a shift, so that its points need listing only once.

In a chart parser, going from cell (i, k) to (i + 1, k + 1) moves every split point, and so every operand's cell, on by
one. Cells are stored level by level, so each operand then steps through memory evenly. The library does the whole *run*
from the first cell's points: as vectors along the run, as the rows of a matrix product, or shared among threads.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple, assert_never

from perplc_ir.affine import Affine, Compute, Let, Loop, Nest, Read, Test, axis, item_expressions
from perplc_ir.plan import Access, Plan, Step
from perplc_runtime.native.layouts import fin_indices, is_indexed, loop_variables


class CellRun(NamedTuple):
    """Loop number `item` of `Step.cells`, taken in a `direction` of 1 or -1, which moves the head's cell by 1.

    `moves` has how far each operand's cell moves; for a row table, where that depends on its shape, only whether it
    does. `shifts` has how far each name moves, and `reads` how far the position of each read does.
    The `guards` are tests of what moving reads find, which the library makes for each cell. Only the loops'
    bounds keep a point within its tensors, so it is safe to list one that fails them.
    """

    item: int
    direction: int
    moves: tuple[int, ...]
    shifts: Mapping[str, int | None]
    reads: Mapping[str, int]
    guards: tuple[Test, ...]


def place(plan: Plan, access: Access) -> tuple[Affine, ...]:
    """The level of an access's cell, then the loop variables of its tensor's layout; or its `Fin` indices."""
    if is_indexed(plan, access.tensor):
        return fin_indices(plan, access)
    layout = plan.tensors[access.tensor].layout
    assert layout is not None
    positions = {axis(number): position for number, position in enumerate(access.positions)}
    return tuple(value.substitute(positions) for value in (layout.level, *loop_variables(layout)))


def find_run(plan: Plan, step: Step) -> CellRun | None:
    """The innermost loop that will do."""
    if is_indexed(plan, step.head.tensor):
        return None
    reads = {item.name for item in step.cells + step.sums if isinstance(item, Read)}
    for item in reversed(range(len(step.cells))):
        for direction in (1, -1):
            if (loop := step.cells[item]) and isinstance(loop, Loop):
                found = _shifts((step.cells + step.sums)[item + 1 :], {loop.name: direction}, reads)
                if found is not None:
                    head, *moves = (_move(plan, access, found[0]) for access in (step.head, *step.operands))
                    if head == 1 and None not in moves:
                        return CellRun(item, direction, tuple(move or 0 for move in moves), *found)
    return None


Shifts = dict[str, int | None]
"""How far each name moves. None is for the value of a read that moves: it may do anything."""


def _shift(value: Affine, shifts: Shifts) -> int | None:
    total = 0
    for name, coefficient in value.terms:
        if (shift := shifts.get(name, 0)) is None:
            return None
        total += coefficient * shift
    return total


def _shifts(
    nest: Nest, shifts: Shifts, read_names: Collection[str]
) -> tuple[Shifts, dict[str, int], tuple[Test, ...]] | None:
    reads: dict[str, int] = {}
    guards = []
    for item in nest:
        moved = [shift for value in item_expressions(item) if (shift := _shift(value, shifts)) is not None]
        if len(moved) < len(item_expressions(item)):
            if not (isinstance(item, Test) and _is_guard(item, read_names)):
                return None
            guards.append(item)
            continue
        match item:
            case Loop(name, lower, upper):
                steps = {divmod(shift, bound.divisor) for shift, bound in zip(moved, lower + upper)}
                if len(steps) > 1 or any(remainder for _, remainder in steps):
                    return None
                shifts[name] = steps.pop()[0]
            case Let(name):
                shifts[name] = moved[0]
            case Read(name):
                reads[name] = moved[0]
                shifts[name] = None if moved[0] else 0
            case Test() | Compute():
                if any(moved):
                    return None
            case _:
                assert_never(item)
    return shifts, reads, tuple(guards)


def _is_guard(test: Test, reads: Collection[str]) -> bool:
    """Whether it compares a read with a constant or with another read."""
    is_comparison = sorted(coefficient for _, coefficient in test.value.terms) in ([1], [-1], [-1, 1])
    return test.relation != ">=" and is_comparison and all(name in reads for name in test.value.names)


def _move(plan: Plan, access: Access, shifts: Shifts) -> int | None:
    """Only a layout's last loop steps evenly through memory; or its level, if it has no loop and no window."""
    if is_indexed(plan, access.tensor):
        moves = [_shift(index, shifts) for index in fin_indices(plan, access)]
        return None if None in moves else int(any(moves))
    layout = plan.tensors[access.tensor].layout
    if plan.tensors[access.tensor].stage != "input" or layout is None:
        return 0
    *outer, last = (_shift(value, shifts) for value in place(plan, access))
    if any(shift != 0 for shift in outer) or (not outer and layout.window is not None and last != 0):
        return None
    return last
