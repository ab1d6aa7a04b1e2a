"""Read a Bayesian network in DSL, the text format of GeNIe that came before XDSL. pyAgrum writes it too."""

from __future__ import annotations

from perplc.formats.networks import names
from perplc.formats.networks.builder import NetworkBuilder
from perplc.formats.networks.network import Network
from perplc.formats.networks.scanner import QUOTED, Scanner, Syntax, read_weights
from perplc.formats.places import Place
from perplc_runtime.values.names import quote

SYNTAX = Syntax(rf"{QUOTED}|\w+|\S", r"//.*|/\*[\s\S]*?(?:\*/|\Z)")
FIELDS = ("TYPE", "PARENTS", "NAMESTATES", "PROBABILITIES")

Fields = dict[str, tuple[str, Place]]


def read_dsl(text: str, file: str) -> Network:
    scanner, builder = Scanner(text, file, SYNTAX), NetworkBuilder()
    scanner.expect("net")
    scanner.until(r"\{", "`{`")
    nodes, depth = [], 1
    while depth:
        token = scanner.take("`}`")
        depth += (token == "{") - (token == "}")
        if token == "=" and scanner.peek() != "{":
            scanner.until(";", "`;`")
        elif token == "node":
            name, place = scanner.until(r"\{", "`{`"), scanner.place
            fields = _fields(scanner, name)
            builder.add_variable(name, names.words(fields["NAMESTATES"][0]), place)
            nodes.append((name, fields))
    for name, fields in nodes:
        (parents, listed), (weights, written) = fields["PARENTS"], fields["PROBABILITIES"]
        table = read_weights(names.words(weights), written)
        builder.add_table(name, names.variables(parents, builder.states, listed), table, written)
    return builder.finished(Place(file, text, 0, 0))


def _fields(scanner: Scanner, node: str) -> Fields:
    """The text of each field that says what a node means, at whatever depth in its block."""
    place = scanner.place
    fields: Fields = {"PARENTS": ("", place)}
    depth = 1
    while depth:
        token = scanner.take("`}`")
        depth += (token == "{") - (token == "}")
        if token in FIELDS and scanner.peek() == "=":
            scanner.take("`=`")
            fields[token] = scanner.until(";", "`;`").removeprefix("(").removesuffix(")"), scanner.place
    if "TYPE" in fields and (kind := fields["TYPE"][0]) != "CPT":
        raise place.fault(f"the node {quote(node)} has the type {quote(kind)}, and only `CPT` nodes can be read")
    for field in FIELDS:
        if field not in fields:
            raise place.fault(f"the node {quote(node)} has no {field}")
    return fields
