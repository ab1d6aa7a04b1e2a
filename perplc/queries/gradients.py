"""Gradients, expected counts and entropy: three readings of one derivative.

An entry's expected count is its weight times the derivative of the log weight by it. The log weight of a derivation is
the sum of the logs of the entries that it uses, so the entropy is log Z less the counts times those logs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.engine.program import Program
from perplc.queries.adjoints import Derivative, Differentiator, Gradient, differentiator, single_gradient
from perplc_ir.fgg import FGG
from perplc_ir.plan import Entries, Given, Plan
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SUM, Weights
from perplc_runtime.support.errors import QueryError
from perplc_runtime.weights import wide
from perplc_runtime.weights.table import Floats, Table

if TYPE_CHECKING:
    from perplc.engine.model import Model

Blocks = dict[str, list[Floats]]
"""For each parameter, an array like the mantissas of each of its blocks in `Resolved.blocks`."""


def _grammar(program: Program) -> FGG:
    return program.compilation.fgg


def _by_parameters(grammar: FGG, optimize: bool) -> Plan:
    from perplc.planner import make_plan
    from perplc.planner.derivative import differentiate

    return differentiate(make_plan(grammar, optimize=optimize), lambda tensor: isinstance(tensor.source, Given))


def _by_every_weight(grammar: FGG, optimize: bool) -> Plan:
    from perplc.planner import to_equations
    from perplc.planner.derivative import differentiate, weights_as_tables

    return differentiate(weights_as_tables(to_equations(grammar, optimize=optimize)), lambda tensor: True)


BY_PARAMETERS = Derivative("gradient", _grammar, _by_parameters)
BY_EVERY_WEIGHT = Derivative("entropy", _grammar, _by_every_weight)


def build(program: Program) -> None:
    """Make the plans and the native code of all three queries."""
    for derivative in (BY_PARAMETERS, BY_EVERY_WEIGHT):
        name, make = derivative.maker(program, has_value=False)
        if program.plan(name, make).sweeps:
            program.code(name)


def grad(model: Model, value: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    runner, found = single_gradient(model, BY_PARAMETERS, value, inputs, at_zeros=True)
    return _as_tables(model, _blocks(model, runner, found, times_weight=False))


def counts(model: Model, value: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    runner, found = single_gradient(model, BY_PARAMETERS, value, inputs)
    return _as_tables(model, _blocks(model, runner, found, times_weight=True))


class Totals(NamedTuple):
    """Each input's log weight, and the sum of their counts or gradients. Inputs of weight 0 add nothing to that."""

    log_weights: list[float]
    blocks: Blocks


def totals(
    model: Model,
    calls: Sequence[Encoded],
    value: Any,
    names: Iterable[str],
    threads: int | None,
    backend: str,
    *,
    as_counts: bool,
    scales: Sequence[float] | None = None,
) -> Totals:
    """The expected counts of some parameters, or else their gradients, over many calls at once."""
    runner = differentiator(model, BY_PARAMETERS, value, at_zeros=not as_counts)
    found = runner.gradient(calls, threads, backend, scales)
    return Totals([*map(wide.to_log, found.weights)], _blocks(model, runner, found, as_counts, names))


def entropy(model: Model, value: Any, inputs: dict[str, Any]) -> float:
    runner, found = single_gradient(model, BY_EVERY_WEIGHT, value, inputs)
    terms = [wide.to_log(found.weights[0])]
    for number, adjoint in found.adjoints.items():
        tensor, table = runner.plan.tensors[number], runner.bound.tables[number]
        if isinstance(entries := tensor.source, Entries):
            # Two entries at one place are two derivations, so they must not be added up first.
            places = np.array(entries.columns, np.int64).reshape(len(table.shape), len(entries.weights)).T
            table = Table(table.shape, *SUM.numbers(entries.weights, entries.exponents), places)
        uses = _read(adjoint, table, True, tensor.definition or tensor.name)
        terms.append(-float(np.dot(uses[uses > 0], table.logs()[uses > 0])))
    return max(math.fsum(terms), 0.0)


def _blocks(
    model: Model, runner: Differentiator, found: Gradient, times_weight: bool, names: Iterable[str] | None = None
) -> Blocks:
    adjoints = {runner.plan.tensors[number].source: table for number, table in found.adjoints.items()}
    return {
        name: [
            np.zeros(block.mantissas.shape)
            if (adjoint := adjoints.get(Given(name, variant))) is None
            else _read(adjoint, block, times_weight, name)
            for variant, block in enumerate(model.resolved.blocks[name])
        ]
        for name in (model.resolved.blocks if names is None else names)
    }


def _as_tables(model: Model, blocks: Mapping[str, Sequence[Floats]]) -> dict[str, Any]:
    return {name: model.resolved.like_table(name, arrays) for name, arrays in blocks.items()}


def _read(adjoint: Table, table: Table, times_weight: bool, name: str) -> Floats:
    """The adjoint at each of a table's entries, or its product with them."""
    values = _at_entries(adjoint, table)
    if times_weight:
        values = SUM.multiply(values, SUM.settle(table.mantissas, table.exponents))
    require_finite(values.mantissas, f"`{name}`")
    return Table(values.mantissas.shape, *values).floats()


def require_finite(derivatives: Floats, subject: str) -> None:
    if np.max(derivatives, initial=0.0) == math.inf:
        raise QueryError(
            f"the derivative by {subject} is infinite: the model is at a critical point, "
            "where the expected size of a derivation is infinite and any more weight would make the total diverge"
        )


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
