"""The importers that `perplc.api.loading` calls by suffix. Each loads its own reader only."""

from __future__ import annotations

from typing import TYPE_CHECKING

from perplc.formats.imported import Imported

if TYPE_CHECKING:
    from perplc.formats.grammars.grammar import Grammar
    from perplc.formats.networks.network import Network


def import_fgg(text: str, file: str) -> Imported:
    from perplc.formats.fgg_json.document import read_document
    from perplc.formats.fgg_json.reader import to_fgg

    return Imported(*to_fgg(read_document(text, file)), {"format": "fgg"})


def import_grammar(text: str, file: str) -> Imported:
    from perplc.formats.grammars.reader import read_grammar

    return from_grammar(read_grammar(text, file))


def import_bif(text: str, file: str) -> Imported:
    from perplc.formats.networks.bif import read_bif

    return from_network(read_bif(text, file))


def import_uai(text: str, file: str) -> Imported:
    from perplc.formats.networks.uai import read_uai

    return from_network(read_uai(text, file))


def from_grammar(grammar: Grammar) -> Imported:
    from perplc.formats.grammars.binarize import PROGRAM, rule_bindings

    return Imported(PROGRAM, {**rule_bindings(grammar.rules), "start": {grammar.start: 1.0}}, {"format": "grammar"})


def from_network(network: Network) -> Imported:
    from perplc.formats.networks.network import to_fgg

    return Imported(*to_fgg(network), {"format": "network", "states": {v: list(s) for v, s in network.states.items()}})
