"""What native code needs to know of a `Layout`: its loop variables, its axes, and the levels that can have a cell."""

from __future__ import annotations

import functools

from perplc_ir.affine import LEVEL, Affine, Bound, Compute, Let, Loop, Nest, Read, Test, axis, loop_where
from perplc_ir.plan import Access, Layout, Plan, Tensor, is_row_table
from perplc_ir.source import require


def is_indexed(plan: Plan, number: int) -> bool:
    """Whether a tensor is a row table or the adjoint of one. It then has a cell for each choice on its `Fin` axes."""
    of = plan.tensors[number].adjoint_of
    return is_row_table(plan.tensors[number if of is None else of])


def fin_axes(plan: Plan, number: int) -> tuple[int, ...]:
    """The symbol axes that pick an indexed tensor's cell."""
    if not is_indexed(plan, number):
        return ()
    return tuple(axis for axis, size in enumerate(plan.tensors[number].sizes) if size in plan.interface.extents)


def fin_indices(plan: Plan, access: Access) -> tuple[Affine, ...]:
    indices = (access.symbols[axis] for axis in fin_axes(plan, access.tensor))
    return tuple(Affine.of(index) if isinstance(index, str) else Affine((), index) for index in indices)


def loop_names(layout: Layout) -> list[str]:
    return [item.name for item in layout.cells if isinstance(item, Loop)]


def let_values(nest: Nest) -> dict[str, Affine]:
    """Each name that a `Let` binds, in terms of the names that none does."""
    values: dict[str, Affine] = {}
    for item in nest:
        if isinstance(item, Let):
            values[item.name] = item.value.substitute(values)
    return values


@functools.lru_cache(maxsize=1024)
def loop_variables(layout: Layout) -> tuple[Affine, ...]:
    """The loop variables in terms of the axes and the lengths, by solving the lets for them."""
    names = loop_names(layout)
    axes = {axis(number) for number in range(len(layout.cells))}
    unknown = [name for name in names if name not in axes]
    equations = [value - Affine.of(name) for name, value in let_values(layout.cells).items() if name in axes]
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
    return nest_bounds(tensor.layout.cells)


def nest_bounds(nest: Nest) -> tuple[list[Bound], list[Bound]]:
    """The bounds that a nest's tests put on the level. A test of the lengths alone is an upper one with divisor 0."""
    values = let_values(nest)
    varying = {item.name for item in nest if isinstance(item, Loop | Compute | Read)}
    sides = []
    for item in nest:
        if isinstance(item, Test) and item.relation != "!=":
            value = item.value.substitute(values)
            if varying.isdisjoint(value.names):
                sides += [value] if item.relation == ">=" else [value, -value]
    levels = loop_where(LEVEL, sides)
    lower, upper = [*levels.lower], [*levels.upper, *(Bound(side, 0) for side in sides if not side.coefficient(LEVEL))]
    return lower, upper
