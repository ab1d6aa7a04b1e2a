"""Read a Bayesian network in BIF, the Bayesian Interchange Format. Tables are kept as written, never renormalized."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterator

import numpy as np

from perplc.formats.networks.network import Network, Potential
from perplc.formats.networks.scanner import Scanner
from perplc.support.wording import counted
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.names import quote, suggestion
from perplc_runtime.weights.table import Floats, check_axes

SKIPPED = r"""//.*|/\*[\s\S]*?\*/|property\s(?>(?:"[^"]*"|[^;"{}]+)*);"""
TOKEN = SKIPPED + r"""|("[^"\n]*"|[{}()\[\];|]|(?:[^\s{}()\[\];|,"/]|/(?![/*]))+|[^\s,])"""
"""Commas are optional everywhere, so they are skipped like spaces, as are properties."""

PUNCTUATION = frozenset('{}()[];|"')


def read_bif(text: str, file: str) -> Network:
    scanner = Scanner(text, file, TOKEN)
    states: dict[str, tuple[str, ...]] = {}
    declared: dict[str, int] = {}
    blocks: list[int] = []
    while scanner.peek() or not states:
        keyword = scanner.expect("network", "variable", "probability")
        if keyword == "variable":
            name = _name(scanner, "a variable's name")
            if declared.setdefault(name, scanner.position) != scanner.position:
                raise scanner.fault(f"the variable {quote(name)} is declared twice")
            states[name] = _states(scanner)
        else:
            # A table may come before the variables that it is over.
            blocks += [scanner.position] * (keyword == "probability")
            while scanner.take("`}`") != "}":
                pass
    potentials: dict[str, Potential] = {}
    for scanner.position in blocks:
        scope = _scope(scanner, states)
        if scope[-1] in potentials:
            raise scanner.fault(f"{quote(scope[-1])} has a second table")
        potentials[scope[-1]] = Potential(scope, _table(scanner, scope, states))
    for name in states:
        if name not in potentials:
            raise scanner.fault(f"the variable {quote(name)} has no `probability` table", declared[name])
    try:
        graphlib.TopologicalSorter({child: scope[:-1] for child, (scope, _) in potentials.items()}).prepare()
    except graphlib.CycleError as cycle:
        names = cycle.args[1]
        raise scanner.fault(f"the network has a cycle: {' -> '.join(names)}", declared[names[0]]) from None
    return Network(states, tuple(potentials.values()), directed=True)


def _name(scanner: Scanner, wanted: str) -> str:
    if (token := scanner.take(wanted)) in PUNCTUATION:
        raise scanner.fault(f"expected {wanted}, but found {quote(token)}")
    return token[1:-1] if token[0] == '"' else token


def _names(scanner: Scanner, wanted: str, closer: str) -> Iterator[str]:
    while scanner.peek() != closer:
        yield _name(scanner, f"{wanted} or `{closer}`")
    scanner.position += 1


def _states(scanner: Scanner) -> tuple[str, ...]:
    for token in ("{", "type", "discrete", "["):
        scanner.expect(token)
    count = scanner.natural("the number of states")
    scanner.expect("]")
    scanner.expect("{")
    states: dict[str, None] = {}
    for state in _names(scanner, "a state", "}"):
        if state in states:
            raise scanner.fault(f"the state {quote(state)} is listed twice")
        states[state] = None
    if len(states) != count or not count:
        raise scanner.fault(f"the variable has {counted(count, 'state')}, and lists {len(states)}")
    if scanner.expect(";", "}") == ";":
        scanner.expect("}")
    return tuple(states)


def _scope(scanner: Scanner, states: dict[str, tuple[str, ...]]) -> tuple[str, ...]:
    """The parents, then the child."""
    scanner.expect("(")
    scope: list[str] = []
    while not scope or scanner.peek() != ")":
        name = _name(scanner, "a variable")
        if name not in states:
            raise scanner.fault(f"there is no variable {quote(name)}{suggestion(name, list(states))}")
        if name in scope:
            raise scanner.fault(f"the table is over {quote(name)} twice")
        scope.append(name)
        scanner.position += len(scope) == 1 and scanner.peek() == "|"
    scanner.expect(")")
    return (*scope[1:], scope[0])


def _table(scanner: Scanner, scope: tuple[str, ...], states: dict[str, tuple[str, ...]]) -> Floats:
    *parents, child = scope
    shape = [len(states[name]) for name in scope]
    MEMORY.check(8 * math.prod(shape), f"the table for {quote(child)} needs")
    check_axes(len(shape), f"the table for {quote(child)}")
    scanner.expect("{")
    table, given, default = np.zeros(shape), np.zeros(shape[:-1], bool), None
    while (keyword := scanner.expect("(", "table", "default", "}")) != "}":
        if keyword == "default":
            default = _weights(scanner, shape[-1])
            continue
        row = _row(scanner, parents, states) if keyword == "(" else ()
        if given[row].any():
            raise scanner.fault(f"a duplicate row in the table for {quote(child)}. Keep one of them")
        given[row] = True
        if row:
            table[row] = _weights(scanner, shape[-1])
        else:
            # In a whole table the child varies slowest.
            table[...] = np.moveaxis(_weights(scanner, table.size).reshape(shape[-1], *shape[:-1]), 0, -1)
    if not given.all():
        if default is None:
            missing = ", ".join(states[name][index] for name, index in zip(parents, np.argwhere(~given)[0]))
            raise scanner.fault(f"the table for {quote(child)} has no row for ({missing})")
        table[~given] = default
    return table


def _row(scanner: Scanner, parents: list[str], states: dict[str, tuple[str, ...]]) -> tuple[int, ...]:
    row = []
    for parent in parents:
        state = _name(scanner, f"a state of {parent}")
        if state not in states[parent]:
            raise scanner.fault(f"{quote(state)} is not a state of {parent}{suggestion(state, states[parent])}")
        row.append(states[parent].index(state))
    scanner.expect(")")
    return tuple(row)


def _weights(scanner: Scanner, count: int) -> Floats:
    weights = scanner.weights(count)
    if scanner.take("`;`") != ";":
        raise scanner.fault(f"expected `;` after {counted(count, 'weight')}")
    return weights
