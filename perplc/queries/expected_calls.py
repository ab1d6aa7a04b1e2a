"""The expected number of each call of a global, as the derivative of the log weight by the probes on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.planner import make_plan
from perplc.planner.derivative import differentiate
from perplc.queries.adjoints import Derivative, Differentiator
from perplc.queries.calls.axes import instances_of
from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.probes import Probed
from perplc.queries.calls.signatures import Signature
from perplc.queries.calls.source import Source, source_of
from perplc.queries.calls.table import Columns
from perplc.queries.gradients import require_finite
from perplc_ir.fgg import FGG
from perplc_ir.plan import Given, Plan, Tensor
from perplc_runtime.weights.table import Floats, Table

if TYPE_CHECKING:
    from perplc.engine.model import Model


def instances_called(model: Model, name: str) -> dict[str, Signature]:
    """A `QueryError` unless the program calls a global of this name."""
    tables = [parameter.name for parameter in model.interface.parameters]
    return instances_of(name, source_of(model.program).signatures, tables)


class Question(NamedTuple):
    probed: Probed
    derivative: Derivative

    def answers(
        self,
        model: Model,
        runner: Differentiator,
        adjoints: Mapping[int, Table],
        lengths: Any,
        inputs: Mapping[str, Any],
    ) -> Iterator[tuple[Columns, Floats]]:
        """Some calls at a time, each with its expected number. The same call may come more than once."""
        nodes = Inputs(runner.plan.interface, model.resolved, np.array([lengths], np.int64), lambda _: inputs)
        for number, adjoint in adjoints.items():
            source, table = runner.plan.tensors[number].source, adjoint.sparse()
            assert isinstance(source, Given)
            assert table.coordinates is not None
            require_finite(table.mantissas, f"the calls of `{self.probed.probes[source.parameter].signature.name}`")
            if len(table.coordinates):
                yield self.probed.columns(source, table.coordinates, nodes), table.floats()


def question(model: Model, name: str, probe: Callable[[Source], Probed]) -> Question:
    """The name must determine what `probe` does."""
    program = model.program

    def make() -> Question:
        source = source_of(program)
        probed = program.compilation.run("probe", None, lambda: probe(source))

        def is_probe(tensor: Tensor) -> bool:
            return isinstance(tensor.source, Given) and tensor.source.parameter in probed.probes

        def plan(grammar: FGG, optimize: bool, per_row: frozenset[str] = frozenset()) -> Plan:
            return differentiate(make_plan(grammar, optimize=optimize, per_row=per_row), is_probe)

        return Question(probed, Derivative(name, lambda _: probed.grammar, plan))

    return program.cached(("question", name), make)
