"""Read pyAgrum's JSON for a Bayesian network or a Markov random field. In its tables the first variable is fastest."""

from __future__ import annotations

import itertools
import math
import re
from typing import Any

from perplc.formats.networks.builder import NetworkBuilder
from perplc.formats.networks.network import BYTES_PER_STATE, Network, Potential
from perplc.formats.networks.scanner import read_weights
from perplc.formats.places import Place
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.support.text import compose, parse_json
from perplc_runtime.values.names import quote


def read_jgum(text: str, file: str) -> Network:
    # Numbers stay text, to be checked as those of any other format are.
    content, builder = parse_json(text, file, parse_float=str, parse_int=str), NetworkBuilder()
    place = Place(file, text, 0, 0)
    kind = _member(content, "type", str, place)
    for node in _strings(content, "nodes", place):
        builder.add_variable(*_variable(node, place), place)
    if kind == "MRF":
        factors = _member(content, "factors", list, place)
        return Network(builder.states, tuple(_potential(factor, builder, place) for factor in factors), directed=False)
    if kind != "BN":
        raise place.fault(f"only the types `BN` and `MRF` can be read, and this is {quote(kind)}")
    parents, tables = _member(content, "parents", dict, place), _member(content, "cpt", dict, place)
    for child in tables:
        weights = read_weights(_strings(tables, child, place), place)
        builder.add_table(compose(child), _strings(parents, child, place)[::-1], weights, place)
    return builder.finished(place)


def _potential(factor: Any, builder: NetworkBuilder, place: Place) -> Potential:
    scope = _strings(factor, "vars", place)[::-1]
    shape = builder.shape(scope[-1], scope[:-1], place) if scope else []
    if (weights := read_weights(_strings(factor, "values", place), place)).size != math.prod(shape):
        raise place.fault(f"the factor over {scope[::-1]} needs {math.prod(shape):,} values, but has {weights.size:,}")
    return Potential(tuple(scope), weights.reshape(shape))


def _variable(node: str, place: Place) -> tuple[str, list[str]]:
    """`a{x|y}` lists labels, `a[3]` counts states, `a[2,5]` is a range, and `a[0,0.5,1]` has the ends of intervals."""
    if found := re.fullmatch(r"([^{]+)\{(.*)\}", node):
        return found[1], found[2].split("|")
    if found := re.fullmatch(r"([^\[]+)\[(?:(-?[0-9]{1,18}),)?(-?[0-9]{1,18})\]", node):
        states = range(int(found[2]), int(found[3]) + 1) if found[2] else range(int(found[3]))
        MEMORY.check(len(states) * BYTES_PER_STATE, f"the states of {quote(found[1])} need")
        return found[1], list(map(str, states))
    if found := re.fullmatch(r"([^\[]+?)\+?\[(.*,.*)\]", node):
        *others, last = [f"[{low};{high}[" for low, high in itertools.pairwise(found[2].split(","))]
        return found[1], [*others, last[:-1] + "]"]
    raise place.fault(f"the node {quote(node)} is not like `a{{x|y}}`, `a[3]` or `a[2,5]`")


def _member(content: Any, key: str, kind: type, place: Place) -> Any:
    if not isinstance(content, dict) or not isinstance(content.get(key), kind):
        raise place.fault(f'"{key}" is missing, or is not what pyAgrum writes there')
    return content[key]


def _strings(content: Any, key: str, place: Place) -> list[str]:
    if not all(isinstance(item, str) for item in _member(content, key, list, place)):
        raise place.fault(f'"{key}" must be a flat list of names or numbers')
    return list(map(compose, content[key]))
