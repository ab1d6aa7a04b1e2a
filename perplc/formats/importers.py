"""Which file formats can stand for a program, by suffix, and how each is read. Only the reader in use is imported."""

from __future__ import annotations

import importlib
import os
import re
from typing import TYPE_CHECKING

from perplc.formats.imported import Imported
from perplc_ir.nodes import NamedTuple
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import is_integer, quote

if TYPE_CHECKING:
    from perplc.formats.grammars.grammar import Grammar
    from perplc.formats.networks.network import Network

GRAMMARS = ("cfg", "pcfg")
TREEBANKS = ("mrg", "ptb", "trees")
NETWORKS = {
    "bif": ("bif", "read_bif"),
    "uai": ("uai", "read_uai"),
    "net": ("hugin", "read_hugin"),
    **dict.fromkeys(("xml", "xmlbif", "bifxml", "xdsl", "xbn"), ("xml_dialects", "read_xml")),
    "dsl": ("genie", "read_dsl"),
    "jgum": ("jgum", "read_jgum"),
}
"""The module in `networks`, and its function."""
FORMATS = (*GRAMMARS, *TREEBANKS, *NETWORKS, "hmm", "json")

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
    "h3m": ("a pressed HMMER database", "Give the .hmm file that it was made from"),
    "cm": ("an Infernal covariance model", "Only HMMER3 profiles (.hmm) can be read"),
    "hhm": ("an HH-suite profile", "Only HMMER3 profiles (.hmm) can be read"),
    "pkl": ("a Python pickle", "Load it in Python, and save the model as text"),
    "pickle": ("a Python pickle", "Load it in Python, and save the model as text"),
}
"""What a file of a known format is, and what to do with it."""


class Choices(NamedTuple):
    """What the user has said about how to read a file. Each is for some formats only."""

    table_order: str | None = None
    model: str | None = None
    min_count: int | None = None

    def check(self, kind: str | None, name: str) -> None:
        order, model, min_count = self
        if order is not None and not (isinstance(order, str) and order in TABLE_ORDERS):
            raise DataError(f"the table order must be standard, pgmpy or pyagrum, not {quote(order)}")
        if model is not None and not isinstance(model, str):
            raise DataError(f"a profile is chosen by its name, not {quote(model)}")
        if min_count is not None and not (is_integer(min_count) and min_count >= 1):
            raise DataError(f"the least count of a word must be a whole number from 1, not {quote(min_count)}")
        for value, kinds, use in [
            (order, ORDERED, "a table order is for a .uai or .xdsl file"),
            (model, ("hmm",), "a model's name is for an .hmm file"),
            (min_count, TREEBANKS, "a least count of words is for a treebank"),
        ]:
            if value is not None and kind not in kinds:
                raise DataError(f"{use}, and {name} is not one")


def suffix_of(name: str) -> str:
    """In lower case, without the dot, and from before any `.gz`."""
    return os.path.splitext(name.lower().removesuffix(".gz"))[1][1:]


def refuse_unsupported(name: str) -> None:
    if known := UNSUPPORTED.get(suffix_of(name)):
        raise DataError(f"{name} is {known[0]} (.{suffix_of(name)}), which is not supported. {known[1]}")


def format_of(name: str, text: str) -> str | None:
    """One of `FORMATS`, or None for PERPL source. Some are known under any name, since no program starts as they do."""
    if (suffix := suffix_of(name)) in FORMATS:
        return suffix
    starts = {"json": r'\{\s*"', "xml": r"<\?xml\s", "hmm": r"HMMER[23][./]"}
    return next((kind for kind, start in starts.items() if re.match(rf"\s*{start}", text)), None)


def import_text(text: str, name: str, kind: str | None, choices: Choices) -> Imported:
    if kind in NETWORKS:
        return from_network(read_network(text, name, kind, choices.table_order))
    if kind in GRAMMARS:
        from perplc.formats.grammars.reader import read_grammar

        return from_grammar(read_grammar(text, name))
    if kind in TREEBANKS:
        from perplc.formats.grammars.treebank import read_treebank

        return from_grammar(read_treebank(text, name, choices.min_count or 1))
    if kind == "hmm":
        from perplc.formats.hmmer.plan7 import PROGRAM, profile_bindings
        from perplc.formats.hmmer.reader import read_profile

        return Imported(PROGRAM, profile_bindings(read_profile(text, name, choices.model)), {"format": "hmmer"})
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
