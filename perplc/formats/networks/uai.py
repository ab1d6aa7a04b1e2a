"""Read the formats of the UAI inference competitions. Variables and states are named by their numbers."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Mapping, Sequence

from perplc.formats.networks.network import Network, Potential
from perplc.formats.networks.scanner import Scanner
from perplc_runtime.support.limits import MEMORY

TOKEN = r"#.*|([^\s#]+)"
BYTES_PER_STATE = 200


def read_uai(text: str, file: str) -> Network:
    scanner = Scanner(text, file, TOKEN)
    kind = scanner.expect("MARKOV", "BAYES")
    sizes = [_size(scanner) for _ in range(scanner.natural("the number of variables"))]
    MEMORY.check(sum(sizes) * BYTES_PER_STATE, f"the states of {file} need")
    scopes = [_scope(scanner, len(sizes)) for _ in range(scanner.natural("the number of tables"))]
    potentials = []
    for scope in scopes:
        shape = [sizes[variable] for variable in scope]
        if (count := scanner.natural("the size of a table")) != math.prod(shape):
            raise scanner.fault(f"a table over the variables {scope} has {math.prod(shape)} weights, not {count}")
        potentials.append(Potential(tuple(map(str, scope)), scanner.weights(count).reshape(shape)))
    _expect_end(scanner, "the last table")
    states = {str(variable): tuple(map(str, range(size))) for variable, size in enumerate(sizes)}
    return Network(states, tuple(potentials), directed=kind == "BAYES" and _is_directed(scopes, len(sizes)))


def read_evidence(text: str, file: str, variable_states: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """An `.evid` file: a count, then pairs of numbers. An older form has the number of samples, 1, before that."""
    scanner = Scanner(text, file, TOKEN)
    variables, evidence = list(variable_states), dict[str, str]()
    if scanner.peek() and len(scanner.tokens) % 2 == 0 and scanner.natural("the number of samples") != 1:
        raise scanner.fault("expected one sample: a count, then that many pairs of a variable and its state")
    for _ in range(scanner.natural("the number of observed variables") if scanner.peek() else 0):
        variable = variables[scanner.natural("a variable", len(variables))]
        states = variable_states[variable]
        state = states[scanner.natural(f"a state of variable {variable}", len(states))]
        if evidence.setdefault(variable, state) != state:
            raise scanner.fault(f"variable {variable} is observed in two states")
    _expect_end(scanner, "the last observation")
    return evidence


def _size(scanner: Scanner) -> int:
    if not (size := scanner.natural("a variable's number of states")):
        raise scanner.fault("a variable needs at least one state")
    return size


def _scope(scanner: Scanner, variables: int) -> list[int]:
    count = scanner.natural("the number of a table's variables", 64)
    scope = [scanner.natural("a variable", variables) for _ in range(count)]
    if len(set(scope)) < count:
        raise scanner.fault("this table is over one variable twice")
    return scope


def _expect_end(scanner: Scanner, last: str) -> None:
    if scanner.peek():
        raise scanner.fault(f"the file goes on after {last}", scanner.position + 1)


def _is_directed(scopes: list[list[int]], variables: int) -> bool:
    parents = {scope[-1]: scope[:-1] for scope in scopes if scope}
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError:
        return False
    return len(parents) == len(scopes) == variables
