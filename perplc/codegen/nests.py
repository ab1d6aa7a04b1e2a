"""Plan -> loop IR: a function for each step, which lists its points, and one for each layout, which numbers its cells.

Functions get their tensors and sizes through records, so those of the same shape are shared. A point is the cell of
each input-stage operand; then the address of each entry of an input that is a symbol index or is in a guard; and then
each other symbol index that the nest binds.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, assert_never

from perplc.codegen import loops
from perplc.codegen.loops import (
    Arithmetic,
    Assign,
    Block,
    Compare,
    Do,
    Expression,
    For,
    Function,
    If,
    Return,
    call,
    extreme,
)
from perplc.codegen.runs import CellRun, find_run, place
from perplc_ir.affine import (
    LEVEL,
    Affine,
    Bound,
    Compute,
    Item,
    Let,
    Loop,
    Nest,
    Read,
    Test,
    item_expressions,
    length,
    show_item,
)
from perplc_ir.plan import Access, Plan, Step, Tensor, read_columns
from perplc_runtime.native.layouts import fin_axes, fin_indices, is_indexed

STEP_PARAMETERS = (("run", "Run"), ("step", "Step"), (LEVEL, "int"))
LAYOUT_PARAMETERS = (("run", "Run"), ("store", "Store"), (LEVEL, "int"))
PREAMBLE = '''\
"""The position loops of a PERPL program. At each level of a sweep, the library calls the steps that bind kept.

