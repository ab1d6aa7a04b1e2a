"""Read a grammar file, in one of two notations:

S -> NP VP [0.9] | 'yes' [0.1]        NLTK's, with some extensions: words are quoted, and weights are optional
S -> NP VP / 0.9                      one rule on a line, and words need no quotes

A file that NLTK accepts means what it does there, unless every rule in it ends in `/ weight`. In any other file the
first rule decides the notation.
"""

from __future__ import annotations

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

from perplc.formats.grammars.grammar import SYMBOL, Grammar, Production, Word
from perplc.formats.grammars.standard import Written, WrittenRule, read_standard
from perplc.support.diagnostics import CompileError, error
from perplc_ir.source import Span
from perplc_runtime.binding.delimited import parse_weight
from perplc_runtime.binding.tables import checked_weight
from perplc_runtime.support.errors import DataError, DataWarning
from perplc_runtime.values.names import quote, suggestion
from perplc_runtime.values.notation import STRING, parse_string

TOKEN = re.compile(rf"""->|'[^']*'|"[^"]*"|`{STRING}|\[[^\]]*\]|#.*|\\$|%\s*\w+|{SYMBOL}|\S""")
IS_SYMBOL = re.compile(SYMBOL).fullmatch
SLASHED = re.compile(r"\s*(\S+)\s+->((?:\s+\S+)*?)\s+/\s+(\S+)(?:\s+#.*)?\s*").fullmatch
QUOTE_TAG = re.compile(r"\s*''\s*->").match
"""A rule for the treebank's tag of a closing quote, which NLTK prints as it would an empty word."""
USUAL_STARTS = ("TOP", "ROOT", "START", "S")
MOST_WARNINGS = 5


class _Fault(Exception):
    """A complaint, the number of its line, and the text on that line to point at."""


def read_grammar(text: str, file: str) -> Grammar:
    lines = text.split("\n")
    standard = read_standard(lines)
    if standard and all(map(_ends_in_weight, standard.rules)):
        standard = None
    try:
        starts, rules = standard or (_slashed_rules if _is_slashed(lines) else _extended_rules)(lines)
        if not rules:
            raise _Fault("the grammar has no rules; a rule is like `S -> NP VP`", 1, "")
        starts = starts or [(rules[0].number, rules[0].rule.lhs)]
        oddities = [*_odd_starts(starts, rules), *_odd_weights(rules)]
        if oddities and not standard:
            raise oddities[0][0]
        oddities += _stray_slashes(rules) if standard else ()
        for fault, outcome in oddities[:MOST_WARNINGS]:
            warnings.warn(f"{file}:{fault.args[1]}: {fault.args[0]} (as in NLTK, {outcome})", DataWarning, 2)
        return Grammar(starts[-1][1], _weights(rules))
    except _Fault as fault:
        complaint, number, culprit = fault.args
        raise _located(complaint, number, culprit, lines, file).with_sources({file: text}) from None


def _located(complaint: str, number: int, culprit: str, lines: Sequence[str], file: str) -> CompileError:
    line = lines[number - 1]
    culprit = culprit or line.strip()
    column = max(line.rfind(culprit), 0) + 1
    return error(complaint, Span(file, number, column, number, column + len(culprit)))


def _ends_in_weight(written: WrittenRule) -> bool:
    *_, slash, weight = "", "", *written.rule.rhs
    return slash == "/" and isinstance(weight, str) and bool(re.match(r"\d|(?i:inf)", weight))


def _is_slashed(lines: Sequence[str]) -> bool:
    first = next((line for line in lines if "->" in line and not _is_comment(line)), "")
    found = SLASHED(first)
    return bool(found and re.fullmatch(r"""(?:[-+.\d]|(?i:inf))[^'"]*""", found[3]))


def _is_comment(line: str) -> bool:
    """In a treebank's grammar `#` is also a symbol."""
    return line.lstrip().startswith("#") and not ((found := SLASHED(line)) and found[1] == "#")


