"""Gradients and expected counts, which are two readings of one derivative.

An entry's expected count is its weight times the derivative of the log weight by it. That is also the derivative by the
entry's logarithm, so it is the gradient of a `Log`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.program import CompiledProgram
from perplc.queries import tangents
from perplc.queries.adjoints import (
    Derivative,
    Differentiator,
    differentiator,
    program_grammar,
    require_derivation,
    require_finite,
    require_finite_weights,
    single_call,
)
from perplc_ir.fgg import FGG
from perplc_ir.interface import WEIGHTS
from perplc_ir.plan import Given, Plan, Tensor
from perplc_runtime.binding.bound import Accumulation, Encoded
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SUM, Weights
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from perplc.engine.model import Model


def _by(name: str, rows: Collection[str] | None, with_bound: bool) -> Derivative:
    def is_wanted(tensor: Tensor) -> bool:
        if not isinstance(tensor.source, Given):
            return False
        return with_bound if tensor.stage != "input" else rows is None or tensor.source.parameter in rows

    def plan(grammar: FGG, optimize: bool, per_row: frozenset[str]) -> Plan:
        from perplc.planner import make_plan
        from perplc.planner.derivative import differentiate

        return differentiate(make_plan(grammar, optimize=optimize, per_row=per_row), is_wanted)

    return Derivative(name, program_grammar, plan)


BY_PARAMETERS = _by("gradient", None, with_bound=True)


def gradient_runner(model: Model, names: Collection[str], value: Any, at_zeros: bool) -> Differentiator:
    """A derivative by at least these parameters. It leaves out the other row tables, and the bound ones if it can."""
    rows = model.program.per_row.intersection(names)
    with_bound = len(rows) < len(names)
    if rows == model.program.per_row and (with_bound or not model.resolved.blocks):
        derivative = BY_PARAMETERS
    else:
        derivative = _by(f"gradient by {' '.join(sorted(rows))}{' and what is bound' * with_bound}", rows, with_bound)
    return differentiator(model, derivative, value, at_zeros and with_bound)


def build(program: CompiledProgram) -> None:
    """Make the plans and the native code of gradients, counts and entropy."""
    for derivative in (BY_PARAMETERS, tangents.TOTAL, tangents.ALONG):
        name, make = derivative.maker(program, has_value=False)
        if program.plan(name, make).sweeps:
            program.code(name)


def grad(model: Model, value: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    return _of_one_call(model, value, inputs, as_counts=False)


def counts(model: Model, value: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    return _of_one_call(model, value, inputs, as_counts=True)


def entropy(model: Model, value: Any, inputs: dict[str, Any]) -> float:
    batch, threads, backend = single_call(model, inputs)
    log_weights, entropies = tangents.entropies(batch, value, threads, backend)
    require_derivation(model, value, log_weights)
    return float(entropies[0])


def _of_one_call(model: Model, value: Any, inputs: dict[str, Any], as_counts: bool) -> dict[str, Any]:
    batch, threads, backend = single_call(model, inputs)
    names = batch.model.parameters
    runner = gradient_runner(batch.model, names, value, at_zeros=not as_counts)
    calls = runner.calls(batch, value)
    how, columns = row_adjoints(batch, runner, calls, names, as_counts)
    with batch.naming_rows():
        weights, sums = runner.sweep(calls, threads, backend, how)
        require_finite_weights(log_weights := weights.logs())
    require_derivation(model, value, log_weights)
    tables = as_tables(batch, runner, runner.finish(sums), columns, as_counts)
    return {name: table if name in batch.model.resolved.blocks else table[0] for name, table in tables.items()}


def row_adjoints(
    batch: Batch,
    runner: Differentiator,
    calls: Sequence[Encoded],
    names: Iterable[str],
    as_counts: bool,
    dtype: Any = np.float64,
) -> tuple[Accumulation, dict[str, Any]]:
    """Zeros in the form of each named column of tables, and how to have the calls' derivatives written there."""
    rows = [name for name in names if name in batch.model.program.per_row]
    for name in (name for name in rows if not as_counts and batch.columns[name].is_mixed):
        raise DataError(f"a gradient needs every row of `{name.removesuffix(WEIGHTS)}` to be a `Log`, or none")
    into, columns = batch.zeros(runner.encode, calls, rows, dtype)
    weighted = (number for name in rows if as_counts or batch.is_log(name) for number in runner.encode.tensors[name])
    return Accumulation(into=into, times_weight=frozenset(weighted), skips_zeros=as_counts), columns


