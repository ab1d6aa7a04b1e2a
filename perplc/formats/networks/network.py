"""A discrete graphical model, and the FGG with one rule that multiplies its tables.

Each variable also gets a parameter of its own name, all ones until evidence is bound to it. So one plan serves every
query, and the expected counts of that parameter are the variable's marginal.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from perplc.formats.spelling import Namespace
from perplc_ir.domains import BOOL, BOOL_CONSTRUCTORS, UNIT, Constructor, Data, Node
from perplc_ir.fgg import FGG, Edge, Factor, Nonterminal, Rule
from perplc_ir.interface import Interface, Parameter
from perplc_runtime.weights.table import Floats

START = "network"
BYTES_PER_STATE = 200
CHOICE = "--table-order, or table_order= in Python,"
"""How messages name the option that says whose order a file's tables are in."""


class Potential(NamedTuple):
    """`weights` has an axis for each variable of `scope`. In a Bayesian network the child is last."""

    scope: tuple[str, ...]
    weights: Floats


@dataclass(frozen=True, slots=True)
class Network:
    """`states` has each variable's states. If `directed`, each is the child of one potential, with no cycle."""

    states: Mapping[str, tuple[str, ...]]
    potentials: tuple[Potential, ...]
    directed: bool


def to_fgg(network: Network) -> tuple[FGG, dict[str, Any]]:
    """The grammar, whose result `()` weighs the sum over all states, and what to bind to it."""
    type_names = Namespace({BOOL.name})
    domains = {variable: Data(type_names.fresh(variable)) for variable in network.states}
    datatypes = {domains[variable].name: tuple(map(Constructor, states)) for variable, states in network.states.items()}
    numbers = {variable: number for number, variable in enumerate(network.states)}
    tables = {variable: Potential((variable,), np.ones(len(states))) for variable, states in network.states.items()}
    tables |= zip(potential_names(network), network.potentials)
    parameters = [
        Parameter(name, tuple(map(domains.__getitem__, scope)) or (UNIT,)) for name, (scope, _) in tables.items()
    ]
    edges = [
        Edge(Factor(name), tuple(map(numbers.__getitem__, scope)) or (Node(0),)) for name, (scope, _) in tables.items()
    ]
    interface = Interface({BOOL.name: BOOL_CONSTRUCTORS, **datatypes}, (), tuple(parameters), (), UNIT, UNIT)
    rule = Rule(START, (Node(0),), tuple(domains.values()), tuple(edges))
    grammar = FGG(interface, {START: Nonterminal((UNIT,))}, (rule,), START)
    return grammar, {name: weights for name, (_, weights) in tables.items()}


def potential_names(network: Network) -> list[str]:
    names = Namespace(network.states)
    return [
        names.fresh(f"p_{scope[-1]}" if network.directed else f"f{number}")
        for number, (scope, _) in enumerate(network.potentials)
    ]
