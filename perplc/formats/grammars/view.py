"""Hide a grammar's helper symbols: `rule` is keyed by the user's `Production`s, and a derivation is a parse tree."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.formats.grammars.binarize import is_helper, rule_bindings, unbinarize
from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc.formats.grammars.reader import read_grammar
from perplc.formats.grammars.writer import write_grammar
from perplc.queries.view import View
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import FilePath, file_name, read_text

if TYPE_CHECKING:
    from perplc.queries.calls.call import Call
    from perplc_runtime.binding.bindings import Resolved

SUFFIXES = (".cfg", ".pcfg")


class GrammarView(View):
    def externs(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        rules = given.get("rule")
        if isinstance(rules, str | os.PathLike) and _is_grammar_file(rules):
            rules = read_grammar(read_text(rules), file_name(rules)).rules
        if isinstance(rules, Mapping) and isinstance(next(iter(rules), None), Production):
            made = rule_bindings(rules)
            return {**given, **made, "Word": given.get("Word", made["Word"])}
        return given

    def tables(self, tables: dict[str, Any]) -> dict[str, Any]:
        return {**tables, "rule": unbinarize(tables["rule"])} if isinstance(tables.get("rule"), dict) else tables

    def calls(self, calls: Sequence[Call]) -> tuple[Call, ...]:
        from perplc.queries.calls.call import walk

        # In reverse preorder each call finds what its children became on top of the stack.
        made: list[list[Call]] = []
        for _, call in reversed(list(walk(calls))):
            children = [child for _ in call.children for child in made.pop()]
            made.append(children if _is_hidden(call) else [_labelled(replace(call, children=tuple(children)))])
        return tuple(call for group in reversed(made) for call in group)

    def word(self, call: Call) -> str | None:
        return call.args[0] if call.name == "say" else None

    def indented(self, calls: Sequence[Call], words: Sequence[str] | None) -> str:
        return super().indented(calls, None)

    def bracketed(self, calls: Sequence[Call], words: Sequence[str] | None) -> str:
        """As in a treebank: `(S (NP I) (VP left))`."""
        from perplc.queries.calls.call import walk

        pieces: list[str] = []
        open_symbols = 0
        for depth, call in walk(calls):
            is_symbol = self.word(call) is None
            name = _treebank_name(call.args[0])
            pieces += [")" * (open_symbols - depth), " " * bool(pieces), "(" * is_symbol, name]
            open_symbols = depth + is_symbol
        return "".join(pieces) + ")" * open_symbols

    def marginals(self, counts: dict[Call, float]) -> dict[Call, float]:
        return {_labelled(call): count for call, count in counts.items() if not _is_hidden(call)}

    def save(self, path: FilePath, resolved: Resolved, parameter: str) -> None:
        if not _is_grammar_file(path):
            return super().save(path, resolved, parameter)
        resolved.require_all()
        rule, start = (
            resolved.like_table(name, [block.floats() for block in resolved.blocks[name]]) for name in ("rule", "start")
        )
        starts = {symbol: weight for symbol, weight in start.items() if weight} if isinstance(start, dict) else {}
        if parameter != "rule" or not isinstance(rule, dict) or list(starts.values()) != [1]:
            raise DataError(f"{os.fspath(path)} can hold only `rule`, as a mapping, with one start symbol of weight 1")
        if any(np.abs(block.normalized()[1]).max(initial=0) > 1021 for block in resolved.blocks["rule"]):
            raise DataError(f"{os.fspath(path)} cannot hold a weight outside the range of a double; use a .tsv file")
        return write_grammar(path, Grammar(next(iter(starts)), unbinarize(rule)))


def _treebank_name(name: str) -> str:
    """A name that is one token in a bracketed tree. To NLTK, a backslash would quote a bracket that came after it."""
    name = re.sub(r"\s", "_", name).replace("(", "-LRB-").replace(")", "-RRB-")
    return (name or "-NONE-") + " " * name.endswith("\\")


def _is_grammar_file(path: FilePath) -> bool:
    return os.fspath(path).lower().endswith(SUFFIXES)


def _is_hidden(call: Call) -> bool:
    return call.name == "gen" and is_helper(call.args[0])


def _labelled(call: Call) -> Call:
    return replace(call, label=call.args[0] if call.name == "gen" else str(Word(call.args[0])))