def as_tables(
    batch: Batch, runner: Differentiator, adjoints: Mapping[int, Table], columns: Mapping[str, Any], as_counts: bool
) -> dict[str, Any]:
    """The derivative by each parameter, in the form that it was given in. `columns` has those of the row tables.

    A lattice's is by its arcs, under the name of its input.
    """
    for name, column in columns.items() if as_counts else ():
        for array in _wholes(column if isinstance(column, list) else [column]):
            require_finite(array, f"`{name.removesuffix(WEIGHTS)}`")
    model, resolved = batch.model, batch.model.resolved
    tables = {
        name: columns[name]
        if name in columns
        else resolved.like_table(name, [each.floats() for each in blocks_of(model, runner, adjoints, name, as_counts)])
        for name in model.parameters
    }
    for name in model.program.lattices:
        tables[name] = [row.lattice.by_arc(each) for row, each in zip(batch.columns[name], tables.pop(name + WEIGHTS))]
    return tables


def _wholes(arrays: Sequence[Any]) -> Iterable[Any]:
    """Rows that are views of one array are checked together."""
    return {
        id(whole): whole for each in arrays for whole in [each.base if type(each.base) is np.ndarray else each]
    }.values()


def blocks_of(
    model: Model, runner: Differentiator, adjoints: Mapping[int, Table], name: str, as_counts: bool
) -> list[Table]:
    """The derivative by a bound table: for each of its blocks, a dense table in the shape of the block's mantissas."""
    by_source = {runner.plan.tensors[number].source: table for number, table in adjoints.items()}
    times_weight = as_counts or name in model.resolved.bindings.logs
    found = []
    for variant, block in enumerate(model.resolved.blocks[name]):
        shape = block.mantissas.shape
        if (adjoint := by_source.get(Given(name, variant))) is None:
            found.append(Table(shape, np.zeros(shape)))
            continue
        places = adjoint.coordinates if block.coordinates is None and shape else None
        values = _at_entries(adjoint, block) if places is None else algebra.weights(adjoint)
        if times_weight:
            own = algebra.weights(block if places is None else block.dense())
            values = SUM.multiply(values, SUM.settle(*(own if places is None else own.take(tuple(places.T)))))
        require_finite(values.mantissas, f"`{name}`")
        found.append(Table(shape, *values, places).dense())
    return found


def _at_entries(adjoint: Table, table: Table) -> Weights:
    if table.coordinates is None:
        return algebra.weights(adjoint.dense())
    if adjoint.coordinates is None and adjoint.shape:
        return algebra.weights(adjoint.dense()).take(tuple(table.coordinates.T))
    if adjoint.coordinates is not None and np.array_equal(adjoint.coordinates, table.coordinates):
        return algebra.weights(adjoint)
    places, values = algebra.entries(adjoint)
    if not len(places):
        return Weights(np.zeros(len(table.coordinates)), 0)
    ours, theirs = np.split(algebra.keys(np.concatenate([places, table.coordinates]), table.shape), [len(places)])
    order = np.argsort(ours, kind="stable")
    rows = order[np.minimum(np.searchsorted(ours, theirs, sorter=order), len(order) - 1)]
    return SUM.multiply(values.take(rows), SUM.indicator(ours[rows] == theirs))
