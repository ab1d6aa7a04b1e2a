"""Ask a compiled network about its variables. Evidence is bound as tables, so no query compiles anything new."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from perplc.api.kernel import Kernel, model_of
from perplc.api.loading import load_kernel
from perplc.engine.model import Model
from perplc_ir.plan import Given
from perplc_runtime.results.result import ALL
from perplc_runtime.static import Evaluation, Evaluator, algebra
from perplc_runtime.static.arithmetic import SUM
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.support.text import FilePath, compose, file_name, read_text
from perplc_runtime.values.names import is_integer, quote, suggestion
from perplc_runtime.weights import arrays, wide
from perplc_runtime.weights.table import Floats, Table

Posterior = dict[str, float]

Evidence = Mapping[Any, Any] | FilePath | None
"""Each observed variable's state, or an `.evid` file. Names that are numbers or truth values may be given as such."""


class Explanation(NamedTuple):
    """A state for every variable, with the product of the tables there and its share of the evidence's weight."""

    states: dict[str, str]
    log_weight: float
    log_posterior: float


def load_network(path: FilePath, *, table_order: str | None = None) -> NetworkModel:
    """Load a network's file, or a kernel that was built from one. `table_order` is as for `load_kernel`."""
    return NetworkModel(load_kernel(path, table_order=table_order))


def is_network(model: Model) -> bool:
    return (model.program.origin.notes or {}).get("format") == "network"


class NetworkModel:
    """`states` has each variable's states, and `kernel` a parameter for each table and each variable's evidence."""

    def __init__(self, kernel: Kernel) -> None:
        self._model = model = model_of(kernel)
        if not is_network(model):
            raise DataError(
                f"{model.program.origin.main} is not a network: expected a file such as .bif, .xml, .net or .uai"
            )
        self.kernel = kernel
        self.states = {name: tuple(states) for name, states in (model.program.origin.notes or {})["states"].items()}

    def marginals(self, evidence: Evidence = None, variables: Iterable[Any] | None = None) -> dict[str, Posterior]:
        """The posterior of each of these variables, or of all, from one backward pass."""
        names = list(self.states if variables is None else map(self.variable, variables))
        observed = self.observations(evidence)
        counts = self._quick_counts(names, observed) or self._counts(names, observed)
        return {
            name: {state: share / total for state, share in zip(self.states[name], shares)}
            for name, shares, total in zip(names, counts, map(sum, counts))
        }

    def query(self, variable: Any, evidence: Evidence = None) -> Posterior:
        """One variable's posterior."""
        [posterior] = self.marginals(evidence, [variable]).values()
        return posterior

    def log_evidence(self, evidence: Evidence = None) -> float:
        """The log of the total weight that agrees with the evidence: for a Bayesian network, of its probability."""
        return self.given(evidence)().log_weight()

    def most_probable(self, evidence: Evidence = None) -> Explanation:
        """The likeliest state of all the variables together."""
        from perplc.queries.assignment import heaviest_entries

        model = self.given(evidence)
        total = self._require_possible(model)
        runner = model_of(model).runner(semiring="max")
        with runner.program.blaming_its_file():
            entries = heaviest_entries(runner.bound)
        # A variable with one state has no axis.
        states = {name: states[0] for name, states in self.states.items()}
        for number, entry in entries.items():
            if isinstance(source := runner.plan.tensors[number].source, Given) and source.parameter in states and entry:
                states[source.parameter] = self.states[source.parameter][entry[0]]
        log_weight = wide.to_log(runner.outputs.total({}))
        return Explanation(states, log_weight, min(log_weight - total, 0.0))

    def given(self, evidence: Evidence) -> Kernel:
        """The kernel with this evidence bound."""
        observed = self.observations(evidence)
        tables = {name: self._indicator(name, state) for name, state in observed.items()}
        return self.kernel.bind(**tables) if tables else self.kernel

    def observations(self, evidence: Evidence) -> dict[str, str]:
        """The evidence, checked and by name."""
        if isinstance(evidence, str | os.PathLike):
            from perplc.formats.networks.uai import read_evidence

            return read_evidence(read_text(evidence), file_name(evidence), self.states)
        if not isinstance(evidence, Mapping | None):
            raise DataError(f"evidence maps variables to their states, but this is {quote(evidence)}")
        observed = {self.variable(variable): _name(state) for variable, state in (evidence or {}).items()}
        for name, state in observed.items():
            if state not in self.states[name]:
                raise DataError(f"{quote(state)} is not a state of {quote(name)}{suggestion(state, self.states[name])}")
        return observed

    def variable(self, variable: Any) -> str:
        if (name := _name(variable)) not in self.states:
            raise DataError(f"the network has no variable {quote(name)}{suggestion(name, list(self.states))}")
        return name

    def _indicator(self, name: str, state: str) -> Floats:
        return np.array([float(each == state) for each in self.states[name]])

    def _counts(self, names: list[str], observed: dict[str, str]) -> list[list[float]]:
        model = self.given(observed)
        try:
            counts = model.counts()
        except QueryError:
            self._require_possible(model)
            raise
        return [_as_list(counts[name], self.states[name]) for name in names]

    def _quick_counts(self, names: list[str], observed: dict[str, str]) -> list[list[float]] | None:
        """Proportional to `_counts`, from the same plan, redoing only the part that the evidence changes."""
        evaluation, tensors = self._model.cached("network", lambda: _gradient_evaluation(self._model))
        try:
            changed = {tensors[name][0]: self._indicator(name, state) for name, state in observed.items()}
            wanted = tuple([number for name in names for number in tensors[name]])
        except KeyError:  # A variable with one state has no axis, and so no key.
            return None
        tables = iter(evaluation.varied(changed, wanted))
        with np.errstate(all="raise"):
            counts = [_shares(weights, derivatives) for weights, derivatives in zip(tables, tables)]
        return counts if all(0 < sum(shares) < math.inf for shares in counts) else None

    @staticmethod
    def _require_possible(model: Kernel) -> float:
        total = model().log_weight()
        if math.isinf(total):
            cause = "the total weight is infinite" if total > 0 else "the evidence has probability 0"
            raise QueryError(f"there is no posterior: {cause}")
        return total

    def __repr__(self) -> str:
        return f"<NetworkModel {self._model.program.origin.main}, {len(self.states):,} variables>"


