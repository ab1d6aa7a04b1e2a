"""Read FGG JSON into a checked document. An error gives the path to the fault, as in `grammar.rules[3].lhs`."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perplc.formats.fgg_json.patterned import Axis, Patterned, Slice, axis_size, normal_form, physical_axes
from perplc_runtime.binding.delimited import parse_weight
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import parse_json
from perplc_runtime.values.names import quote, suggestion
from perplc_runtime.weights.table import Floats

T = TypeVar("T")

DEEPEST_AXIS = 100
KINDS = {dict: "an object", list: "a list", str: "a string", int: "a whole number from 0"}


class NodeDomain(NamedTuple):
    """`names` is None for a range."""

    size: int
    names: tuple[str, ...] | None


class GraphRule(NamedTuple):
    """`nodes` are node labels. An edge is a label and its attachments."""

    lhs: str
    nodes: tuple[str, ...]
    edges: tuple[tuple[str, tuple[int, ...]], ...]
    externals: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Document:
    terminals: Mapping[str, tuple[str, ...]]
    nonterminals: Mapping[str, tuple[str, ...]]
    start: str
    rules: tuple[GraphRule, ...]
    domains: Mapping[str, NodeDomain]
    factors: Mapping[str, Floats | Patterned]


class _Place(NamedTuple):
    """A part of the JSON, and how to reach it."""

    value: Any
    path: str

    def fault(self, complaint: str) -> DataError:
        return DataError(f"at {self.path or 'the top'}: {complaint}")

    def of(self, kind: type[T]) -> T:
        if (kind is int and isinstance(self.value, int) and self.value < 0) or type(self.value) is not kind:
            raise self.fault(f"expected {KINDS[kind]}, but found {quote(self.value)}")
        return self.value

    def at(self, key: str, default: Any = None) -> _Place:
        """With a default, a member may be missing or null."""
        if key not in self.of(dict) and default is None:
            raise self.fault(f'"{key}" is missing')
        return _Place(default if (value := self.value.get(key)) is None else value, f"{self.path}.{key}".lstrip("."))

    def elements(self) -> list[_Place]:
        return [_Place(value, f"{self.path}[{index}]") for index, value in enumerate(self.of(list))]

    def members(self) -> dict[str, _Place]:
        return {key: _Place(value, f"{self.path}[{quote(key)}]") for key, value in self.of(dict).items()}

    def one_of(self, known: Mapping[str, Any], what: str) -> str:
        if self.of(str) not in known:
            raise self.fault(f"{quote(self.value)} is not {what}{suggestion(self.value, list(known))}")
        return self.of(str)


def read_document(text: str, file: str) -> Document:
    try:
        content = parse_json(_repair_escapes(text), file, parse_float=_number, object_pairs_hook=_object)
        return _document(_Place(content, ""))
    except DataError as error:
        raise DataError(str(error) if str(error).startswith(f"{file}:") else f"{file}: {error}") from None


def _repair_escapes(text: str) -> str:
    """The paper's compiler writes a character outside ASCII as Haskell does: a backslash and its decimal code."""

    def repair(escape: re.Match[str]) -> str:
        if escape[1] and int(escape[1]) < 0x110000:
            return json.dumps(chr(int(escape[1])))[1:-1]
        return "" if escape[0] == "\\&" else escape[0]

    return re.sub(r"\\([0-9]{1,7})|\\.", repair, text)


def _number(digits: str) -> float:
    """Refuses a number that a double would turn into 0 or infinity."""
    number = float(digits)
    return number if 0 < number < 1e308 or digits == "0.0" else parse_weight(digits) or 0.0


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        for key, value in pairs:
            if members[key] != value:
                raise DataError(f"an object has the key {quote(key)} twice, with different values")
    return members


def _document(top: _Place) -> Document:
    grammar, meaning = top.at("grammar"), top.at("interpretation", {})
    domains = {label: _domain(place) for label, place in meaning.at("domains", {}).members().items()}

    def types(kind: str) -> dict[str, tuple[str, ...]]:
        return {
            label: tuple(node.one_of(domains, "a domain") for node in place.at("type").elements())
            for label, place in grammar.at(kind, {}).members().items()
        }

    terminals, nonterminals = types("terminals"), types("nonterminals")
    for label in sorted(terminals.keys() & nonterminals.keys()):
        raise grammar.fault(f"{quote(label)} is both a terminal and a nonterminal")
    labels = terminals | nonterminals
    rules = tuple(_rule(place, nonterminals, labels, domains) for place in grammar.at("rules").elements())
    factors = {}
    for label, place in meaning.at("factors", {}).members().items():
        _Place(label, place.path).one_of(terminals, "a terminal")
        factors[label] = _factor(place, tuple(domains[node].size for node in terminals[label]))
    start = grammar.at("start").one_of(nonterminals, "a nonterminal")
    return Document(terminals, nonterminals, start, rules, domains, factors)