def _extended_rules(lines: Sequence[str]) -> Written:
    if any(map(QUOTE_TAG, lines)):
        lines = [TOKEN.sub(lambda token: r"\'\'" if token[0] == "''" else token[0], line) for line in lines]
    starts: list[tuple[int, str]] = []
    rules: list[WrittenRule] = []
    for statement in _statements(lines):
        number, first = statement[0]
        if first[0] == "%":
            starts.append(_directive([token for _, token in statement], number))
        elif not IS_SYMBOL(first):
            raise _Fault("a rule starts with a symbol; to go on from the line above, end that with `\\`", number, first)
        elif len(statement) < 2 or statement[1][1] != "->":
            raise _Fault(f"expected `->` after {quote(first)}", number, "")
        else:
            rules += _alternatives(_symbol(first), statement[1:])
    return Written(starts, rules)


def _statements(lines: Sequence[str]) -> Iterator[list[tuple[int, str]]]:
    """A backslash continues a rule past comments, and past blank lines unless a new statement follows them."""
    tokens: list[tuple[int, str]] = []
    after_blank = False
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line[0] == "#":
            after_blank = after_blank or not line
            continue
        found = [token for token in TOKEN.findall(line) if token[0] != "#"]
        if tokens and after_blank and ("->" in found or line[0] == "%"):
            yield tokens
            tokens = []
        tokens += [(number, token) for token in found]
        after_blank = False
        if found[-1] == "\\":
            tokens.pop()
        else:
            yield tokens
            tokens = []
    if tokens:
        yield tokens


def _directive(words: Sequence[str], number: int) -> tuple[int, str]:
    if words[0][1:].strip() != "start" or len(words) != 2:
        raise _Fault("the only directive is `%start SYMBOL`", number, "")
    return number, _symbol(words[1])


def _alternatives(lhs: str, tokens: Sequence[tuple[int, str]]) -> Iterator[WrittenRule]:
    """`tokens` start with the arrow."""
    items: list[str | Word] = []
    weight, line = None, tokens[0][0]
    for number, token in [*tokens[1:], (0, "|")]:
        mark = token[0]
        if mark == "|":
            yield WrittenRule(line, Production(lhs, tuple(items)), weight)
            items, weight, line = [], None, number
        elif weight is not None and mark == "[":
            raise _Fault("this alternative has two weights; is a `|` missing?", number, token)
        elif len(token) == 1 and mark in "'\"[":
            raise _Fault(f"this `{mark}` is never closed", number, token)
        elif mark in "'\"":
            items.append(Word(token[1:-1]))
        elif mark == "[" and "=" in token:
            raise _Fault("feature grammars are not supported; expand the features into plain symbols", number, token)
        elif mark == "[":
            weight = _weight(token[1:-1].strip(), number)
        elif token == "/":
            raise _Fault("this rule has `/ weight`, but the file's first rule does not", number, token)
        elif mark in "‘“„":
            raise _Fault("a word needs straight quotes, and this one is curly", number, token)
        elif IS_SYMBOL(token):
            items.append(_symbol(token))
        elif mark == "`" and len(token) > 1:
            items.append(Word(parse_string(token[1:])))
        else:
            raise _Fault(
                f"unexpected {quote(token)}; a word goes in quotes, and each rule on its own line", number, token
            )


def _symbol(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token) if "\\" in token else token


def _weight(text: str, number: int) -> float:
    try:
        weight = parse_weight(text)
        if weight is None:
            raise DataError(f"the weight {quote(text)} is not a number like 0.25, 2.5e-1 or 1/4")
        return checked_weight(weight)
    except DataError as fault:
        raise _Fault(str(fault), number, text) from None


