"""Ask a compiled network about its variables. Evidence is bound as tables, so no query compiles anything new."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from perplc.kernel import Kernel
from perplc.loading import load_kernel
from perplc_runtime.errors import DataError, QueryError
from perplc_runtime.names import is_integer, quote, suggestion
from perplc_runtime.text import FilePath, compose, file_name, read_text

Evidence = Mapping[Any, Any] | FilePath | None
"""Each observed variable's state, or an `.evid` file. Names that are numbers or truth values may be given as such."""


class Explanation(NamedTuple):
    """A state for every variable, with the product of the tables there and its share of the evidence's weight."""

    states: dict[str, str]
    log_weight: float
    log_posterior: float


def load_network(path: FilePath) -> NetworkModel:
    """Load a `.bif` or `.uai` file, or a kernel that was built from one."""
    return NetworkModel(load_kernel(path))


def is_network(kernel: Kernel) -> bool:
    return (kernel.program.origin.notes or {}).get("format") == "network"


class NetworkModel:
    """`states` has each variable's states, and `kernel` a parameter for each table and each variable's evidence."""

    def __init__(self, kernel: Kernel) -> None:
        if not is_network(kernel):
            raise DataError(f"{kernel.program.origin.main} is not a network: expected a .bif or .uai file")
        self.kernel = kernel
        self.states = {name: tuple(states) for name, states in (kernel.program.origin.notes or {})["states"].items()}

    def marginals(self, evidence: Evidence = None) -> dict[str, dict[str, float]]:
        """Every variable's posterior, from one backward pass."""
        model = self.given(evidence)
        try:
            counts = model.counts()
        except QueryError:
            self._require_possible(model)
            raise
        shares = {name: counts[name].tolist() for name in self.states}
        return {
            name: {state: share / total for state, share in zip(states, shares[name])}
            for name, states in self.states.items()
            for total in [sum(shares[name])]
        }

    def query(self, variable: Any, evidence: Evidence = None) -> dict[str, float]:
        """One variable's posterior."""
        name = self.variable(variable)
        return self.marginals(evidence)[name]

    def log_evidence(self, evidence: Evidence = None) -> float:
        """The log of the total weight that agrees with the evidence: for a Bayesian network, of its probability."""
        return self.given(evidence)().log_weight()

    def most_probable(self, evidence: Evidence = None) -> Explanation:
        """The likeliest state of all the variables together."""
        model = self.given(evidence)
        total = self._require_possible(model)
        best = model.best()
        states = {name: states[int(np.argmax(best.counts[name]))] for name, states in self.states.items()}
        return Explanation(states, best.log_weight, min(best.log_weight - total, 0.0))

    def given(self, evidence: Evidence) -> Kernel:
        """The kernel with this evidence bound."""
        observed = self.observations(evidence)
        tables = {name: [float(each == state) for each in self.states[name]] for name, state in observed.items()}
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

    @staticmethod
    def _require_possible(model: Kernel) -> float:
        total = model().log_weight()
        if math.isinf(total):
            cause = "the total weight is infinite" if total > 0 else "the evidence has probability 0"
            raise QueryError(f"there is no posterior: {cause}")
        return total

    def __repr__(self) -> str:
        return f"<NetworkModel {self.kernel.program.origin.main}, {len(self.states):,} variables>"


def _name(given: Any) -> str:
    if not (isinstance(given, str | bool) or is_integer(given)):
        raise DataError(f"a variable or a state is given by its name, not {quote(given)}")
    return compose(str(given))