def _domain(place: _Place) -> NodeDomain:
    if place.at("class").one_of({"finite": 0, "range": 0}, "a class of domain") == "range":
        return NodeDomain(place.at("size").of(int), None)
    values = place.at("values").of(list)
    names = tuple(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False) for value in values)
    # Values that are their own indices, or that cannot be told apart, are known by their indices.
    is_range = len(set(names)) < len(names) or all(type(value) is int and value == k for k, value in enumerate(values))
    return NodeDomain(len(names), None if is_range else names)


def _rule(
    place: _Place,
    nonterminals: Mapping[str, tuple[str, ...]],
    labels: Mapping[str, tuple[str, ...]],
    domains: Mapping[str, NodeDomain],
) -> GraphRule:
    lhs, rhs = place.at("lhs").one_of(nonterminals, "a nonterminal"), place.at("rhs")
    nodes = tuple(node.at("label").one_of(domains, "a domain") for node in _identified(rhs.at("nodes")))

    def attachments(indices: _Place, label: str) -> tuple[int, ...]:
        for index in indices.elements():
            if index.of(int) >= len(nodes):
                raise index.fault(f"there is no node {index.value}: the rule has {len(nodes)}, counted from 0")
        if (found := tuple(nodes[index] for index in indices.value)) != labels[label]:
            raise indices.fault(f"the nodes are {list(found)}, but the type of {quote(label)} is {list(labels[label])}")
        return tuple(indices.value)

    edges = []
    for edge in _identified(rhs.at("edges")):
        label = edge.at("label").one_of(labels, "a terminal or a nonterminal")
        edges.append((label, attachments(edge.at("attachments"), label)))
    return GraphRule(lhs, nodes, tuple(edges), attachments(rhs.at("externals", []), lhs))


def _identified(place: _Place) -> list[_Place]:
    seen, elements = set(), place.elements()
    for element in elements:
        if element.of(dict).get("id") is not None:
            if (name := repr(element.value["id"])) in seen:
                raise element.fault(f"the id {quote(element.value['id'])} is used twice")
            seen.add(name)
    return elements


def _factor(place: _Place, shape: tuple[int, ...]) -> Floats | Patterned:
    if place.at("function").one_of({"finite": 0, "constant": 0}, "a kind of factor") == "constant":
        axes = tuple(normal_form(k, shape) for k in range(len(shape)))
        return Patterned(_dense(place.at("weight"), ()), shape, axes)
    weights = place.at("weights")
    return _patterned(weights, shape) if isinstance(weights.value, dict) else _dense(weights, shape)


def _dense(place: _Place, shape: tuple[int, ...] | None) -> Floats:
    try:
        cells = np.array(place.value, object)
        if not {int, float, bool}.issuperset(map(type, cells.ravel())):
            raise ValueError
        array = cells.astype(np.float64)
    except (ValueError, OverflowError):
        raise place.fault("weights must be a number, or nested lists of numbers with rows of one length") from None
    if shape is not None:
        # Nested lists cannot show the axes that come after an empty one.
        if array.shape != shape[: shape.index(0) + 1 if 0 in shape else None]:
            raise place.fault(f"the weights have shape {array.shape}, but the terminal's type needs {shape}")
        array = array.reshape(shape)
    if not (array >= 0).all():
        raise place.fault(f"a weight must be from 0 to Infinity, but one is {array[~(array >= 0)][0]}")
    return array


def _patterned(place: _Place, shape: tuple[int, ...]) -> Patterned:
    physical = _dense(place.at("physical"), None)
    sizes = (*(size.of(int) for size in place.at("expand", []).elements()), *physical.shape)
    default = float(_dense(place.at("default", 0), ()))
    vaxes = place.at("vaxes", list(range(len(sizes))))
    if 0 in shape:
        return Patterned(np.zeros(()), (), ())
    axes = tuple(_axis(axis, len(sizes), 0) for axis in vaxes.elements())
    if (found := tuple(axis_size(axis, sizes) for axis in axes)) != shape:
        raise vaxes.fault(f"the axes have sizes {found}, but the terminal's type needs {shape}")
    for unused in sorted(set(range(len(sizes))) - set(physical_axes(axes))):
        if sizes[unused] != 1:
            raise vaxes.fault(f"physical axis {unused} does not occur")
    if 0 in sizes:
        return Patterned(np.array(default), shape, tuple(normal_form(k, shape) for k in range(len(shape))))
    return Patterned(physical, sizes, tuple(normal_form(axis, sizes) for axis in axes), default)


def _axis(place: _Place, count: int, depth: int) -> Axis:
    if depth > DEEPEST_AXIS:
        raise place.fault("the axis is nested too deeply")
    if isinstance(place.value, dict):
        term = _axis(place.at("term"), count, depth + 1)
        return Slice(place.at("before").of(int), term, place.at("after").of(int))
    if isinstance(place.value, list):
        return tuple(_axis(part, count, depth + 1) for part in place.elements())
    if place.of(int) >= count:
        raise place.fault(f"there is no physical axis {place.value}: there are {count}, counted from 0")
    return place.of(int)
