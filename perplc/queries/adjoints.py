"""Run a derivative plan: seed it, mask it, add up its sweeps over some calls, and finish the static part.

What comes out is the derivative of the sum of the calls' log weights, for each source tensor that the plan wanted.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.engine.program import PlanMaker, Program
from perplc.engine.runner import Runner
from perplc.rewrites import conditioning
from perplc_ir.fgg import FGG
from perplc_ir.plan import MASK, SEED, Given, Plan, Semiring, Solve, Term
from perplc_runtime import static
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.results.outputs import Outputs
from perplc_runtime.results.result import ALL, read_value
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.support.errors import QueryError
from perplc_runtime.weights import wide
from perplc_runtime.weights.table import Table
from perplc_runtime.weights.wide import Wide

if TYPE_CHECKING:
    from perplc.engine.model import Model

CALLS_AT_ONCE = 32


class Derivative(NamedTuple):
    """A kind of derivative plan: `grammar` gives an FGG, and `plan` differentiates one with a finite result."""

    name: str
    grammar: Callable[[Program], FGG]
    plan: Callable[[FGG, bool], Plan]

    def maker(self, program: Program, has_value: bool) -> tuple[str, PlanMaker]:
        """The plan's name and how to make it. A result of recursive type is first summed over, or observed."""
        finite = conditioning.observed if has_value else conditioning.summed
        is_recursive = bool(program.plan().interface.unfolded)

        def make(program: Program) -> Plan:
            from perplc_ir.plan_check import verify

            def differentiate() -> Plan:
                grammar = self.grammar(program)
                return self.plan(finite(grammar) if is_recursive else grammar, program.origin.optimize)

            return program.compilation.run("differentiate", verify, differentiate)

        return self.name + f" {finite.__name__}" * is_recursive, make


class Gradient(NamedTuple):
    """`adjoints` is by source tensor, and leaves out those that are zero. A call of weight 0 adds nothing to them."""

    weights: list[Wide]
    adjoints: dict[int, Table]


class Differentiator(Runner):
    """With `at_zeros`, the derivative is also right at the stored entries that weigh 0; expected counts need less."""

    def __init__(self, model: Model, derivative: Derivative, value: Any, at_zeros: bool) -> None:
        self.at_zeros, self.value = at_zeros, ALL if model.interface.unfolded else value
        super().__init__(model.program, model.resolved, *derivative.maker(model.program, value is not ALL))

    def static_tables(self, resolved: Resolved, semiring: Semiring) -> dict[int, Table]:
        plan, sizes = self.plan, resolved.types.sizes
        outputs = Outputs(plan, {}, resolved.types)
        self.place = None if self.value is ALL else read_value(self.value, outputs, outputs.place)
        sources = {n: t.source for n, t in enumerate(plan.tensors) if isinstance(t.source, Given)}
        given = {}
        for number, source in sources.items():
            shape = static.shape_of(plan.tensors[number].sizes, sizes)
            if source.parameter in resolved.blocks:
                given[number] = resolved.blocks[source.parameter][source.variant]
            elif source.parameter == SEED and self.value is not ALL:
                if self.place is not None and self.place[0] == source.variant:
                    given[number] = Table(
                        shape, np.ones(1), 0, np.array([self.place[1]], np.int64).reshape(1, len(shape))
                    )
            elif source.parameter != MASK:
                # A seed for all values, or a probe.
                given[number] = Table(shape, np.broadcast_to(1.0, shape))
        tables = patterns = self.program.static_tables(plan, sizes, given)
        masks = {number: source.variant for number, source in sources.items() if source.parameter == MASK}
        if self.at_zeros and masks and not all(table.mantissas.all() for table in given.values()):
            stored = {n: Table(t.shape, np.ones(t.mantissas.shape), 0, t.coordinates) for n, t in given.items()}
            solves = tuple(group for group in plan.groups if isinstance(group, Solve))
            patterns = static.evaluate(replace(plan, groups=solves), sizes, stored, "max")
        return tables | {number: algebra.pattern(patterns[about], SUM) for number, about in masks.items()}

    def gradient(
        self, calls: Sequence[Encoded], threads: int | None, backend: str, scales: Sequence[float] | None = None
    ) -> Gradient:
        """With `scales`, which are positive, each call's log weight counts that many times."""
        plan = self.plan
        weights: list[Wide] = []
        sums: dict[int, Table] = {}
        inverse = wide.ZERO
        for start in range(0, len(calls), CALLS_AT_ONCE):
            parts: dict[int, list[Table]] = {number: [table] for number, table in sums.items()}
            for tables in self.run(calls[start : start + CALLS_AT_ONCE], threads, backend):
                weight = self.outputs.total(tables) if self.value is ALL else self.outputs.weight_at(tables, self.place)
                weights.append(weight)
                if weight[0] == math.inf:
                    raise QueryError("the total weight is infinite, so there is no posterior and no derivative")
                if weight[0]:
                    scale = wide.ONE if scales is None else math.frexp(scales[len(weights) - 1])
                    inverse = wide.add(inverse, share := wide.divide(scale, weight))
                    for number in tables.keys() & plan.kept:
                        parts.setdefault(number, []).append(_scaled(tables[number], share))
            sums = {
                n: part[0] if len(part) == 1 else algebra.total(part[0].shape, part, SUM) for n, part in parts.items()
            }
        return Gradient(weights, self._finish(sums, inverse))

    def _finish(self, sums: dict[int, Table], inverse: Wide) -> dict[int, Table]:
        """`inverse` is the sum of the calls' inverse weights, which scales the seeds of outputs that are static."""
        plan, (settled, seeds) = self.plan, self._finish_tables
        tables = settled | sums | {number: _scaled(settled[number], inverse) for number in seeds}
        for group in plan.finish:
            unknown = set(group.tensors)
            terms = [t for t in group.terms if all(n in unknown or tables[n].mantissas.size for n, *_ in t.operands)]
            if len(terms) == 1 and _is_copy(terms[0]):
                tables[terms[0].head.tensor] = tables[terms[0].operands[0].tensor]
            elif terms:
                tables |= static.evaluate_group(Solve(group.tensors, tuple(terms)), self.bound.sizes, tables, SUM)
        return {t.adjoint_of: tables[n] for n, t in enumerate(plan.tensors) if t.adjoint_of is not None and n in tables}

    @functools.cached_property
    def _finish_tables(self) -> tuple[dict[int, Table], list[int]]:
        """What the last groups read, with zeros for what the sweeps give; and which of those tables are seeds."""
        tables, seeds = dict(self.bound.tables), []
        for number in {o.tensor for group in self.plan.finish for term in group.terms for o in term.operands}:
            tensor = self.plan.tensors[number]
            if isinstance(tensor.source, Given):
                tables[number] = algebra.settle(tables[number], SUM)
                seeds += [number] * (tensor.source.parameter == SEED)
                if not tables[number].count_nonzero():
                    tables[number] = algebra.zeros(tables[number].shape, SUM)
            elif tensor.stage == "input":
                tables[number] = algebra.zeros(static.shape_of(tensor.sizes, self.bound.sizes), SUM)
        return tables, seeds