def _slashed_rules(lines: Sequence[str]) -> Written:
    starts, rows = [], []
    for number, line in enumerate(lines, 1):
        if not line.strip() or _is_comment(line):
            continue
        if found := SLASHED(line):
            rows.append((number, found[1], found[2].split(), _weight(found[3], number)))
        elif line.lstrip().startswith("%"):
            starts.append(_directive(TOKEN.findall(line), number))
        else:
            raise _Fault("expected `LHS -> RHS / weight`, as in the file's first rule", number, "")
    symbols = {lhs: number for number, lhs, _, _ in reversed(rows)}
    in_phrases = {name for _, _, names, _ in rows if len(names) > 1 for name in names}
    # A word may be spelled like a symbol (`NNP -> S`, `. -> .`). Parts of speech are where that happens.
    lexical: Counter[str] = Counter()
    for _, lhs, names, _ in rows:
        lexical[lhs] += -len(rows) if len(names) != 1 else 1 if names[0] not in symbols or names[0] == lhs else -1

    def item(name: str, lhs: str) -> str | Word:
        if len(name) > 2 and name[0] == name[-1] and name[0] in "'\"":
            return Word(name[1:-1])
        return Word(name) if name not in symbols or (lexical[lhs] > 0 and (name in in_phrases or name == lhs)) else name

    rules = [
        WrittenRule(number, Production(lhs, tuple(item(n, lhs) for n in names)), w) for number, lhs, names, w in rows
    ]
    used = {part for line in rules for part in line.rule.rhs if part != line.rule.lhs}
    roots = [lhs for lhs in sorted(symbols, key=symbols.__getitem__) if lhs not in used]
    usual = [name for name in USUAL_STARTS if name in symbols]
    likely = [name for name in usual if name in roots] + usual + roots + [lhs for _, lhs, _, _ in rows[:1]]
    return Written(starts or [(symbols[name], name) for name in likely[:1]], rules)


_Oddity = tuple[_Fault, str]
"""A likely mistake and what NLTK makes of it. It is a warning in a file that NLTK accepts, and otherwise an error."""


def _odd_starts(starts: Sequence[tuple[int, str]], rules: Sequence[WrittenRule]) -> Iterator[_Oddity]:
    (first, start), *others = starts
    for number, other in others:
        if other != start:
            yield (
                _Fault(f"line {first} has already made {quote(start)} the start symbol", number, other),
                "the last counts",
            )
    number, start = starts[-1]
    if not any(line.rule.lhs == start for line in rules):
        hint = suggestion(start, list(dict.fromkeys(line.rule.lhs for line in rules)))
        yield _Fault(f"the start symbol {quote(start)} has no rule{hint}", number, start), "no sentence has a parse"


def _odd_weights(rules: Sequence[WrittenRule]) -> Iterator[_Oddity]:
    weighted = next((line.number for line in rules if line.weight is not None), None)
    lines: dict[Production, int] = {}
    for number, rule, weight in rules if weighted else ():
        if weight is None:
            yield _Fault(f"`{rule}` has no weight, but a rule on line {weighted} has one", number, ""), "it weighs 0"
        elif rule in lines:
            yield _Fault(f"a duplicate rule: `{rule}` is also on line {lines[rule]}", number, ""), "the weights add up"
        lines.setdefault(rule, number)


def _stray_slashes(rules: Sequence[WrittenRule]) -> Iterator[_Oddity]:
    for line in itertools.islice(filter(_ends_in_weight, rules), 1):
        yield _Fault("this rule ends in `/ weight`, but not all do", line.number, ""), "those are two more symbols"


def _weights(rules: Sequence[WrittenRule]) -> dict[Production, float]:
    """With no weights at all, a grammar is a set of rules that each weigh 1, and so counts parses."""
    if all(line.weight is None for line in rules):
        return {line.rule: 1.0 for line in rules}
    weights: dict[Production, float] = {}
    for _, rule, weight in rules:
        weights[rule] = weights.get(rule, 0.0) + (weight or 0.0)
    return weights
