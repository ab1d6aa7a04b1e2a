"""The expected number of each call of a global: the derivative by the probes that `derivations.probes` puts on it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from perplc import lower
from perplc.pipeline import Compilation
from perplc.planner import make_plan
from perplc.planner.derivative import differentiate
from perplc.queries.adjoints import Derivative, single_gradient
from perplc.queries.calls.call import Call
from perplc.queries.calls.probes import Probed, add_probes, order_with_spans
from perplc.queries.gradients import require_finite
from perplc.rewrites.soft_inputs import soften
from perplc_ir.domains import Node, Position, Product, substitute, variants
from perplc_ir.fgg import FGG
from perplc_ir.plan import Given, Plan, Tensor
from perplc_runtime.support.errors import QueryError
from perplc_runtime.support.text import compose
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from perplc.engine.model import Model


def probes_of(model: Model, name: str) -> Probed:
    """A `QueryError` unless the program calls a global of this name."""
    if not isinstance(name, str):
        raise QueryError('marginals needs the name of a global first, as in marginals("gen", w=sentence)')
    return model.program.cached(("probes", compose(name)), lambda: _probed(model.program.compilation, compose(name)))


def marginals(model: Model, name: str, value: Any, inputs: dict[str, Any]) -> dict[Call, float]:
    probed, name = probes_of(model, name), compose(name)

    def is_probe(tensor: Tensor) -> bool:
        return isinstance(tensor.source, Given) and tensor.source.parameter in probed.probes

    def plan(grammar: FGG, optimize: bool) -> Plan:
        return differentiate(make_plan(grammar, optimize=optimize), is_probe)

    derivative = Derivative(f"marginals {name}", lambda program: soften(probed.grammar, program.soft), plan)
    runner, found = single_gradient(model, derivative, value, inputs)
    entries: list[tuple[str, tuple[Node, ...], float]] = []
    for number, adjoint in found.adjoints.items():
        require_finite(adjoint.mantissas, f"the calls of `{name}`")
        source = runner.plan.tensors[number].source
        assert isinstance(source, Given)
        entries += _entries(probed, source, adjoint)
    rows = {each.name: each.rows(inputs[each.name]) for each in runner.encode.inputs if each.name in inputs}
    return probed.marginals(entries, model.resolved.types, rows)


def _probed(compilation: Compilation, name: str) -> Probed:
    if not compilation.is_source:
        raise QueryError("this program is a factor graph grammar and has no globals; `counts` gives its marginals")

    def probe() -> Probed:
        order = order_with_spans(compilation.linear, name)
        mufree = compilation.mufree if order is None else lower.eliminate(compilation.linear, order)
        return add_probes(mufree, lower.to_fgg(mufree), name)

    return compilation.run("probe", None, probe)


def _entries(probed: Probed, source: Given, adjoint: Table) -> Iterator[tuple[str, tuple[Node, ...], float]]:
    """A block's axes are its variant's positions and then its symbols."""
    interface = probed.grammar.interface
    domains = next(each.domains for each in interface.parameters if each.name == source.parameter)
    pattern, leaves = variants(Product(domains), interface.datatypes)[source.variant]
    axes = sorted(range(len(leaves)), key=lambda leaf: not isinstance(leaves[leaf], Position))
    table = adjoint.sparse()
    assert table.coordinates is not None
    for place, count in zip(table.coordinates.tolist(), table.floats().tolist()):
        entry = substitute(pattern, dict(zip(axes, map(Node, place))))
        assert isinstance(entry, Node)
        yield source.parameter, tuple(field for field in entry.fields if isinstance(field, Node)), count
