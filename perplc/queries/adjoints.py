"""Run a derivative plan: seed it, mask it, add up its sweeps over some calls, and finish the static part.

What comes out is the derivative of the sum of the calls' log weights, for each source tensor that the plan wanted.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.engine.batch import Batch
from perplc.engine.program import CompiledProgram, PlanMaker
from perplc.engine.runner import Runner, check_backend
from perplc.rewrites import conditioning
from perplc_ir.cost import Monomial, degree
from perplc_ir.fgg import FGG
from perplc_ir.plan import MASK, SEED, Choice, Closure, Given, Numbering, Plan, Semiring, Solve, Term
from perplc_runtime import static
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import Accumulated, Accumulation, Encoded
from perplc_runtime.binding.choose import live_steps
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.results.outputs import Outputs
from perplc_runtime.results.result import ALL, read_value
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.support.errors import QueryError
from perplc_runtime.weights import wide
from perplc_runtime.weights.table import Floats, Table
from perplc_runtime.weights.wide import Wide

if TYPE_CHECKING:
    from perplc.engine.model import Model

TYPICAL_CALLS = 1000
INFINITE = "the total weight is infinite, so there is no posterior and no derivative"


class Derivative(NamedTuple):
    """A kind of derivative plan: `grammar` gives an FGG, and `plan` differentiates one with a finite result.

    `plan` is also told whether to optimize, and which parameters come with each row.
    """

    name: str
    grammar: Callable[[CompiledProgram], FGG]
    plan: Callable[[FGG, bool, frozenset[str]], Plan]

    def maker(self, program: CompiledProgram, has_value: bool) -> tuple[str, PlanMaker]:
        """The plan's name and how to make it. A result with no finite type is first summed over, or observed."""
        finite = conditioning.observed if has_value else conditioning.summed
        is_observed = conditioning.is_needed(program.plan().interface)

        def make(program: CompiledProgram) -> Plan:
            from perplc_ir.plan_check import verify

            def differentiate() -> Plan:
                grammar = self.grammar(program)
                return self.plan(finite(grammar) if is_observed else grammar, program.origin.optimize, program.per_row)

            return program.compilation.run("differentiate", verify, differentiate)

        return self.name + f" {finite.__name__}" * is_observed, make


def program_grammar(program: CompiledProgram) -> FGG:
    return program.compilation.fgg


class Sums(NamedTuple):
    """What the sweeps add up over some calls: each call's kept tensors, times its scale, over its weight.

    `inverse` is the sum of those factors. It scales the seeds of the outputs that are static.
    """

    kept: Mapping[int, Table]
    inverse: Wide

    def scaled(self, factor: float) -> Sums:
        scale = math.frexp(factor)
        return Sums({n: _scaled(table, scale) for n, table in self.kept.items()}, wide.multiply(self.inverse, scale))

    def plus(self, other: Sums) -> Sums:
        kept = {**self.kept, **other.kept}
        for number in self.kept.keys() & other.kept.keys():
            kept[number] = algebra.total(kept[number].shape, [self.kept[number], other.kept[number]], SUM)
        return Sums(kept, wide.add(self.inverse, other.inverse))


NOTHING = Sums({}, wide.ZERO)


class Gradient(NamedTuple):
    """`adjoints` is by source tensor, and leaves out those that are zero. A call of weight 0 adds nothing to them."""

    log_weights: Floats
    adjoints: dict[int, Table]


