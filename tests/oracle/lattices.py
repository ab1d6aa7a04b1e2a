"""Check a lattice in place of a list input, against the same program with a global that walks the lattice."""

import functools
import math
import re
from dataclasses import replace
from random import Random

import numpy as np

import perplc
from lattice_samples import KINDS, paths_of, random_lattice
from oracle.compare import Fault, Refused, agree, arguments, attempt, build
from oracle.universe import all_values, to_python


def lattices(case, model, expected, backend):
    found = re.search(r"extern (\w+) : \(?List (Word|Two|Three|Bool|One)\)?;", case.source)
    if not found or re.search(rf"\b(len|at) {found[1]}\b", case.source):
        return
    name, letters, chooser = found[1], all_values((found[2],), case.names), Random(case.source)
    if not letters:
        return
    kind = chooser.choice(KINDS)
    lattice = random_lattice(chooser, [*map(to_python, letters)], kind, states=3, cycle_weight=0.05)
    twin = _twin(case, found, lattice, {to_python(letter): letter for letter in letters}, kind in KINDS[:4])
    others = {other: value for other, value in arguments(case.calls[:3][-1]).items() if other != name}
    given, way = others | {name: lattice, "backend": backend}, f"query lattice on {backend}"

    def require(what, ours, theirs):
        if not np.allclose(ours, theirs, rtol=1e-6, atol=1e-8):
            raise Fault(f"{way}: {what} disagrees", f"{name} = {lattice.arcs}, {lattice.final}: {ours}, not {theirs}")

    try:
        with attempt(way):
            weights = dict(model(**given).items())
        with attempt("the twin of a lattice"):
            walked = dict((walker := build(twin))(**others).items())
    except Refused:
        return
    if not agree(weights, walked):
        raise Fault(f"{way} disagrees", f"{name} = {lattice.arcs}, {lattice.final}: {weights}, but walked {walked}")
    yield f"lattices ({kind}) on {backend}"
    if not 0 < sum(weights.values()) < math.inf:
        return
    with attempt(way):
        try:
            counts, entropy, best = walker.counts(**others), walker.entropy(**others), walker.best(**others)
        except perplc.QueryError:
            return
        arcs = [sum(counts.get(f"arc{k}", {}).values()) for k in range(len(lattice.arcs))]
        if max(arcs) < 1000:
            require("a count", model.counts(**given)[name], arcs)
            require("the entropy", model.entropy(**given), entropy)
        require("the best weight", (ours := model.best(**given)).log_weight, best.log_weight)
        for derivation in (ours, *model.sample(2, **given, seed=0)):
            taken = [number for path in derivation.paths[name] for number in path]
            require("a path", np.bincount(np.array(taken, int), None, len(arcs)), derivation.counts[name])
            require("its states", all(_is_path(lattice, path) for path in derivation.paths[name]), True)
            str(derivation)
    yield f"queries of lattices on {backend}"


def _is_path(lattice, numbers):
    arcs = [lattice.arcs[number] for number in numbers]
    reached = [lattice.start, *(arc[1] for arc in arcs)]
    return [arc[0] for arc in arcs] == reached[:-1] and reached[-1] in lattice.final


def _twin(case, declaration, lattice, letters, is_finite):
    """A finite lattice lists its paths, since a global for each state leaves more programs with no order."""
    name, arcs, states = declaration[1], lattice.arcs, {state: k for k, state in enumerate(lattice.states)}

    def either(branches):
        return f"amb {' '.join(f'({branch})' for branch in branches)}" if len(branches) > 1 else branches[0]

    def step(k, rest):
        """An arc is a table with one entry, from which its element is drawn."""
        return f"let _ = arc{k} in {rest}" if arcs[k][2] is None else f"arc{k} :: ({rest})"

    def path(taken):
        end = f"factor {lattice.final[arcs[taken[-1]][1] if taken else lattice.start]} in []"
        return functools.reduce(lambda rest, k: step(k, rest), reversed(taken), end)

    def leaving(state):
        ends = [f"factor {lattice.final[state]} in []"] if state in lattice.final else []
        own = (k for k, arc in enumerate(arcs) if arc[0] == state and arc[1] in states)
        return ends + [step(k, f"state{states[arcs[k][1]]}") for k in own]

    text = "".join(f"extern arc{k} : {declaration[2]}; " for k in range(len(arcs)))
    if is_finite:
        text += f"define {name} : List {declaration[2]} = {either([path(each[0]) for each in paths_of(lattice)])};"
    else:
        text += "".join(f"define state{k} = {either(leaving(state))}; " for state, k in states.items())
        text += f"define {name} : List {declaration[2]} = state0;"
    any_letter = next(iter(letters.values()))
    tables = {f"arc{k}": {(letters.get(arc[2], any_letter),): arc[3]} for k, arc in enumerate(arcs)}
    return replace(case, source=case.source.replace(declaration[0], text), tables=case.tables | tables)
