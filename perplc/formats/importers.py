"""Which file formats can stand for a program, by suffix, and how each is read. Only the reader in use is imported."""

from __future__ import annotations

import importlib
import os
import re
from typing import TYPE_CHECKING

from perplc.formats.imported import Imported
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote

if TYPE_CHECKING:
    from perplc.formats.grammars.grammar import Grammar
    from perplc.formats.networks.network import Network

GRAMMARS = ("cfg", "pcfg")
NETWORKS = {
    "bif": ("bif", "read_bif"),
    "uai": ("uai", "read_uai"),
    "net": ("hugin", "read_hugin"),
    **dict.fromkeys(("xml", "xmlbif", "bifxml", "xdsl", "xbn"), ("xml_dialects", "read_xml")),
    "dsl": ("genie", "read_dsl"),
    "jgum": ("jgum", "read_jgum"),
}
"""The module in `networks`, and its function."""
FORMATS = (*GRAMMARS, *NETWORKS, "json")

TABLE_ORDERS = ("standard", "pgmpy", "pyagrum")
ORDERED = ("uai", "xdsl", "xml")
"""The formats whose writers disagree on the order of a table's weights."""

_SAVE_NETWORK, _WRITE_GRAMMAR = "Save the network as .bif, .xml or .net", "Write its rules in NLTK's .cfg format"
UNSUPPORTED = {
    "fcfg": ("an NLTK feature grammar", "Expand its features into plain symbols, in a .cfg file"),
    "bnf": ("a BNF grammar", _WRITE_GRAMMAR),
    "ebnf": ("an EBNF grammar", _WRITE_GRAMMAR),
    "abnf": ("an ABNF grammar", _WRITE_GRAMMAR),
    "g4": ("an ANTLR grammar", _WRITE_GRAMMAR),
    "lark": ("a Lark grammar", _WRITE_GRAMMAR),
    "jsgf": ("a JSGF grammar", _WRITE_GRAMMAR),
    "grxml": ("an SRGS grammar", _WRITE_GRAMMAR),
    "o3prm": ("a probabilistic relational model", _SAVE_NETWORK),
    "bgum": ("pyAgrum's binary format", _SAVE_NETWORK),
    "dne": ("a Netica network", _SAVE_NETWORK),
    "neta": ("a Netica network", _SAVE_NETWORK),
    "hkb": ("a Hugin knowledge base", _SAVE_NETWORK),
    "oobn": ("a Hugin object-oriented network", _SAVE_NETWORK),
    "rda": ("R data", _SAVE_NETWORK),
    "rds": ("R data", _SAVE_NETWORK),
    "fg": ("a libDAI factor graph", "Save it as .uai"),
    "pkl": ("a Python pickle", "Load it in Python, and save the model as text"),
    "pickle": ("a Python pickle", "Load it in Python, and save the model as text"),
}
"""What a file of a known format is, and what to do with it."""


def suffix_of(name: str) -> str:
    """In lower case, without the dot, and from before any `.gz`."""
    return os.path.splitext(name.lower().removesuffix(".gz"))[1][1:]


def refuse_unsupported(name: str) -> None:
    if known := UNSUPPORTED.get(suffix_of(name)):
        raise DataError(f"{name} is {known[0]} (.{suffix_of(name)}), which is not supported. {known[1]}")


def format_of(name: str, text: str) -> str | None:
    """One of `FORMATS`, or None for PERPL source. JSON and XML are known under any name, since no program starts so."""
    if (suffix := suffix_of(name)) in FORMATS:
        return suffix
    return "json" if re.match(r'\s*\{\s*"', text) else "xml" if re.match(r"\s*<\?xml\s", text) else None


def check_table_order(table_order: object, kind: str | None, name: str) -> None:
    if table_order is not None and not (isinstance(table_order, str) and table_order in TABLE_ORDERS):
        raise DataError(f"the table order must be standard, pgmpy or pyagrum, not {quote(table_order)}")
    if table_order is not None and kind not in ORDERED:
        raise DataError(f"a table order is for a .uai or .xdsl file, and {name} is not one")


def import_text(text: str, name: str, kind: str | None, table_order: str | None = None) -> Imported:
    if kind in NETWORKS:
        return from_network(read_network(text, name, kind, table_order))
    if kind in GRAMMARS:
        from perplc.formats.grammars.reader import read_grammar

        return from_grammar(read_grammar(text, name))
    if kind == "json":
        from perplc.formats.fgg_json.document import read_document
        from perplc.formats.fgg_json.reader import to_fgg

        return Imported(*to_fgg(read_document(text, name)), {"format": "fgg"})
    return Imported(text)


def read_network(text: str, name: str, kind: str, table_order: str | None = None) -> Network:
    module, function = NETWORKS[kind]
    read = getattr(importlib.import_module(f"perplc.formats.networks.{module}"), function)
    network: Network = read(text, name, table_order) if kind in ORDERED else read(text, name)
    return network


def from_grammar(grammar: Grammar) -> Imported:
    from perplc.formats.grammars.binarize import PROGRAM, rule_bindings

    bindings = rule_bindings(grammar.rules)
    if grammar.start not in bindings["Symbol"]:
        bindings["Symbol"].append(grammar.start)
    return Imported(PROGRAM, {**bindings, "start": {grammar.start: 1.0}}, {"format": "grammar"})


def from_network(network: Network) -> Imported:
    from perplc.formats.networks.network import to_fgg

    return Imported(*to_fgg(network), {"format": "network", "states": {v: list(s) for v, s in network.states.items()}})