class Differentiator(Runner):
    """With `at_zeros`, the derivative is also right at the stored entries that weigh 0; expected counts need less."""

    def __init__(self, model: Model, derivative: Derivative, value: Any, at_zeros: bool) -> None:
        self.at_zeros, self.value = at_zeros, ALL if conditioning.is_needed(model.interface) else value
        super().__init__(model.program, model.resolved, *derivative.maker(model.program, value is not ALL))
        tables = self.bound.tables
        read = {operand.tensor for step in self.plan.steps for operand in step.operands} & tables.keys()
        if self.plan.choices and all(tables[number].coordinates is None for number in read):
            live = live_steps(replace(self.plan, choices=_shared_layouts(self.plan)), self.sizes, tables)
            self.bound = replace(self.bound, live=live)

    def static_tables(self, resolved: Resolved, semiring: Semiring) -> dict[int, Table]:
        plan, sizes = self.plan, self.sizes
        outputs = Outputs(plan, {}, resolved.types)
        self.place = None if self.value is ALL else read_value(self.value, outputs, outputs.place)
        sources = {
            n: t.source for n, t in enumerate(plan.tensors) if isinstance(t.source, Given) and t.stage != "input"
        }
        given = {}
        for number, source in sources.items():
            shape = static.shape_of(plan.tensors[number].sizes, sizes)
            if source.parameter == SEED and self.value is not ALL:
                if self.place is not None and self.place[0] == source.variant:
                    place = np.array([self.place[1]], np.int64).reshape(1, len(shape))
                    given[number] = Table(shape, np.ones(1), 0, place)
            elif source.parameter != MASK:
                given[number] = self.given_table(source, shape, resolved)
        tables = patterns = self.program.static_tables(plan, sizes, given)
        masks = {number: source.variant for number, source in sources.items() if source.parameter == MASK}
        if self.at_zeros and masks and not all(table.mantissas.all() for table in given.values()):
            stored = {n: Table(t.shape, np.ones(t.mantissas.shape), 0, t.coordinates) for n, t in given.items()}
            solves = tuple(group for group in plan.groups if not isinstance(group, Closure))
            patterns = static.evaluate(replace(plan, groups=solves), sizes, stored, "max")
        late = {number: algebra.pattern(patterns[about], SUM) for number, about in masks.items()}
        for group in plan.groups:
            if isinstance(group, Numbering) and group.table in late:
                late |= static.evaluate_group(group, sizes, late, SUM)
        return tables | late

    def given_table(self, source: Given, shape: tuple[int, ...], resolved: Resolved) -> Table:
        """A block of a parameter. Anything else is a probe, or the seed for all values, and is 1 everywhere."""
        if source.parameter in resolved.blocks:
            return resolved.blocks[source.parameter][source.variant]
        return Table(shape, np.broadcast_to(1.0, shape))

    def calls(self, batch: Batch, value: Any, extra: Mapping[str, Any] | None = None) -> Sequence[Encoded]:
        """The rows of a batch, all with this result value, and with any more columns that the plan reads."""
        observed = {conditioning.VALUE: [value] * len(batch)} if conditioning.VALUE in self.encode.names else {}
        return batch.calls(self.encode, {**observed, **(extra or {})})

    def sweep(
        self, calls: Sequence[Encoded], threads: int | None, backend: str, how: Accumulation | None = None
    ) -> tuple[Table, Sums]:
        """The calls' weights, and their sums. `how` needs no `place`."""
        how = (how or Accumulation())._replace(place=self.place)
        check_backend(backend)
        if not len(calls) or (self.value is not ALL and self.place is None):
            return Table((len(calls),), np.zeros(len(calls))), NOTHING
        found = self.accumulate(calls, threads, backend, how)
        kept = {number: algebra.settle(table, SUM) for number, table in found.sums.items()}
        inverse = _sum_of_inverses(found, how.scales) if self._finish_tables[1] else wide.ZERO
        return Table((len(calls),), found.mantissas, found.exponents), Sums(kept, inverse)

    def gradient_of(self, tables: dict[int, Table]) -> Gradient:
        """The gradient of one call, from what `run` gave for it. The adjoints of probes keep their positions."""
        weight = self.outputs.total(tables) if self.value is ALL else self.outputs.weight_at(tables, self.place)
        if weight[0] == math.inf:
            raise QueryError(INFINITE)
        if not weight[0]:
            return Gradient(np.array([-math.inf]), {})
        inverse = wide.divide(wide.ONE, weight)
        kept = {number: _scaled(tables[number], inverse) for number in tables.keys() & self.plan.kept}
        return Gradient(np.array([wide.to_log(weight)]), self.finish(Sums(kept, inverse)))

    def finish(self, sums: Sums) -> dict[int, Table]:
        """The adjoint of each source tensor but the row tables. One that is zero may be left out."""
        plan, (settled, seeds) = self.plan, self._finish_tables
        tables = {**settled, **sums.kept, **{number: _scaled(settled[number], sums.inverse) for number in seeds}}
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


def _shared_layouts(plan: Plan) -> tuple[Choice, ...]:
    """The choices, with the costs that depend on no length spread over a corpus. Laying a table out is one of those.

    Training leaves a zero for each word that the corpus lacks, and one call would then pay to list the other entries.
    """

    def shared(term: Monomial) -> Monomial:
        return term if degree((term,)) else term._replace(coefficient=term.coefficient / TYPICAL_CALLS)

    return tuple(Choice(tuple(map(shared, dense)), sparse) for dense, sparse in plan.choices)


def _sum_of_inverses(found: Accumulated, scales: Floats | None) -> Wide:
    counted = (found.mantissas > 0) & (found.mantissas < math.inf)
    mantissas, shifts = np.frexp(found.mantissas[counted])
    shares = SUM.settle((1.0 if scales is None else scales[counted]) / mantissas, -found.exponents[counted] - shifts)
    total = SUM.reduce(shares, (0,))
    return wide.multiply((1.0, int(total.exponents)), math.frexp(float(total.mantissas)))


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
    key = "" if conditioning.is_needed(model.interface) else repr(value)
    if (found := latest.get(key)) is None:
        found = Differentiator(model, derivative, value, at_zeros)
        latest.clear()
        latest[key] = found
    return found


def single_call(model: Model, inputs: dict[str, Any]) -> tuple[Batch, int | None, str]:
    """One call as a batch, and its `threads` and `backend`, which are keywords unless inputs have those names."""
    names = [each.name for each in model.interface.inputs]
    threads = None if "threads" in names else inputs.pop("threads", None)
    backend = model.backend if "backend" in names else inputs.pop("backend", model.backend)
    return Batch.single(model, inputs), threads, backend


def require_finite(derivatives: Floats, subject: str) -> None:
    if np.max(derivatives, initial=0.0) == math.inf:
        raise QueryError(
            f"the derivative by {subject} is infinite: the model is at a critical point, "
            "where the expected size of a derivation is infinite and any more weight would make the total diverge"
        )


def require_finite_weights(log_weights: Floats) -> None:
    for row in np.flatnonzero(log_weights == math.inf)[:1].tolist():
        raise BadRow(row, QueryError(INFINITE))


def require_derivation(model: Model, value: Any, log_weights: Iterable[float]) -> None:
    """One call's weight must not be 0."""
    if -math.inf in log_weights:
        subject = "this input" if model.inputs else "this program"
        raise QueryError(f"there is no derivation for {subject}{'' if value is ALL else ' and value'}: its weight is 0")