start(step, cell, count)   begin a run of consecutive cells of the head; those after the first have its points, shifted
point(step, count, ...)    list one product, by its operands' cells and its symbol indices or their places in the inputs
add(step, count)           have the library's microkernels do the symbol loops of the listed products
"""'''


class Nests(NamedTuple):
    """`steps` and `layouts` are what the runtime needs to know of the functions, as JSON."""

    functions: tuple[Function, ...]
    steps: list[dict[str, Any]]
    layouts: list[str | None]

    def source(self) -> str:
        return "\n\n\n".join([PREAMBLE, *map(loops.show_function, self.functions)]) + "\n"


def generate(plan: Plan) -> Nests:
    functions: dict[Block, Function] = {}

    def share(function: Function) -> str:
        known = functions.get(function.body)
        if known is not None:
            function = dataclasses.replace(known, comments=known.comments + function.comments)
        functions[function.body] = function
        return f"perplc_{function.name}"

    columns = {column: number for number, column in enumerate(read_columns(plan))}
    layouts = [
        share(_layout_function(plan, number, tensor)) if _has_loops(tensor) else None
        for number, tensor in enumerate(plan.tensors)
    ]
    steps = []
    for number, original in enumerate(plan.steps):
        names = _plain_names(original.cells + original.sums)
        step = _defer_items(plan, _rename_step(original, names))
        run = find_run(plan, step)
        guards = run.guards if run else ()
        listed = {index for access in _accesses(step) for index in _indices_in_cell(plan, access)}
        listed |= {name for guard in guards for name in guard.value.names}
        indices = {names[name]: name for name in _read_names(original) if names[name] in listed}
        summed = dict(original.symbols)
        bound = (index for access in _accesses(original) for index in _indices_in_cell(plan, access))
        direct = {names.get(name, name): name for name in bound if name not in summed and name not in indices.values()}
        shifts = run.shifts if run else {}
        steps.append(
            {
                "nest": share(_step_function(plan, number, step, run, list(indices), list(direct), columns)),
                "moves": list(run.moves) if run else None,
                "sums": any(isinstance(item, Loop) for item in step.sums),
                "lookups": [[given, run.reads.get(name, 0) if run else 0, False] for name, given in indices.items()]
                + [[given, shifts.get(name, 0), True] for name, given in direct.items()],
                "shifts": [
                    [sum(shifts.get(name) or 0 for name in index.names) for index in fin_indices(plan, access)]
                    for access in _accesses(step)
                    if plan.tensors[access.tensor].stage == "input"
                ],
                "guards": [_describe_guard(guard, indices) for guard in guards],
            }
        )
    return Nests(tuple(functions.values()), steps, layouts)


def _describe_guard(guard: Test, given: Mapping[str, str]) -> list[Any]:
    """As `[a, b or None, constant, whether a - b must differ from it]`."""
    value = guard.value * guard.value.terms[0][1]
    a, *b = (given[name] for name in value.names)
    return [a, b[0] if b else None, -value.constant, guard.relation == "!="]


def _accesses(step: Step) -> tuple[Access, ...]:
    return (step.head, *step.operands)


def _indices_in_cell(plan: Plan, access: Access) -> list[str]:
    outer = fin_axes(plan, access.tensor)
    return [index for number, index in enumerate(access.symbols) if isinstance(index, str) and number not in outer]


def _read_names(step: Step) -> list[str]:
    return [item.name for item in step.cells + step.sums if isinstance(item, Read)]


def _has_loops(tensor: Tensor) -> bool:
    return (
        tensor.stage == "input"
        and tensor.layout is not None
        and any(isinstance(item, Loop) for item in tensor.layout.cells)
    )


def _plain_names(nest: Nest) -> dict[str, str]:
    """Naming variables by their order lets steps of one shape share a function."""

    def series(letters: str) -> Iterator[str]:
        return itertools.chain(letters, (f"{letters[0]}{number}" for number in itertools.count(1)))

    positions, reads = series("ijklmpqr"), series("abcd")
    return {
        item.name: next(reads if isinstance(item, Read) else positions) for item in nest if not isinstance(item, Test)
    }


def _rename_nest(nest: Nest, names: Mapping[str, str]) -> Nest:
    values = {old: Affine.of(new) for old, new in names.items()}

    def bounds(old: tuple[Bound, ...]) -> tuple[Bound, ...]:
        return tuple(Bound(value.substitute(values), divisor) for value, divisor in old)

    def rename(item: Item) -> Item:
        match item:
            case Loop(name, lower, upper):
                return Loop(names[name], bounds(lower), bounds(upper))
            case Let(name, value):
                return Let(names[name], value.substitute(values))
            case Compute(name, operator, left, right):
                return Compute(names[name], operator, left.substitute(values), right.substitute(values))
            case Read(name, number, column, at):
                return Read(names[name], number, column, at.substitute(values))
            case Test(value, relation):
                return Test(value.substitute(values), relation)
            case _:
                assert_never(item)

    return tuple(map(rename, nest))


def _rename_step(step: Step, names: Mapping[str, str]) -> Step:
    values = {old: Affine.of(new) for old, new in names.items()}
    symbols = {name: f"s{number}" for number, (name, _) in enumerate(step.symbols)} | dict(names)
    head, *operands = (
        Access(
            access.tensor,
            tuple(position.substitute(values) for position in access.positions),
            tuple(symbols.get(index, index) if isinstance(index, str) else index for index in access.symbols),
        )
        for access in _accesses(step)
    )
    cells, sums = _rename_nest(step.cells, names), _rename_nest(step.sums, names)
    return dataclasses.replace(step, head=head, operands=tuple(operands), cells=cells, sums=sums)


def _defer_items(plan: Plan, step: Step) -> Step:
    """What follows the last of the head's positions can be summed over, since each point has its own symbol indices."""
    needed = {name for value in step.head.positions + fin_indices(plan, step.head) for name in value.names}
    ends = [number + 1 for number, item in enumerate(step.cells) if not isinstance(item, Test) and item.name in needed]
    end = max(ends, default=0)
    while end < len(step.cells) and not isinstance(step.cells[end], Loop):
        end += 1
    return dataclasses.replace(step, cells=step.cells[:end], sums=step.cells[end:] + step.sums)


def _lengths(plan: Plan, nest: Nest, more: list[Affine]) -> Block:
    used = {name for value in more + [v for item in nest for v in item_expressions(item)] for name in value.names}
    used |= {length(item.input) for item in nest if isinstance(item, Read)}
    numbers = range(len(plan.interface.inputs))
    return tuple(Assign(length(number), f"run.lengths[{number}]") for number in numbers if length(number) in used)


