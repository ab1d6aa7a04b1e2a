"""Check a plan's invariants of shape and scope. `plan_walk` checks the others, for given inputs."""

from __future__ import annotations

from collections.abc import Mapping

from perplc_ir.affine import LEVEL, Loop, Nest, Test, axis, item_expressions, length
from perplc_ir.domains import Size
from perplc_ir.plan import Access, Entries, Plan, Solve, Step, Term, is_fin, is_row_table, returned_tensors, tensors_of
from perplc_ir.source import require

_MOST_OPERANDS = {"dense": 2, "sparse": 2, "sampled": 3}


def verify(plan: Plan) -> None:
    lengths = {length(number) for number in range(len(plan.interface.inputs))}
    final = {number for number, tensor in enumerate(plan.tensors) if tensor.source is not None}
    for tensor in plan.tensors:
        require(tensor.stage == "input" or not tensor.positions, f"the static tensor {tensor.name} has positions")
        require(not (is_row_table(tensor) and tensor.layout), f"the row table {tensor.name} has a layout")
        if isinstance(tensor.source, Entries):
            require(len(tensor.source.columns) == len(tensor.sizes), f"the table {tensor.name} lacks a column")
            for column, size in zip(tensor.source.columns, tensor.sizes):
                require(len(column) == len(tensor.source.weights), f"a column of {tensor.name} has the wrong length")
                require(isinstance(size, int) and all(0 <= k < size for k in column), f"{tensor.name} overflows")
        if tensor.layout is not None:
            bound = _check_nest(tensor.layout.cells, {LEVEL, *lengths})
            require(bound.issuperset(map(axis, range(len(tensor.positions)))), f"{tensor.name} has an unbound axis")
    for term in plan.equations:
        _check_term(plan, term, lengths)
    for group in plan.groups:
        if not isinstance(group, Solve):
            written, read = tensors_of(group)
            require(final.issuperset(read), "a closure or a numbering comes before its matrix")
            final.update(written)
            continue
        final.update(group.tensors)
        for term in group.terms:
            _check_term(plan, term, lengths)
            require(term.head.tensor in group.tensors and not term.positions, "a term is in the wrong group")
            require(final.issuperset(operand.tensor for operand in term.operands), "a group reads a later tensor")
    for sweep in plan.sweeps:
        is_bounded = all(lengths.issuperset(end.value.names) for end in sweep.first + sweep.last)
        require(sweep.first and sweep.last and is_bounded, "a sweep is unbounded")
        final.update(number for stage in sweep.stages for number in stage.tensors)
        for stage in sweep.stages:
            require(stage.knot or len(stage.tensors) <= 1, "a stage with several tensors is no knot")
            require(not stage.scan or (stage.knot and len(stage.tensors) == 1), "a scan is no knot of one tensor")
            require(all(plan.tensors[number].layout for number in stage.tensors), "a swept tensor has no layout")
            for step in map(plan.steps.__getitem__, stage.steps):
                require(step.pushes != (step.head.tensor in stage.tensors), "a step is in the wrong stage")
                require(final.issuperset(operand.tensor for operand in step.operands), "a step reads a later sweep")
                _check_step(plan, step, lengths)
    require(final.issuperset(returned_tensors(plan)), "an output is never computed")


def _check_nest(nest: Nest, outside: set[str]) -> set[str]:
    bound = set(outside)
    for item in nest:
        require(all(bound.issuperset(value.names) for value in item_expressions(item)), f"{item} uses an unbound name")
        require(not isinstance(item, Loop) or (item.lower and item.upper), f"{item} is unbounded")
        if not isinstance(item, Test):
            require(item.name not in bound, f"{item.name} is bound twice")
            bound.add(item.name)
    return bound


def _check_access(plan: Plan, access: Access, symbols: Mapping[str, Size], bound: set[str]) -> None:
    require(0 <= access.tensor < len(plan.tensors), f"there is no tensor {access.tensor}")
    tensor = plan.tensors[access.tensor]
    shape = (len(access.positions), len(access.symbols))
    require(shape == (len(tensor.positions), len(tensor.sizes)), f"{tensor.name} has the wrong number of indices")
    require(all(bound.issuperset(value.names) for value in access.positions), f"{tensor.name} has an unbound position")
    for index, size in zip(access.symbols, tensor.sizes):
        if isinstance(index, int):
            require(isinstance(size, int) and 0 <= index < size, f"{index} is outside an axis of {tensor.name}")
        else:
            require(symbols.get(index) == size or index in bound, f"{index} does not fit its axis of {tensor.name}")


def _check_term(plan: Plan, term: Term, lengths: set[str]) -> None:
    symbols = dict(term.symbols)
    bound = lengths | {name for name, _ in term.positions} | {read.name for read in term.reads}
    require(term.weight > 0, "a term has no weight")
    require(
        all(name in bound or name in symbols for test in term.tests for name in test.value.names), "a test is unbound"
    )
    operations = [value for each in term.computes for value in item_expressions(each)]
    require(all(bound.issuperset(value.names) for value in operations), "an operation is unbound")
    for access in (term.head, *term.operands):
        _check_access(plan, access, symbols, bound)


def _check_step(plan: Plan, step: Step, lengths: set[str]) -> None:
    symbols = dict(step.symbols)
    require(step.when is None or step.when[0] in range(len(plan.choices)), "a step depends on no choice")
    outer = _check_nest(step.cells, {LEVEL, *lengths})
    inner = _check_nest(step.sums, outer)
    _check_access(plan, step.head, symbols, outer)
    for operand in step.operands:
        _check_access(plan, operand, symbols, inner)
    require(symbols.keys() <= {index for operand in step.operands for index in operand.symbols}, "a symbol is unused")
    require(not any(map(is_fin, symbols.values())), "a step ranges over a Fin type as if it were a symbol")
    others = step.operands[step.form != "dense" :]
    count = sum(not symbols.keys().isdisjoint(operand.symbols) for operand in others)
    require(count <= _MOST_OPERANDS[step.form], f"a {step.form} step has {count} operands with symbols")
    if step.form != "dense":
        require(plan.tensors[step.operands[0].tensor].stage != "input", "a step is driven by no table")
    if step.form == "sampled":
        mask = plan.tensors[step.head.tensor].mask
        require((step.operands[0].tensor, step.operands[0].symbols) == (mask, step.head.symbols), "the mask is wrong")
