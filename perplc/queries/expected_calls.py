"""The expected number of each call of a global, as the derivative of the log weight by the probes on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.planner import make_plan
from perplc.planner.derivative import differentiate
from perplc.planner.rescheduling import unscheduled
from perplc.planner.schedule import schedule
from perplc.queries.adjoints import Derivative, Differentiator, require_finite
from perplc.queries.calls.axes import instances_of
from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.probed_plans import without_copies
from perplc.queries.calls.probes import Probed
from perplc.queries.calls.signatures import Signature
from perplc.queries.calls.source import Source, source_of
from perplc.queries.calls.table import Columns
from perplc_ir.fgg import FGG
from perplc_ir.plan import Given, Plan, Tensor
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.support.errors import PerplError
from perplc_runtime.weights.table import Floats, Table

CALLS_AT_ONCE = 256

Counted = list[tuple[Columns, Floats]]
"""Some calls at a time, each with its expected number. The same call may come more than once."""


def instances_called(model: Model, name: str) -> dict[str, Signature]:
    """A `QueryError` unless the program calls a global of this name."""
    tables = [parameter.name for parameter in model.interface.parameters]
    return instances_of(name, source_of(model.program).signatures, tables)


class Question(NamedTuple):
    probed: Probed
    derivative: Derivative

    def counted(
        self, runner: Differentiator, batch: Batch, calls: Sequence[Encoded], threads: int | None, backend: str
    ) -> Iterator[Counted | None]:
        """For each row, or None if its weight is 0. A fault in a row is a `BadRow`."""
        backend = backend if len(calls) == 1 else runner.settle(calls, backend)
        for first in range(0, len(calls), CALLS_AT_ONCE):
            try:
                outputs = runner.run(calls[first : first + CALLS_AT_ONCE], threads, backend)
            except BadRow as bad:
                raise BadRow(first + bad.row, bad.error) from None
            for row, tables in enumerate(outputs, first):
                try:
                    (log_weight,), adjoints = runner.gradient_of(tables)
                    counted = self._counted(runner, batch, row, calls[row], adjoints)
                except PerplError as error:
                    raise BadRow(row, error) from None
                yield None if log_weight == -math.inf else counted

    def _counted(
        self, runner: Differentiator, batch: Batch, row: int, call: Encoded, adjoints: Mapping[int, Table]
    ) -> Counted:
        lengths, counted = np.array([call.lengths], np.int64), []
        inputs = Inputs(batch.model, runner, lengths, lambda _: runner.encode.bound | batch.row(row))
        for number, adjoint in adjoints.items():
            source, table = runner.plan.tensors[number].source, adjoint.sparse()
            assert isinstance(source, Given)
            assert table.coordinates is not None
            self.require_finite(table.mantissas)
            if len(table.coordinates):
                counted.append((self.probed.columns(source, table.coordinates, inputs), table.floats()))
        return counted

    def require_finite(self, counts: Floats) -> None:
        require_finite(counts, f"the calls of `{next(iter(self.probed.probes.values())).signature.name}`")


def question(
    model: Model, name: str, probe: Callable[[Source], Probed], rewrite: Callable[[Plan, Probed], Plan] | None = None
) -> Question:
    """`rewrite` is applied to the derivative before it is scheduled. The name must determine what both functions do."""
    program = model.program

    def make() -> Question:
        source = source_of(program)
        probed = program.compilation.run("probe", None, lambda: probe(source))

        def is_probe(tensor: Tensor) -> bool:
            return isinstance(tensor.source, Given) and tensor.source.parameter in probed.probes

        def plan(grammar: FGG, optimize: bool, per_row: frozenset[str]) -> Plan:
            derivative = differentiate(make_plan(grammar, optimize=optimize, per_row=per_row), is_probe)
            derivative = without_copies(unscheduled(derivative))
            return schedule(rewrite(derivative, probed) if rewrite else derivative)

        return Question(probed, Derivative(name, lambda _: probed.grammar, plan))

    return program.cached(("question", name), make)