def _gradient_evaluation(model: Model) -> tuple[Evaluation, dict[str, tuple[int, int]]]:
    """The derivative with no evidence; and for each parameter with one axis, the tensors of its table and adjoint."""
    from perplc.queries.adjoints import differentiator
    from perplc.queries.gradients import BY_PARAMETERS

    bound = differentiator(model, BY_PARAMETERS, ALL, at_zeros=False).bound
    tensors = {
        table.source.parameter: (tensor.adjoint_of, number)
        for number, tensor in enumerate(bound.plan.tensors)
        if tensor.adjoint_of is not None
        for table in [bound.plan.tensors[tensor.adjoint_of]]
        if isinstance(table.source, Given) and len(table.sizes) == 1
    }
    # With no input there is no sweep, so the groups that finish a derivative are as static as the rest.
    static = tuple(replace(tensor, stage="bind") for tensor in bound.plan.tensors)
    plan = replace(bound.plan, tensors=static, groups=(*bound.plan.groups, *bound.plan.finish))
    given = {n: table for n, table in bound.tables.items() if isinstance(plan.tensors[n].source, Given)}
    return Evaluator(plan).evaluate(bound.sizes, given), tensors


def _shares(weights: Table, derivatives: Table) -> list[float]:
    """Proportional to the product of two vectors. Floating-point errors must be set to raise."""
    try:
        if isinstance(weights.exponents, int) and isinstance(derivatives.exponents, int):
            return cast("list[float]", (weights.mantissas * derivatives.mantissas).tolist())
    except FloatingPointError:
        pass
    left, right = (algebra.weights(algebra.settle(table, SUM)) for table in (weights, derivatives))
    return cast("list[float]", arrays.align(*arrays.normalize(*SUM.multiply(left, right)))[0].tolist())


def _as_list(table: Any, states: Sequence[str]) -> list[float]:
    """A variable's own parameter is an array, unless it has been bound to a state or a mapping."""
    return [table.get(state, 0) for state in states] if isinstance(table, dict) else table.tolist()


def _name(given: Any) -> str:
    if not (isinstance(given, str | bool | np.bool_) or is_integer(given)):
        raise DataError(f"a variable or a state is given by its name, not {quote(given)}")
    return compose(str(given))
