"""Read the formats of the UAI inference competitions. Variables and states are named by their numbers.

In the standard order of a table's weights, the last variable of its scope varies fastest. Two writers depart from it:

- pgmpy reverses the whole scope of a `BAYES` table. Such a file is known by rows that sum to 1 only in that order.
- pyAgrum reverses the parents in a `BAYES` table, and writes `# name` after each scope. A `MARKOV` table has an order
  of its own, fastest first, which only a comment such as `# {2, 0, 1}` after the table's size records.
"""

from __future__ import annotations

import graphlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from perplc.formats.networks.builder import ROUNDING, farthest_sum
from perplc.formats.networks.network import BYTES_PER_STATE, CHOICE, Network, Potential
from perplc.formats.networks.scanner import Scanner, Syntax
from perplc.formats.places import Place
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.names import natural
from perplc_runtime.weights.table import Floats

SYNTAX = Syntax(r"[^\s#]+", r"(?:#|//|(?<!\S)[cC](?!\S)).*")
PYAGRUM_NAME = re.compile(r"   # [^|]+|\s*#\s*[^\s|()]+\s*").fullmatch
PYAGRUM_ORDER = re.compile(r"\s*#\s*\{([0-9,\s]*)\}\s*").fullmatch


class _Table(NamedTuple):
    """`weights` are as they come in the file. The two notes are what follows the scope and the size on their lines."""

    scope: list[int]
    shape: list[int]
    weights: Floats
    scope_note: str
    size_note: str
    place: Place


def read_uai(text: str, file: str, order: str | None = None) -> Network:
    """`order` is "standard", "pgmpy" or "pyagrum". With None it is detected, and any but the first gets a warning."""
    scanner = Scanner(text, file, SYNTAX)
    is_bayes = scanner.expect("MARKOV", "BAYES") == "BAYES"
    sizes = [_size(scanner) for _ in range(scanner.natural("the number of variables"))]
    MEMORY.check(sum(sizes) * BYTES_PER_STATE, f"the states of {file} need")
    scopes = [_scope(scanner, len(sizes)) for _ in range(scanner.natural("the number of tables"))]
    tables = []
    for scope, scope_note in scopes:
        shape = [sizes[variable] for variable in scope]
        if (count := scanner.natural("the size of a table")) != math.prod(shape):
            raise scanner.fault(f"a table over the variables {scope} has {math.prod(shape)} weights, not {count}")
        place, size_note = scanner.place, scanner.rest_of_line()
        tables.append(_Table(scope, shape, scanner.weights(count), scope_note, size_note, place))
    if scanner.peek():
        scanner.take("the end")
        raise scanner.fault("the file goes on after the last table")
    order = order or _detected_order(tables, is_bayes)
    potentials = tuple(Potential(tuple(map(str, each.scope)), _arranged(each, order, is_bayes)) for each in tables)
    if is_bayes:
        _warn_of_sums(tables, order)
    states = {str(variable): tuple(map(str, range(size))) for variable, size in enumerate(sizes)}
    return Network(states, potentials, directed=is_bayes and _is_directed([each.scope for each in tables], len(sizes)))


def _arranged(table: _Table, order: str, is_bayes: bool) -> Floats:
    """The weights with an axis for each variable of the scope."""
    axes = list(range(len(table.scope)))
    if order == "pgmpy" and is_bayes:
        axes.reverse()
    elif order == "pyagrum" and is_bayes:
        axes[:-1] = reversed(axes[:-1])
    elif order == "pyagrum":
        if (noted := _noted_order(table)) is None:
            raise table.place.fault("pyAgrum's order needs the comment that it writes here, such as `# {2, 0, 1}`")
        axes = [table.scope.index(variable) for variable in reversed(noted)]
    return table.weights.reshape([table.shape[axis] for axis in axes]).transpose(np.argsort(axes).tolist())


def _noted_order(table: _Table) -> list[int] | None:
    found = PYAGRUM_ORDER(table.size_note)
    noted = list(map(int, re.findall("[0-9]+", found[1]))) if found else None
    return noted if noted is not None and sorted(noted) == sorted(table.scope) else None


