"""The LALR(1) table that lark derives from grammar.lark.

Importing lark and analysing the grammar take longer than compiling a small program, so the table is kept in table.json
with the grammar's checksum. It is derived again whenever the two disagree; `store` rewrites the file.
"""

from __future__ import annotations

import functools
import json
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

GRAMMAR = Path(__file__).with_name("grammar.lark")
STORED = Path(__file__).with_name("table.json")
END = "$END"
VALUED = ("NAME", "NUMBER", "STRING", "ARROW", "ORDER")


class Rule(NamedTuple):
    """`kept` are the positions of the parts that are not punctuation; `action` names the function that takes them."""

    symbol: str
    length: int
    kept: list[int]
    action: str | None


class State(NamedTuple):
    """`shifts` is for tokens and `gotos` for rules. `default` is the reduction on any token that is not listed."""

    shifts: dict[str, int]
    gotos: dict[str, int]
    reductions: dict[str, int]
    default: int | None


class Table(NamedTuple):
    """Parsing begins in state 0."""

    rules: list[Rule]
    states: list[State]


@functools.cache
def load() -> Table:
    stored = json.loads(STORED.read_text(encoding="utf-8"))
    if stored["checksum"] != checksum():
        return derive()
    return Table([Rule(*rule) for rule in stored["rules"]], [State(*state) for state in stored["states"]])


def checksum() -> int:
    return zlib.crc32(GRAMMAR.read_text(encoding="utf-8").encode())


def derive() -> Table:
    import lark

    class NoLexer(lark.lexer.Lexer):
        def __init__(self, configuration: object) -> None: ...
        def lex(self, *state: Any) -> Any: ...

    parser = lark.Lark(GRAMMAR.read_text(encoding="utf-8"), parser="lalr", lexer=NoLexer)
    automaton = parser.parse_interactive("").parser_state.parse_conf
    spelling = {terminal.name: terminal.pattern.value for terminal in parser.terminals}
    rules = {rule: number for number, rule in enumerate(parser.rules)}
    symbols = {rule.origin.name for rule in rules}

    # lark's own numbers for the states change from run to run.
    order, states = [automaton.start_state], []
    for original in order:
        shifts, gotos, reductions = {}, {}, {}
        for symbol, (_, target) in sorted(automaton.states[original].items()):
            if not isinstance(target, int):
                reductions[spelling.get(symbol, str(symbol))] = rules[target]
                continue
            order += [target] * (target not in order)
            if symbol in symbols:
                gotos[str(symbol)] = order.index(target)
            else:
                shifts[spelling.get(symbol, str(symbol))] = order.index(target)
        default = Counter(reductions.values()).most_common(1)[0][0] if reductions else None
        states.append(State(shifts, gotos, {on: rule for on, rule in reductions.items() if rule != default}, default))

    def describe(rule: Any) -> Rule:
        kept = [i for i, part in enumerate(rule.expansion) if not part.is_term or part.name in VALUED]
        return Rule(str(rule.origin.name), len(rule.expansion), kept, str(rule.alias) if rule.alias else None)

    return Table([describe(rule) for rule in rules], states)


def store() -> None:
    rules, states = (",\n".join(json.dumps(row, separators=(",", ":")) for row in rows) for rows in derive())
    STORED.write_text(f'{{"checksum":{checksum()},\n"rules":[\n{rules}],\n"states":[\n{states}]}}\n', encoding="utf-8")
