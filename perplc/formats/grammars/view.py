"""Hide a grammar's helper symbols: `rule` is keyed by the user's `Production`s, and a derivation is a parse tree."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from perplc.formats.grammars.binarize import is_helper, rule_bindings, unbinarize
from perplc.formats.grammars.grammar import Grammar, Production, Word, show_grammar
from perplc.formats.grammars.reader import read_grammar
from perplc.queries.view import View
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import write_atomically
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
            name = call.args[0].replace("(", "-LRB-").replace(")", "-RRB-")
            pieces += [")" * (open_symbols - depth), " " * bool(pieces), "(" * is_symbol, name]
            open_symbols = depth + is_symbol
        return "".join(pieces) + ")" * open_symbols

    def marginals(self, counts: dict[Call, float]) -> dict[Call, float]:
        return {_labelled(call): count for call, count in counts.items() if not _is_hidden(call)}

    def save(self, path: FilePath, resolved: Resolved, parameter: str) -> None:
        if not _is_grammar_file(path):
            return super().save(path, resolved, parameter)
        rule, start = (
            resolved.like_table(name, [block.mantissas for block in resolved.blocks[name]])
            for name in ("rule", "start")
        )
        starts = [symbol for symbol, weight in start.items() if weight] if isinstance(start, dict) else []
        if parameter != "rule" or not isinstance(rule, dict) or len(starts) != 1:
            raise DataError(f"{os.fspath(path)} can hold only `rule`, as a mapping, with one start symbol")
        return write_atomically(path, show_grammar(Grammar(starts[0], unbinarize(rule))))


def _is_grammar_file(path: FilePath) -> bool:
    return os.fspath(path).lower().endswith(SUFFIXES)


def _is_hidden(call: Call) -> bool:
    return call.name == "gen" and is_helper(call.args[0])


def _labelled(call: Call) -> Call:
    return replace(call, label=call.args[0] if call.name == "gen" else str(Word(call.args[0])))
