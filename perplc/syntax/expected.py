"""Say in words what the parser expected where it got stuck.

By then it has reduced all it can, so its state is that of the innermost construct that is unfinished, and the tokens
that the state can shift are the ways to go on with that construct.
"""

from __future__ import annotations

import unicodedata
from typing import NamedTuple

from perplc.support.diagnostics import Diagnostic, Label
from perplc.support.wording import alternatives
from perplc.syntax.layout import DECLARES, OPENERS, STARTS_ATOM, STARTS_TERM
from perplc.syntax.table import END, State
from perplc.syntax.tokens import RESERVED, Token

PHRASES = {"atom": "an expression", "pattern_atom": "a pattern", "type_atom": "a type"}
STARTERS = STARTS_TERM | OPENERS | {"Bool", "fix", "-"}
WORDS = {"NAME": "a name", "NUMBER": "a number", "STRING": "a path in double quotes", "ARROW": "`->`"}
AWAITED = {")": "(", ">": "<", "]": "[", "then": "if", "else": "if", "of": "case"}
STEPS = ("let", "factor", "observe", "unfold")


class Stuck(NamedTuple):
    """`pending` are the tokens of the constructs that are unfinished."""

    token: Token
    previous: Token
    state: State
    pending: list[Token]


def explain(stuck: Stuck) -> Diagnostic:
    token, previous, state, pending = stuck
    if token.kind == "INVALID":
        return _invalid_character(token)
    if token.kind == "NaN":
        return Diagnostic("`NaN` is neither a weight nor a name", token.span, notes=("weights run from 0 to Infinity",))

    phrases = [phrase for symbol, phrase in PHRASES.items() if symbol in state.gotos]
    if "signature" in state.gotos:
        phrases = ["a parameter"]
    kinds = [kind for kind in state.shifts if not (phrases and kind in STARTERS) and kind != "END_OF_CASE"]
    if ")" in kinds and not phrases:
        kinds = [kind for kind in kinds if kind != ":"]
    wanted = phrases + [WORDS.get(kind, f"`{kind}`") for kind in kinds]
    if token.kind in (END, "END_OF_CASE"):
        message = f"expected {alternatives(wanted)} after `{previous.text}`"
    elif wanted:
        message = f"expected {alternatives(wanted)}, but found {_describe(token)}"
    else:
        message = f"did not expect {_describe(token)} here"

    openers = {AWAITED[kind] for kind in kinds if kind in AWAITED}.union(STEPS if "in" in kinds else ())
    opener = next((earlier for earlier in reversed(pending) if earlier.kind in openers), None)
    related = (Label(opener.span, f"this `{opener.text}` is unfinished"),) if opener else ()
    return Diagnostic(message, token.span, related=related, help=_advice(stuck, kinds))


def _describe(token: Token) -> str:
    text = token.text if len(token.text) < 40 else token.text[:30] + "..."
    return f"the name `{text}`" if token.kind == "NAME" else f"`{text}`"


def _advice(stuck: Stuck, kinds: list[str]) -> str:
    token, previous, state, _ = stuck
    if ("." in (token.kind, previous.kind) and "NUMBER" in (token.kind, previous.kind)) or kinds == ["NUMBER"]:
        return "a decimal point needs a digit on each side, and a projection is written `pair.1`"
    if token.kind == "." and "atom" in state.gotos:
        return "a decimal point needs a digit on each side, as in `0.5`"
    if token.kind in ("\\", "let", "factor", "if", "case", "amb") and previous.kind in STARTS_ATOM | {")", "amb"}:
        return f"an argument that starts with `{token.text}` needs parentheses around it"
    if token.kind in DECLARES and not kinds:
        return "end the declaration before it with `;`, or start a new line"
    if token.kind in DECLARES or (token.kind in RESERVED and "NAME" in state.shifts and "atom" not in state.gotos):
        return f"`{token.text}` is a reserved word, so it cannot be a name"
    if token.kind in ("->", "=>") and "." in kinds:
        return "a function is written `\\x. body`"
    if token.kind in ("->", "=>"):
        return "each branch of a `case` starts with `|`, or on a line of its own under the first"
    if token.kind == "=" and "ARROW" in kinds:
        return "a branch is written `pattern -> result`"
    if token.kind == "|" and "ARROW" in kinds:
        return "patterns cannot share a branch; give each its own, and put what they share in a `define`"
    if "else" in kinds:
        return "every `if` has an `else`; to reject the other runs, write `else fail`"
    if token.kind in (")", ">", "]") and not kinds:
        return "nothing is open for it to close"
    if token.kind == "ORDER":
        return "a comparison has two operands; join several with `&&`, as in `a < b && b < c`"
    if token.kind == "STRING":
        return "there are no strings; declare a datatype, or an open type with `extern data`"
    return ""


def _invalid_character(token: Token) -> Diagnostic:
    char = token.text
    if char == '"':
        return Diagnostic("this quotation mark is not closed on its line", token.span)
    shown = f"`{char}`" if char.isascii() and char.isprintable() else f"U+{ord(char):04X} {unicodedata.name(char, '')}"
    advice = {
        "#": "a comment starts with `--`",
        "!": "negation is written `not`",
        "{": "group with parentheses; a block comment is written `{- ... -}`",
    }
    is_binary = char == "\ufffd" or unicodedata.category(char) in ("Cc", "Cs")
    help = "a program must be text in UTF-8" if is_binary else advice.get(char, "")
    return Diagnostic(f"the character {shown.strip()} has no meaning here", token.span, help=help)
