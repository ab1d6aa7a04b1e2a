"""`posterior`: the expected number of calls of a global, as an array over some axes. The others are summed out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.queries.adjoints import (
    Differentiator,
    differentiator,
    require_derivation,
    require_finite_weights,
    single_call,
)
from perplc.queries.calls.axes import Axis, Boundary, Value, read_axes
from perplc.queries.calls.extents import Extent
from perplc.queries.calls.inputs import input_types
from perplc.queries.calls.probed_plans import with_dense_probes
from perplc.queries.calls.probes import Probe, Probed, add_probes
from perplc.queries.expected_calls import Counted, Question, instances_called, question
from perplc_ir import ranges
from perplc_ir.affine import length
from perplc_ir.domains import INT, domain_size
from perplc_ir.plan import Given, Plan
from perplc_runtime.binding.bound import Accumulation, Encoded
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.support.errors import PerplError, QueryError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.types import Types
from perplc_runtime.weights.table import Floats, check_axes


def posterior(model: Model, name: str, axes: Any, value: Any, inputs: dict[str, Any]) -> Floats:
    batch, threads, backend = single_call(model, inputs)
    (array,) = posterior_rows(batch, threads, backend, name, axes, value)
    require_derivation(batch.model, value, [-math.inf] * (array is None))
    assert array is not None
    return array


def posterior_rows(
    batch: Batch, threads: int | None, backend: str, name: str, axes: Any, value: Any
) -> list[Floats | None]:
    """A row of weight 0 has None."""
    key = ("posterior", repr(name), repr(axes.tolist() if isinstance(axes, np.ndarray) else axes))
    wanted, asked = batch.model.cached(key, lambda: _ask(batch.model, name, axes))
    runner = differentiator(batch.model, asked.derivative, value, at_zeros=False)
    calls, arrays = runner.calls(batch, value), list[Floats | None]()
    with batch.naming_rows():
        if asked.probed.probes.keys() & runner.encode.tables.keys():
            return _written_in_place(runner, asked, wanted, batch, calls, threads, backend)
        for row, counted in enumerate(asked.counted(runner, batch, calls, threads, backend)):
            try:
                shape = _shape(runner.plan, asked.probed, wanted, calls[row].lengths, batch.model.resolved.types)
                arrays.append(
                    None if counted is None else _added_up(counted, wanted, shape, batch.model.resolved.types)
                )
            except PerplError as error:
                raise BadRow(row, error) from None
    return arrays


def _ask(model: Model, name: str, axes: Any) -> tuple[tuple[Axis, ...], Question]:
    instances = instances_called(model, name)
    wanted = read_axes(axes, list(instances.values()), model.resolved.types)
    if len(set(wanted)) < len(wanted):
        raise QueryError("a posterior cannot have the same axis twice")
    check_axes(len(wanted), "this posterior")
    boundaries, values = _sorted(wanted)
    inputs, places = dict.fromkeys(axis.input for axis in boundaries), [axis.place for axis in values]

    def choose(extents: Mapping[str, Extent]) -> Sequence[Extent] | None:
        if not inputs.keys() <= extents.keys():
            return None
        return [extents[each] if (each, 1) in boundaries else extents[each]._replace(end=None) for each in inputs]

    def is_exact(probe: Probe) -> bool:
        ends = [
            (side, place) for extent in probe.extents for side, place in enumerate((extent.start, extent.end)) if place
        ]
        return [(place.input, side) for side, place in ends if not place.back] == boundaries

    def rewrite(plan: Plan, probed: Probed) -> Plan:
        types = input_types(plan.interface)
        is_plain = all(types[each].is_list for each in inputs) and INT not in (each.domain for each in values)
        is_dense = inputs and is_plain and all(map(is_exact, probed.probes.values()))
        return with_dense_probes(plan, probed.probes) if is_dense else plan

    title = " ".join(map(str, ["posterior", *instances, *places, *(f"{each}.{side}" for each, side in boundaries)]))
    return wanted, question(
        model, title, lambda source: add_probes(source, dict.fromkeys(instances, places), choose), rewrite
    )


def _sorted(axes: Sequence[Axis]) -> tuple[list[Boundary], list[Value]]:
    """The axes in the order that probes have them."""
    values = sorted((axis for axis in axes if isinstance(axis, Value)), key=lambda axis: axis.place)
    return sorted(axis for axis in axes if isinstance(axis, Boundary)), values


def _written_in_place(
    runner: Differentiator,
    asked: Question,
    axes: Sequence[Axis],
    batch: Batch,
    calls: Sequence[Encoded],
    threads: int | None,
    backend: str,
) -> list[Floats | None]:
    if not len(calls):
        return []
    into, columns = batch.zeros(
        runner.encode, calls, [name for name in asked.probed.probes if name in runner.encode.tables]
    )
    mantissas = runner.sweep(calls, threads, backend, Accumulation(into=into))[0].mantissas
    require_finite_weights(mantissas)
    boundaries, values = _sorted(axes)
    order, arrays = list(map([*boundaries, *values].index, axes)), list[Floats | None]()
    for row, (mantissa, first, *others) in enumerate(zip(mantissas.tolist(), *columns.values())):
        try:
            asked.require_finite(total := sum(others, first))
        except QueryError as error:
            raise BadRow(row, error) from None
        arrays.append(np.ascontiguousarray(total.transpose(order)) if mantissa else None)
    return arrays


def _shape(plan: Plan, probed: Probed, axes: Sequence[Axis], lengths: Sequence[int], types: Types) -> list[int]:
    """An Int axis ends at the greatest value that the planner finds it can have."""
    sizes: dict[object, int] = {each.name: size + 1 for each, size in zip(plan.interface.inputs, lengths)}
    for tensor in plan.tensors if any(isinstance(axis, Value) and axis.domain == INT for axis in axes) else ():
        if tensor.adjoint_of is not None and isinstance(source := plan.tensors[tensor.adjoint_of].source, Given):
            (patterns, variables), places = probed.block(source), probed.probes[source.parameter].places
            box = dict(
                zip(variables, ranges.box(tensor, {length(number): size for number, size in enumerate(lengths)}))
            )
            for place, pattern in zip(places, patterns[len(patterns) - len(places) :]):
                if isinstance(pattern, int) and pattern in box:
                    sizes[place] = max(sizes.get(place, 0), box[pattern][1] + 1)

    def size(axis: Axis) -> int:
        if isinstance(axis, Boundary):
            # A span of a tree counts its nodes, so it can end after the last.
            return sizes[axis.input] + int(axis.side == 1 and not input_types(plan.interface)[axis.input].is_list)
        return (
            sizes.get(axis.place, 0) if axis.domain == INT else domain_size(axis.domain, types.datatypes, types.sizes)
        )

    return list(map(size, axes))


def _added_up(counted: Counted, axes: Sequence[Axis], shape: Sequence[int], types: Types) -> Floats:
    check_memory(8 * math.prod(shape), "this posterior")
    array = np.zeros(math.prod(shape))
    for columns, counts in counted:
        places = np.zeros(columns.size, np.int64)
        for axis, size in zip(axes, shape):
            indices = columns.axis(axis, types)
            if isinstance(axis, Value) and axis.domain == INT and (least := indices.min()) < 0:
                name = [*columns.signature.parameters, "result"][axis.place] or axis.place
                raise QueryError(f"an Int axis starts at 0, but `{name}` can be {least}; `marginals` gives those calls")
            places = places * size + indices
        np.add.at(array, places, counts)
    return array.reshape(shape)
