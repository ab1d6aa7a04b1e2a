"""Read a Bayesian network in Hugin's NET language: discrete chance nodes, with their tables written out."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from perplc.formats.networks import names
from perplc.formats.networks.builder import NetworkBuilder
from perplc.formats.networks.network import Network
from perplc.formats.networks.scanner import Scanner, Syntax, read_weights
from perplc.formats.places import Place
from perplc_runtime.values.names import quote

STRING = r'(?<!\\)"(?>(?:[^"\\]|\\[\s\S])*)"'
SYNTAX = Syntax(rf"{STRING}|\w+|\S", r"%.*", quoted=STRING)
UNSUPPORTED = ("continuous", "decision", "utility", "function", "instance", "temporal")

Attributes = dict[str, tuple[str, Place]]


def read_hugin(text: str, file: str) -> Network:
    scanner, builder = Scanner(text, file, SYNTAX), NetworkBuilder()
    potentials = []
    for keyword in _declarations(scanner):
        heading, place = scanner.until(r"\{", "`{`"), scanner.place
        attributes = _attributes(scanner)
        if keyword == "node":
            builder.add_variable(names.unquoted(heading), _states(attributes), place)
        elif keyword == "potential":
            potentials.append((heading, attributes, place))
    for heading, attributes, place in potentials:
        _add_potential(builder, heading, attributes, place)
    return builder.finished(Place(file, text, 0, 0))


def _declarations(scanner: Scanner) -> Iterator[str]:
    """Move past each keyword in turn. The network may be wrapped in one class, whose own attributes are skipped."""
    if is_class := scanner.peek() == "class":
        scanner.until(r"\{", "`{`")
    while scanner.peek() != ("}" if is_class else ""):
        if scanner.peek() == "discrete":
            scanner.take("a node")
        if scanner.peek() in UNSUPPORTED:
            kind = scanner.take("a node")
            raise scanner.fault(f"only discrete chance nodes can be read, and this is {quote(kind)}")
        if is_class and scanner.peek() not in ("node", "potential"):
            scanner.until(";", "`}`")
        else:
            yield scanner.expect("net", "node", "potential")
    if is_class and scanner.take("`}`") and scanner.peek():
        scanner.take("the end")
        raise scanner.fault("the file goes on after its first class; save the network as one flat domain")


def _attributes(scanner: Scanner) -> Attributes:
    attributes = {}
    while (name := scanner.take("an attribute or `}`")) != "}":
        if name == ";":
            continue
        scanner.expect("=")
        # pyAgrum does not quote states, and names an interval `[0;1[`.
        end = r"(?<=\))\s*;" if name == "states" else r";|(?=\})"
        attributes[name] = scanner.until(end, "`;`"), scanner.place
    return attributes


def _items(attributes: Attributes, name: str) -> list[str]:
    text = attributes[name][0].removeprefix("(").removesuffix(")") if name in attributes else ""
    return [
        re.sub(r'\\(["\\])', r"\1", item[1:-1]) if item[0] == '"' else item
        for item in re.findall(rf"{STRING}|[^\s,]\S*", text)
    ]


def _states(attributes: Attributes) -> list[str]:
    """Hugin leaves the labels of numbered, interval and Boolean nodes empty."""
    labels, values = _items(attributes, "states"), _items(attributes, "state_values")
    if len(values) == len(labels) + 1:
        values = [f"{low} - {high}" for low, high in itertools.pairwise(values)]
    elif _items(attributes, "subtype") == ["boolean"]:
        values = ["false", "true"]
    if len(values) != len(labels):
        values = list(map(str, range(len(labels))))
    return [label or value for label, value in zip(labels, values)]


def _add_potential(builder: NetworkBuilder, heading: str, attributes: Attributes, place: Place) -> None:
    before, _, after = heading.removeprefix("(").removesuffix(")").partition("|")
    children, parents = (names.variables(part, builder.states, place) for part in (before, after))
    if len(children) != 1:
        raise place.fault("expected one node before `|`: a potential is like `( CHILD | PARENTS )`")
    (child,) = children
    if "data" in attributes:
        data, written = attributes["data"]
        weights = read_weights(re.findall(r"[^\s(),]+", data), written)
    elif "model_data" in attributes:
        raise place.fault(f"the table for {quote(child)} is only a formula; have Hugin generate it, and save again")
    else:
        shape = builder.shape(child, parents, place)
        weights = np.full(math.prod(shape), 1 / shape[-1])
        place.warn(f"the potential of {quote(child)} has no `data`, so its states are equally likely")
    builder.add_table(child, parents, weights, place)
