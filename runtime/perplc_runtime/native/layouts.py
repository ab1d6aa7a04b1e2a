"""What native code needs to know of a `Layout`: its loop variables, its axes, and the levels that can have a cell."""

from __future__ import annotations

import functools

from perplc_ir.affine import LEVEL, Affine, Bound, Let, Loop, Test, axis
from perplc_ir.plan import Layout, Tensor
from perplc_ir.source import require


def loop_names(layout: Layout) -> list[str]:
    return [item.name for item in layout.cells if isinstance(item, Loop)]


def let_values(layout: Layout) -> dict[str, Affine]:
    """Each name that a `Let` binds, in terms of the loop variables, the level and the lengths."""
    values: dict[str, Affine] = {}
    for item in layout.cells:
        if isinstance(item, Let):
            values[item.name] = item.value.substitute(values)
    return values


@functools.lru_cache(maxsize=1024)
def loop_variables(layout: Layout) -> tuple[Affine, ...]:
    """The loop variables in terms of the axes and the lengths, by solving the lets for them."""
    names = loop_names(layout)
    axes = {axis(number) for number in range(len(layout.cells))}
    unknown = [name for name in names if name not in axes]
    equations = [value - Affine.of(name) for name, value in let_values(layout).items() if name in axes]
    solved = {LEVEL: layout.level}
    while unknown:
        equations = [equation.substitute(solved) for equation in equations]
        pivots = [
            (name, equation) for equation in equations for name in unknown if abs(equation.coefficient(name)) == 1
        ]
        require(pivots, "a layout's loop variables do not follow from its axes")
        name, equation = pivots[0]
        value = Affine.of(name) - equation * equation.coefficient(name)
        solved = {other: known.substitute({name: value}) for other, known in solved.items()} | {name: value}
        unknown.remove(name)
    return tuple(solved.get(name, Affine.of(name)) for name in names)


def level_bounds(tensor: Tensor) -> tuple[list[Bound], list[Bound]]:
    """Lower and upper bounds on the levels that have a cell, beyond those of the tensor's sweep."""
    assert tensor.layout is not None
    if not tensor.positions:
        return [Bound(tensor.layout.level)], [Bound(tensor.layout.level)]
    values, loops = let_values(tensor.layout), set(loop_names(tensor.layout))
    lower, upper = [], []
    for item in tensor.layout.cells:
        if isinstance(item, Test) and item.relation != "!=":
            value = item.value.substitute(values)
            for side in [value] if item.relation == ">=" else [value, -value]:
                slope = side.coefficient(LEVEL)
                rest = side - Affine.of(LEVEL) * slope
                if slope > 0 and loops.isdisjoint(rest.names):
                    lower.append(Bound(-rest + (slope - 1), slope))
                elif slope < 0 and loops.isdisjoint(rest.names):
                    upper.append(Bound(rest, -slope))
    return lower, upper
