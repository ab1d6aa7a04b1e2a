"""`posterior`: the expected number of calls of a global, as an array over some axes. The others are summed out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.queries.adjoints import encode, single_gradient
from perplc.queries.calls.axes import Axis, Boundary, Value, read_axes
from perplc.queries.calls.extents import Extent
from perplc.queries.calls.probes import add_probes
from perplc.queries.expected_calls import Question, instances_called, question
from perplc_ir.domains import domain_size
from perplc_runtime.support.errors import QueryError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.weights.table import Floats, check_axes

if TYPE_CHECKING:
    from perplc.engine.model import Model


def posterior(model: Model, name: str, axes: Any, value: Any, inputs: dict[str, Any]) -> Floats:
    wanted, asked = ask(model, name, axes)
    runner, found = single_gradient(model, asked.derivative, value, inputs)
    lengths, types = encode(runner, value, inputs).lengths, model.resolved.types
    sizes = {each.name: length + 1 for each, length in zip(runner.plan.interface.inputs, lengths)}
    shape = [
        sizes[axis.input] if isinstance(axis, Boundary) else domain_size(axis.domain, types.datatypes, types.sizes)
        for axis in wanted
    ]
    check_memory(8 * math.prod(shape), "this posterior")
    array = np.zeros(math.prod(shape))
    for columns, counts in asked.answers(model, runner, found.adjoints, lengths, inputs):
        places = np.zeros(columns.size, np.int64)
        for axis, size in zip(wanted, shape):
            places = places * size + columns.axis(axis, types)
        np.add.at(array, places, counts)
    return array.reshape(shape)


def ask(model: Model, name: str, axes: Any) -> tuple[tuple[Axis, ...], Question]:
    """Check a question, and put its probes on the program."""
    instances = instances_called(model, name)
    wanted = read_axes(axes, list(instances.values()), model.resolved.types)
    if len(set(wanted)) < len(wanted):
        raise QueryError("a posterior cannot have the same axis twice")
    check_axes(len(wanted), "this posterior")
    places = sorted(axis.place for axis in wanted if isinstance(axis, Value))
    boundaries = sorted(axis for axis in wanted if isinstance(axis, Boundary))

    def choose(extents: Mapping[str, Extent]) -> Sequence[Extent] | None:
        names = dict.fromkeys(axis.input for axis in boundaries)
        if not names.keys() <= extents.keys():
            return None
        return [extents[name] if (name, 1) in boundaries else extents[name]._replace(end=None) for name in names]

    title = " ".join(map(str, ["posterior", *instances, *places, *(f"{name}.{side}" for name, side in boundaries)]))
    return wanted, question(model, title, lambda source: add_probes(source, dict.fromkeys(instances, places), choose))
