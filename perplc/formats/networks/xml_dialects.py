"""Read a Bayesian network in XML. The root element tells the dialect: XMLBIF, GeNIe's XDSL, or Microsoft's XBN."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from perplc.formats.networks import names
from perplc.formats.networks.builder import NetworkBuilder
from perplc.formats.networks.network import CHOICE, Network
from perplc.formats.networks.scanner import read_weights
from perplc.formats.places import Place
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import natural, quote
from perplc_runtime.weights.table import Floats


class _Element(NamedTuple):
    """The tag and the names of attributes are in lower case."""

    tag: str
    attributes: dict[str, str]
    children: list[_Element]
    pieces: list[str]
    place: Place

    @property
    def text(self) -> str:
        return compose("".join(self.pieces).strip())

    def all(self, *path: str) -> Iterator[_Element]:
        for child in self.children:
            if child.tag == path[0]:
                yield from child.all(*path[1:]) if path[1:] else [child]

    def one(self, tag: str) -> _Element:
        if len(found := list(self.all(tag))) != 1:
            raise self.place.fault(f"expected one <{tag.upper()}> in this element, but it has {len(found)}")
        return found[0]

    def attribute(self, name: str) -> str:
        if name not in self.attributes:
            raise self.place.fault(f"this element has no attribute {quote(name)}")
        return compose(self.attributes[name])

    def weights(self) -> Floats:
        return read_weights(re.findall(r"[^\s,]+", self.text), self.place)


def read_xml(text: str, file: str, order: str | None = None) -> Network:
    """`order` matters only to XDSL, where it is "pyagrum" or another. With None it is detected."""
    root, builder = _parse(text, file), NetworkBuilder()
    if root.tag == "bif":
        _read_xmlbif(root.one("network"), builder)
    elif root.tag == "smile":
        _read_xdsl(root, builder, order)
    elif root.tag == "analysisnotebook":
        _read_xbn(root.one("bnmodel"), builder)
    else:
        raise root.place.fault("this XML is no network that can be read: expected <BIF>, <smile> or <ANALYSISNOTEBOOK>")
    return builder.finished(root.place)


def _read_xmlbif(network: _Element, builder: NetworkBuilder) -> None:
    for variable in network.all("variable"):
        if (kind := variable.attributes.get("type", "nature").lower()) not in ("nature", "chance", "discrete"):
            raise variable.place.fault(
                f"a {quote(kind)} variable is not for a Bayesian network, which has only `nature`"
            )
        builder.add_variable(variable.one("name").text, [each.text for each in variable.all("outcome")], variable.place)
    for table in (*network.all("definition"), *network.all("probability")):
        parents = [each.text for each in table.all("given")]
        builder.add_table(table.one("for").text, parents, table.one("table").weights(), table.place)


def _read_xdsl(root: _Element, builder: NetworkBuilder, order: str | None) -> None:
    """The last parent varies fastest in a table, except that in pyAgrum's files the first does."""
    by_pyagrum = any(each.attributes.get("app", "").startswith("aGrUM") for each in root.all("extensions", "genie"))
    for dynamic in root.all("dynamic"):
        raise dynamic.place.fault("a dynamic network cannot be read; unroll it in GeNIe, and save that")
    nodes = root.one("nodes").children
    for node in nodes:
        if node.tag not in ("cpt", "deterministic"):
            raise node.place.fault(f"only <cpt> and <deterministic> nodes can be read, and this is <{node.tag}>")
        builder.add_variable(node.attribute("id"), [state.attribute("id") for state in node.all("state")], node.place)
    for node in nodes:
        child = node.attribute("id")
        parents = names.variables(" ".join(each.text for each in node.all("parents")), builder.states, node.place)
        if len(parents) > 1 and order is None and by_pyagrum:
            order = "pyagrum"
            node.place.warn(
                f"pyAgrum wrote this file, so the tables are read in its order. {CHOICE} takes pyagrum or standard"
            )
        if order == "pyagrum":
            parents.reverse()
        if node.tag == "cpt":
            weights = node.one("probabilities").weights()
        else:
            builder.shape(child, parents, node.place)
            states, results = builder.states[child], node.one("resultingstates").text.split()
            for unknown in sorted(set(results).difference(states)):
                raise node.place.fault(f"{quote(unknown)} is not a state of {child}")
            weights = np.array([[state == result for state in states] for result in results], np.float64)
        builder.add_table(child, parents, weights, node.place)


def _read_xbn(model: _Element, builder: NetworkBuilder) -> None:
    for variable in model.all("variables", "var"):
        states = [each.text for each in variable.all("statename")]
        builder.add_variable(variable.attribute("name"), states, variable.place)
    for table in model.all("distributions", "dist"):
        if table.attributes.get("type", "").lower() == "ci":
            raise table.place.fault("a causally independent distribution cannot be read; save it as a full table")
        child = table.one("private").attribute("name")
        parents = [each.attribute("name") for each in table.all("condset", "condelem")]
        *counts, states_count = shape = builder.shape(child, parents, table.place)
        weights, given = np.zeros(shape), np.zeros(counts, bool)
        for line in table.all("dpis", "dpi"):
            numbers = [natural(index) for index in line.attributes.get("indexes", "").split()]
            row = tuple(number for number, count in zip(numbers, counts) if number is not None and number < count)
            if not len(row) == len(numbers) == len(counts) or given[row]:
                raise line.place.fault(
                    "INDEXES must have the number of a state for each parent, and differ in each row"
                )
            if len(values := line.weights()) != states_count:
                raise line.place.fault(f"a row for {quote(child)} needs {states_count} weights, but has {len(values)}")
            weights[row], given[row] = values, True
        if not given.all():
            raise table.place.fault(f"the table for {quote(child)} lacks a row")
        builder.add_table(child, parents, weights, table.place)


def _parse(text: str, file: str) -> _Element:
    line_starts = [0, *(found.end() for found in re.finditer("\n", text))]

    def place(line: int, column: int, width: int) -> Place:
        start = min(line_starts[min(line, len(line_starts)) - 1] + column, len(text))
        return Place(file, text, start, start + width)

    def start(tag: str, attributes: dict[str, str]) -> None:
        here = place(parser.CurrentLineNumber, parser.CurrentColumnNumber, len(tag) + 1)
        element = _Element(tag.lower(), {name.lower(): value for name, value in attributes.items()}, [], [], here)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(*_: object) -> None:
        raise place(parser.CurrentLineNumber, 0, 1).fault("entities are not expanded; write their text in place")

    open_elements = [_Element("", {}, [], [], place(1, 0, 0))]
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.CharacterDataHandler = lambda piece: open_elements[-1].pieces.append(piece)
    parser.EntityDeclHandler = refuse_entity
    try:
        # The text is already decoded, so its declaration is blanked, which also lets blank lines come before it.
        parser.Parse(re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: re.sub(".", " ", found[0]), text), True)
    except expat.ExpatError as error:
        raise place(error.lineno, error.offset, 1).fault(
            f"this is not valid XML: {expat.ErrorString(error.code)}"
        ) from None
    return open_elements[0].children[0]