def _detected_order(tables: Sequence[_Table], is_bayes: bool) -> str:
    if is_bayes and all(PYAGRUM_NAME(each.scope_note) for each in tables):
        order, reason = "pyagrum", "each scope has a `# name` after it, as pyAgrum writes"
    elif not is_bayes and all(_noted_order(each) is not None for each in tables):
        order, reason = "pyagrum", "each table's size has its variables in a comment, as pyAgrum writes"
    elif is_bayes and _excess(tables, "pgmpy") < min(ROUNDING, (_excess(tables, "standard") - 1e-9) / 10):
        order, reason = "pgmpy", "the rows do not sum to 1 in the standard order, but do in the order that pgmpy writes"
    else:
        return "standard"
    for table in tables:
        if not np.array_equal(_arranged(table, order, is_bayes), _arranged(table, "standard", is_bayes)):
            table.place.warn(f"{reason}, so the tables are read in that order. {CHOICE} takes {order} or standard")
            break
    return order


def _excess(tables: Sequence[_Table], order: str) -> float:
    """How far from 1 the sum of any row is."""
    return max((abs(farthest_sum(_arranged(each, order, True)) - 1) for each in tables if each.scope), default=0.0)


def _warn_of_sums(tables: Sequence[_Table], order: str) -> None:
    for table in tables:
        if _excess([table], order) > ROUNDING:
            total = farthest_sum(_arranged(table, order, True))
            table.place.warn(
                f"a row of the table for variable {table.scope[-1]} sums to {total:.6g}, not 1, in the {order} order. "
                f"It is used as written; {CHOICE} takes standard, pgmpy or pyagrum"
            )
            return


def read_evidence(text: str, file: str, variable_states: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """An `.evid` file: a count, then pairs of numbers. An older form has the number of samples before that."""
    scanner = Scanner(text, file, SYNTAX)
    numbers = []
    while scanner.peek():
        numbers.append(natural(scanner.take("a number")))
    scanner.position = 0
    if _has_sample_count(numbers) and scanner.natural("the number of samples") != 1:
        raise scanner.fault("expected one sample: a count, then that many pairs of a variable and its state")
    variables, evidence = list(variable_states), dict[str, str]()
    count = scanner.natural("the number of observed variables") if numbers else 0
    for _ in range(count):
        variable = variables[scanner.natural("a variable", len(variables))]
        states = variable_states[variable]
        state = states[scanner.natural(f"a state of variable {variable}", len(states))]
        if evidence.setdefault(variable, state) != state:
            raise scanner.fault(f"variable {variable} is observed in two states")
    if scanner.peek():
        scanner.take("the rest")
        scanner.place.warn(f"the file's count of observations is {count}, so the rest of it is ignored")
    return evidence


def _has_sample_count(numbers: Sequence[int | None]) -> bool:
    """Whether the numbers are exactly some samples, and not exactly one count with its pairs."""
    if not numbers or not numbers[0] or len(numbers) == 1 + 2 * numbers[0]:
        return False
    position = 1
    for _ in range(numbers[0]):
        if position >= len(numbers) or (count := numbers[position]) is None:
            return False
        position += 1 + 2 * count
    return position == len(numbers)


def _size(scanner: Scanner) -> int:
    if not (size := scanner.natural("a variable's number of states")):
        raise scanner.fault("a variable needs at least one state")
    return size


def _scope(scanner: Scanner, variables: int) -> tuple[list[int], str]:
    count = scanner.natural("the number of a table's variables", 64)
    scope = [scanner.natural("a variable", variables) for _ in range(count)]
    if len(set(scope)) < count:
        raise scanner.fault("this table is over one variable twice")
    return scope, scanner.rest_of_line()


def _is_directed(scopes: list[list[int]], variables: int) -> bool:
    parents = {scope[-1]: scope[:-1] for scope in scopes if scope}
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError:
        return False
    return len(parents) == len(scopes) == variables