def _is_copy(term: Term) -> bool:
    indices = tuple(name for name, _ in term.symbols)
    accesses = (term.head, *term.operands)
    return len(accesses) == 2 and term.weight == 1 and not term.tests and all(a.symbols == indices for a in accesses)


def _scaled(table: Table, factor: Wide) -> Table:
    # The exponents go first: a gradient is far from 1 only until it is divided by the weight.
    table = algebra.settle(table._replace(exponents=table.exponents + factor[1]), SUM)
    if factor == wide.ONE:
        return table
    scale = SUM.settle(np.array(factor[0]))
    return Table(table.shape, *SUM.multiply(algebra.weights(table), scale), table.coordinates)


def differentiator(model: Model, derivative: Derivative, value: Any, at_zeros: bool) -> Differentiator:
    """A model keeps one for all values, and one for the latest value that it was conditioned on."""
    latest: dict[str, Differentiator] = model.cached((derivative.name, at_zeros, value is ALL), dict)
    key = "" if model.interface.unfolded else repr(value)
    if (found := latest.get(key)) is None:
        found = Differentiator(model, derivative, value, at_zeros)
        latest.clear()
        latest[key] = found
    return found


def encode(runner: Differentiator, value: Any, inputs: Mapping[str, Any]) -> Encoded:
    is_observed = conditioning.VALUE in runner.encode.names
    return runner.encode({**inputs, conditioning.VALUE: value} if is_observed else inputs)


def single_gradient(
    model: Model, derivative: Derivative, value: Any, inputs: dict[str, Any], at_zeros: bool = False
) -> tuple[Differentiator, Gradient]:
    """The gradient for one call, whose `inputs` may also have `threads` and `backend`."""
    runner = differentiator(model, derivative, value, at_zeros)
    threads, backend = runner.take_options(inputs, model.backend)
    found = runner.gradient([encode(runner, value, inputs)], threads, backend)
    if not found.weights[0][0]:
        subject = "this input" if model.inputs else "this program"
        raise QueryError(f"there is no derivation for {subject}{'' if value is ALL else ' and value'}: its weight is 0")
    return runner, found
