"""What one derivation chose for its inputs: a path through each lattice, and an element for each row of `Scores`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.queries.calls.trees import Column
from perplc.queries.walk import entries
from perplc.queries.walk.answers import Answers
from perplc_ir.domains import domain_values
from perplc_ir.interface import ELEMENT_ARC, WEIGHTS

if TYPE_CHECKING:
    from perplc.engine.lattices.reader import Spelled


class Chosen(NamedTuple):
    """`lists` has a list for each mention, in which an element that `at` never chose is None.

    `paths` has the numbers of the arcs that spell each, in a lattice.
    """

    lists: list[list[Any]]
    paths: list[list[int]]


def chosen_in_lattice(answers: Answers, number: int, name: str) -> Chosen:
    lattice: Spelled = answers.inputs(int(answers.found.owners[number]))[name].lattice
    arcs, elements = lattice.arcs, [*lattice.elements, None]
    used = _uses(answers, number, name + WEIGHTS)[:, 0]
    taken: list[Column]
    if answers.model.program.lattices[name].shape == "path":
        taken = [np.arange(len(arcs.kinds))] * np.count_nonzero(used == len(arcs.kinds) - 1)
    else:
        reading, place = answers.reading(number)
        taken = reading.paths(place, name)
    lists = [arcs.labels[path[arcs.kinds[path] == ELEMENT_ARC]] for path in taken]
    if not taken and len(used):
        used = used[arcs.kinds[used] == ELEMENT_ARC]
        by_position = _by_position(arcs.sources[used], used, len(arcs.states) - 1)
        taken, lists = [by_position[by_position >= 0]], [np.append(arcs.labels, -1)[by_position]]
    numbers = [own[own >= 0].tolist() for own in map(arcs.numbers.__getitem__, taken)]
    return Chosen([[*map(elements.__getitem__, labels.tolist())] for labels in lists], numbers)


def chosen_in_scores(answers: Answers, number: int, name: str) -> Chosen:
    """If several mentions chose an element for one row, the list has the first that the derivation gives."""
    resolved, (rows, indices) = answers.model.resolved, _uses(answers, number, name).T
    place = [each.name for each in resolved.interface.inputs].index(name)
    length = int(answers.lengths[answers.found.owners[number], place])
    if length and not len(rows):
        return Chosen([], [])
    types, domain, wanted = resolved.types, resolved.parameter(name).domains[-1], set(indices.tolist())
    if names := types.names(domain):
        values = {index: names.value(index) for index in wanted}
    else:
        nodes = zip(range(max(wanted, default=0) + 1), domain_values(domain, types.datatypes, types.sizes))
        values = {index: types.from_node(node, domain) for index, node in nodes if index in wanted}
    return Chosen([[*map(values.get, _by_position(rows, indices, length).tolist())]], [])


def _uses(answers: Answers, number: int, table: str) -> Column:
    return entries.indexed_uses(answers.searches.layout, answers.model, answers.trace(number), ())[table]


def _by_position(positions: Column, choices: Column, length: int) -> Column:
    """The first choice at each position, or -1."""
    found, (positions, firsts) = np.full(length, -1), np.unique(positions, return_index=True)
    found[positions] = choices[firsts]
    return found
