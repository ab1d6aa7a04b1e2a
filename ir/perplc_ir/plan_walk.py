"""Walk a plan's schedule one point at a time, and check the cells that its steps really touch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import assert_never

from perplc_ir.affine import HOLDS, LEVEL, OPERATIONS, Compute, Let, Loop, Nest, Read, Test, axis, length
from perplc_ir.plan import Access, Plan
from perplc_ir.source import require


def check_cells(plan: Plan, lengths: Sequence[int], columns: Mapping[tuple[int, int], Sequence[int]]) -> int:
    """Walk the schedule for some small inputs, checking every access. Gives the number of points visited."""
    sizes = {length(number): value for number, value in enumerate(lengths)}
    final: dict[tuple[int, ...], int] = {}
    latest: dict[int, int] = {}
    charts = {number for number, tensor in enumerate(plan.tensors) if tensor.stage == "input" and not tensor.source}
    visited = 0

    def cell(access: Access, point: Mapping[str, int]) -> tuple[int, ...]:
        return (access.tensor, *(value.evaluate(point) for value in access.positions))

    for sweep in plan.sweeps:
        first = min(bound.value.evaluate(sizes) // bound.divisor for bound in sweep.first)
        last = max(bound.value.evaluate(sizes) // bound.divisor for bound in sweep.last)
        for level in range(first, last + 1):
            start = sizes | {LEVEL: level}
            latest |= {number: level for stage in sweep.stages for number in stage.tensors}
            for stage in sweep.stages:
                cells = (place for number in stage.tensors for place in _cells(plan, number, start))
                own = {place: order for order, place in enumerate(cells)}
                for step in map(plan.steps.__getitem__, stage.steps):
                    for point in points(step.cells + step.sums, start, columns):
                        visited += 1
                        head = cell(step.head, point)
                        require(head not in final and (step.pushes or head in own), f"{head} cannot be written")
                        for place in (cell(o, point) for o in step.operands if o.tensor in charts):
                            require(place in final or (stage.knot and place in own), f"{place} is not final")
                            if stage.scan and place in own:
                                require((own[head] - own[place]) * stage.scan > 0, f"{place} is later in the scan")
                            layout = plan.tensors[place[0]].layout
                            age = latest[place[0]] - final.get(place, level)
                            require(layout and age < (layout.window or age + 1), f"{place} is outside its window")
                final |= dict.fromkeys(own, level)
    return visited


def _cells(plan: Plan, number: int, start: dict[str, int]) -> Iterator[tuple[int, ...]]:
    tensor = plan.tensors[number]
    assert tensor.layout is not None
    for point in points(tensor.layout.cells, start, {}):
        require(tensor.layout.level.evaluate(point) == start[LEVEL], f"a cell of {tensor.name} is on another level")
        require(all(value.evaluate(point) >= 0 for value in tensor.support), f"{tensor.name} leaves its support")
        yield (number, *(point[axis(k)] for k in range(len(tensor.positions))))


def points(
    nest: Nest, values: dict[str, int], columns: Mapping[tuple[int, int], Sequence[int]]
) -> Iterator[dict[str, int]]:
    """The meaning of a nest, one point at a time."""
    if not nest:
        yield values
        return
    match item := nest[0]:
        case Loop(name, lower, upper):
            first = max(bound.value.evaluate(values) // bound.divisor for bound in lower)
            last = min(bound.value.evaluate(values) // bound.divisor for bound in upper)
            extended = [values | {name: value} for value in range(first, last + 1)]
        case Let(name, value):
            extended = [values | {name: value.evaluate(values)}]
        case Compute(name, operator, left, right):
            require(operator == "*" or right.evaluate(values), f"{item} divides by 0")
            extended = [values | {name: OPERATIONS[operator](left.evaluate(values), right.evaluate(values))}]
        case Read(name, number, column, at):
            require(0 <= at.evaluate(values) <= values[length(number)], f"{item} is outside its input")
            extended = [values | {name: int(columns[number, column][at.evaluate(values)])}]
        case Test(value, relation):
            extended = [values] * HOLDS[relation](value.evaluate(values), 0)
        case _:
            assert_never(item)
    for more in extended:
        yield from points(nest[1:], more, columns)
