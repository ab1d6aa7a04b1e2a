"""Write a grammar in NLTK's format. What is written reads back exactly, or is refused before the file is made."""

from __future__ import annotations

import warnings
from decimal import Decimal

from perplc.formats.grammars.grammar import Grammar, show_symbol
from perplc.formats.grammars.reader import read_grammar
from perplc.formats.grammars.standard import RULE, WrittenRule, improper_symbol, read_standard
from perplc_runtime.support.errors import DataError, DataWarning, PerplError
from perplc_runtime.support.files import write_atomically
from perplc_runtime.support.text import FilePath, decode_text, file_name
from perplc_runtime.values.names import quote


def show_grammar(grammar: Grammar, weighted: bool = True) -> str:
    """Weights have no exponent, which NLTK cannot read, and all the digits that it takes to read them back."""
    lines = [f"%start {show_symbol(grammar.start)}"]
    for rule, weight in grammar.rules.items():
        lines.append(f"{rule} [{Decimal(repr(float(weight))):f}]" if weighted else str(rule))
    return "\n".join(lines) + "\n"


def write_grammar(path: FilePath, grammar: Grammar) -> None:
    """A `.cfg` file has no weights if they are all 1, since `nltk.CFG` takes none."""
    name = file_name(path)
    text = show_grammar(grammar, not name.lower().endswith(".cfg") or any(w != 1 for w in grammar.rules.values()))
    if not _reads_back(text, grammar):
        raise DataError(f"cannot write {name}: {_unwritable(grammar)}. Rename it, or save the table as .tsv")
    write_atomically(path, text)
    if read_standard(text.split("\n")) is None:
        warnings.warn(f"{name}: perplc reads this grammar, but NLTK will not: {_extension(grammar)}", DataWarning, 2)


def _reads_back(text: str, grammar: Grammar) -> bool:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return read_grammar(decode_text(text.encode(), ""), "") == grammar
    except (PerplError, UnicodeError):
        return False


def _unwritable(grammar: Grammar) -> str:
    for rule in grammar.rules:
        alone = Grammar(rule.lhs, {rule: 1.0})
        if not _reads_back(show_grammar(alone), alone):
            spaced = [s for s in (rule.lhs, *rule.rhs) if isinstance(s, str) and s.split() != [s]]
            if spaced:
                return f"the symbol {quote(spaced[0])} is empty or has a space in it"
            return f"the rule {quote(str(rule))} has a name that the format cannot hold"
    return f"the format cannot hold the start symbol {quote(grammar.start)}" if grammar.rules else "there are no rules"


def _extension(grammar: Grammar) -> str:
    for rule in grammar.rules:
        if not RULE(str(rule)):
            return f"the rule {quote(str(rule))} has a symbol or a word that NLTK's format cannot hold"
    if (symbol := improper_symbol([WrittenRule(0, *pair) for pair in grammar.rules.items()])) is not None:
        return f"the rules of {quote(symbol)} are not probabilities that sum to 1"
    return f"NLTK's format cannot hold the start symbol {quote(grammar.start)}"
