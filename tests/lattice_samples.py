"""Random lattices of each topology, and what every query must give for one, from its paths and their lists alone."""

import functools
import math
from collections import Counter, defaultdict

import numpy as np
import pytest

import perplc

KINDS = ("path", "sausage", "acyclic", "empty arcs", "cyclic", "empty cycles", "loops", "empty loops")
CYCLE_WEIGHT = 1e-4
NEGLIGIBLE = 1e-9
"""Paths lighter than this are left out of a cyclic lattice's list."""
CLOSE = {"rel": 1e-6, "abs": 1e-7}


def random_lattice(random, elements, kind, states=4, cycle_weight=CYCLE_WEIGHT):
    """Its states have arbitrary names, its arcs are in any order, and some are on no path."""

    def arc(source, target, may_be_empty=False, scale=1.0):
        element = None if may_be_empty and random.random() < 0.5 else random.choice(elements)
        return source, target, element, scale * random.randint(10, 99) / 100

    def forward(may_be_empty):
        return arc(source := random.randrange(last), random.randint(source + 1, last), may_be_empty)

    last, final = states - 1, {states - 1: 0.5}
    arcs = [arc(state, state + 1) for state in range(last)]
    if kind == "sausage":
        arcs += [arc(state, state + 1) for state in random.choices(range(last), k=3)]
    elif kind != "path":
        arcs += [arc(0, last), forward(False), forward("empty" in kind), forward("empty" in kind)]
    if "empty" in kind:
        arcs.append((state := random.randrange(last), state + 1, None, 0.25))
        final[random.randrange(last)] = 0.75
    if kind in KINDS[4:]:
        source = random.randint(1, last)
        arcs.append(arc(source, source if "loops" in kind else random.randrange(source), "empty" in kind, cycle_weight))
    arcs += [arc(0, "dead end"), arc("unreachable", last)][: random.randrange(3)]
    random.shuffle(arcs)
    names = dict(zip(range(states), random.choice([range(states), "qbzmtuvw"[:states], range(9, 9 - states, -1)])))
    arcs = [(names.get(source, source), names.get(target, target), *rest) for source, target, *rest in arcs]
    return perplc.Lattice(arcs, names[0], {names[state]: weight for state, weight in final.items()})


def paths_of(lattice):
    """Each path's arcs, its list and its weight."""
    arcs, final, waiting = lattice.arcs, lattice.final, [(lattice.start, (), 1.0)]
    while waiting:
        state, taken, weight = waiting.pop()
        if state in final:
            yield taken, tuple(arcs[k][2] for k in taken if arcs[k][2] is not None), weight * final[state]
        for number, (source, target, _, own) in enumerate(arcs):
            if source == state and weight * own > NEGLIGIBLE:
                waiting.append((target, (*taken, number), weight * own))


class Enumeration:
    """For a program that mentions the input `name` exactly once in each run. `others` are its other inputs."""

    def __init__(self, model, name, lattice, backend="numpy", **others):
        self.model, self.name, self.lattice = model, name, lattice
        self.inputs = {name: lattice, **others, "backend": backend}
        self.ask = functools.cache(
            lambda query, words, *arguments: getattr(model, query)(
                *arguments, **{name: list(words)}, **others, backend="numpy"
            )
        )
        self.paths = [(*path, self.ask("__call__", path[1]).weight()) for path in paths_of(lattice)]
        self.paths = [(taken, words, own, own * weight) for taken, words, own, weight in self.paths if weight]
        self.total = math.fsum(path[-1] for path in self.paths)

    def check_weight(self):
        assert self.model(**self.inputs).weight() == pytest.approx(self.total, rel=1e-6, abs=NEGLIGIBLE * 100)

    def check_counts(self):
        expected = defaultdict(float, {self.name: np.zeros(len(self.lattice.arcs))})
        for taken, words, _, weight in self.paths:
            np.add.at(expected[self.name], list(taken), weight / self.total)
            for name, table in self.ask("counts", words).items():
                expected[name] += _numbers(table) * weight / self.total
        found = self.model.counts(**self.inputs)
        assert found.keys() == expected.keys()
        for name, table in found.items():
            assert _numbers(table) == pytest.approx(expected[name], **CLOSE), name
        weights = np.array([arc[3] for arc in self.lattice.arcs])
        assert self.model.grad(**self.inputs)[self.name] * weights == pytest.approx(expected[self.name], **CLOSE)

    def check_entropy(self):
        shares = [(weight / self.total, self.ask("entropy", words)) for _, words, _, weight in self.paths]
        expected = sum(share * (own - math.log(share)) for share, own in shares)
        assert self.model.entropy(**self.inputs) == pytest.approx(expected, rel=1e-5, abs=1e-6)

    def check_top(self, count=4):
        weights = [own * each.weight for _, words, own, _ in self.paths for each in self.ask("top", words, count)]
        found = self.model.top(count, **self.inputs)
        assert [each.weight for each in found] == pytest.approx(sorted(weights, reverse=True)[:count], rel=1e-9)
        assert self.model.best(**self.inputs).weight == pytest.approx(found[0].weight, rel=1e-9)
        for derivation in found:
            self.check_derivation(derivation, count)

    def check_derivation(self, derivation, count):
        """It must be one of the best of its own list, with the same calls and spans."""
        (taken,) = derivation.paths[self.name]
        words, own = next(path[1:3] for path in self.paths if path[0] == tuple(taken))
        assert derivation.inputs[self.name] == list(words)
        assert derivation.counts[self.name].tolist() == np.bincount(taken, None, len(self.lattice.arcs)).tolist()
        alike = [each for each in self.ask("top", words, 50) if math.isclose(each.weight * own, derivation.weight)]
        assert str(derivation) in map(str, alike) or len(alike) > count or not derivation.calls

    def check_samples(self, count=400):
        drawn = Counter(tuple(each.paths[self.name][0]) for each in self.model.sample(count, seed=0, **self.inputs))
        shares = {taken: weight / self.total for taken, _, _, weight in self.paths}
        assert drawn.keys() <= shares.keys()
        for taken, share in shares.items():
            assert abs(drawn[taken] - count * share) <= 5 * math.sqrt(count * share) + 2

    def check_marginals(self, name):
        """A span is from the state after one element to the state after another; to the last, if it has no end."""
        arcs, places = self.lattice.arcs, {state: place for place, state in enumerate(self.lattice.states)}
        expected, found = Counter(), Counter()
        for taken, words, _, weight in self.paths:
            states = [0, *(places[arcs[k][1]] for k in taken if arcs[k][2] is not None)]
            for call, count in self.ask("marginals", words, name).items():
                expected[call.label, states[call.span[0]]] += count * weight / self.total
        for call, count in self.model.marginals(name, **self.inputs).items():
            found[call.label, call.span[0]] += count
        assert {key: found[key] for key in found + expected} == pytest.approx(
            {key: expected[key] for key in found + expected}, **CLOSE
        )
        track = self.model.posterior(name, (f"{self.name}.start",), **self.inputs)
        starts = np.bincount([start for _, start in expected], [*expected.values()], len(places))
        assert track == pytest.approx(starts, **CLOSE)


def _numbers(table):
    return np.array(list(table.values())) if isinstance(table, dict) else table