def _step_function(
    plan: Plan,
    number: int,
    step: Step,
    run: CellRun | None,
    indices: list[str],
    direct: list[str],
    columns: Mapping[tuple[int, int], int],
) -> Function:
    guards = run.guards if run else ()
    nest = tuple(item for item in step.cells + step.sums if item not in guards)
    stored = [access for access in _accesses(step) if plan.tensors[access.tensor].stage == "input"]
    places = [list(place(plan, access)) for access in stored]
    if not step.pushes and not is_indexed(plan, step.head.tensor):
        places[0][0] = Affine.of(LEVEL)
    stores = ["head", *(f"operand{which}" for which in range(1, len(stored)))]
    finders = ["entry" if is_indexed(plan, access.tensor) else "cell" for access in stored]
    head, *cells = (call(finder, store, *values) for finder, store, values in zip(finders, stores, places))
    coordinates = [value for values in places for value in values] + [*map(Affine.of, direct)]
    used = {
        name for value in coordinates + [v for item in nest for v in item_expressions(item)] for name in value.names
    }

    def from_input(function: str, read: Read) -> Expression:
        return call(function, "run", str(columns[read.input, read.column]), length(read.input), read.at)

    def wrap(items: Nest, body: Block) -> Block:
        for position, item in reversed(list(enumerate(items))):
            if run and items is step.cells and position == run.item:
                assert isinstance(item, Loop)
                body = _whole_loop(item, run.direction, body)
            elif isinstance(item, Read):
                body = (Assign(item.name, from_input("read", item)), *body) if item.name in used else body
            elif item not in guards:
                body = _wrap_item(item, body)
        return body

    words: list[Expression] = [*cells]
    words += [from_input("index", item) for item in nest if isinstance(item, Read) and item.name in indices]
    words += direct
    each_run = (
        Assign("count", call("start", "step", head, "cells" if run else "1")),
        *wrap(step.sums, (Assign("count", call("point", "step", "count", *words)),)),
        If(call("add", "step", "count"), (Return(),)),
    )
    names = tuple(Assign(store, f"step.stores[{which}]") for which, store in enumerate(stores))
    body = _lengths(plan, nest, coordinates) + names + wrap(step.cells, each_run)
    return Function(
        f"step_{number}", STEP_PARAMETERS, (_describe(plan, step) + "".join(f", {show_item(g)}" for g in guards),), body
    )


def _wrap_item(item: Loop | Let | Compute | Test, body: Block) -> Block:
    match item:
        case Loop(name, lower, upper):
            return (For(name, extreme("max", lower), extreme("min", upper, plus=1), body),)
        case Let(name, value):
            return (Assign(name, value), *body)
        case Compute(name, operator, left, right):
            return (Assign(name, Arithmetic(left, operator, right)), *body)
        case Test(value, relation):
            return (If(Compare(value, relation), body),)
        case _:
            assert_never(item)


def _whole_loop(loop: Loop, direction: int, body: Block) -> Block:
    """The loop's first value stands for them all."""
    first, last = (loop.name, "last") if direction > 0 else ("first", loop.name)
    return (
        Assign(first, extreme("max", loop.lower)),
        Assign(last, extreme("min", loop.upper)),
        Assign("cells", Affine.of(last, 1) - Affine.of(first)),
        If(Compare(Affine.of("cells"), ">"), body),
    )


def _layout_function(plan: Plan, number: int, tensor: Tensor) -> Function:
    """Tests after the last loop are ignored: the cells that fail them are there, and stay zero."""
    assert tensor.layout is not None
    nest = _rename_nest(tensor.layout.cells, _plain_names(tensor.layout.cells))
    starts = [position for position, item in enumerate(nest) if isinstance(item, Loop)]
    nest = nest[: starts[-1] + 1]
    body: Block = ()
    for position, item in reversed(list(enumerate(nest))):
        assert not isinstance(item, Read)
        if not isinstance(item, Loop):
            body = _wrap_item(item, body)
            continue
        depth = starts.index(position)
        outer = nest[starts[depth - 1]]
        assert isinstance(outer, Loop)
        row = Affine.of(f"row{depth}") + Affine.of(outer.name) if depth else call("slot", "store", LEVEL)
        ends = extreme("max", item.lower), extreme("min", item.upper)
        if position == starts[-1]:
            body = (Do(call("leaves", "store", row, *ends)),)
        else:
            stop = (If(call("too_many", "store"), (Return(),)),)
            body = (Assign(f"row{depth + 1}", call("branch", "store", row, *ends)), *_wrap_item(item, body + stop))
    comment = f"the cells of {tensor.name}"
    return Function(f"layout_{number}", LAYOUT_PARAMETERS, (comment,), _lengths(plan, nest, []) + body)


def _describe(plan: Plan, step: Step) -> str:
    def show(access: Access) -> str:
        groups = (f"[{', '.join(map(str, group))}]" for group in (access.positions, access.symbols) if group)
        return plan.tensors[access.tensor].name + "".join(groups)

    where = f"{step.span.file}:{step.span.line}: " if step.span.line else ""
    form = "" if step.form == "dense" else f"  ({step.form})"
    return f"{where}{show(step.head)} += {' * '.join(map(show, step.operands)) or '1'}{form}"
