"""Parse one file, a declaration at a time, so that a syntax error in one does not hide those in the others.

The parser is a loop over the LALR table with a stack of its own, so nesting costs no recursion.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from perplc.support.diagnostics import CompileError, Diagnostic, Label
from perplc.syntax import angles, build, layout, table
from perplc.syntax.expected import Stuck, explain
from perplc.syntax.tokens import Token, tokenize
from perplc_ir import ast
from perplc_ir.source import Span


class File(NamedTuple):
    """`words` are the contextual words that are not keywords here, because a declaration has taken them."""

    declarations: tuple[ast.Declaration | ast.Import, ...]
    main: ast.Term | None
    words: set[str]


def parse_file(text: str, file: str, imported_words: Collection[str] = (), comparisons: bool = True) -> File:
    """Without `comparisons`, every `<` and `>` is a bracket."""
    items = list(layout.split_items(tokenize(text, file)))
    names = layout.declared_words(items).union(imported_words)
    functions = angles.declared_functions(items) if comparisons else None
    declarations: list[ast.Declaration | ast.Import] = []
    main: ast.Term | None = None
    faults: list[Diagnostic] = []
    for tokens in items:
        try:
            item = _parse_item(tokens, names, functions)
        except CompileError as fault:
            faults += fault.diagnostics
            continue
        if main is not None and not faults:
            faults.append(_after_the_end(item.span, main))
        if isinstance(item, ast.Declaration | ast.Import):
            declarations.append(item)
        else:
            main = item
    if faults:
        raise CompileError(*faults)
    return File(tuple(declarations), main, names)


def _after_the_end(span: Span, main: ast.Term) -> Diagnostic:
    return Diagnostic(
        "the program goes on after its final expression",
        span,
        related=(Label(main.span, "this is read as the final expression"),),
        help="put the final expression last; if it belongs to the declaration before it, indent it",
    )


def _parse_item(
    tokens: list[Token], names: set[str], functions: Collection[str] | None
) -> ast.Declaration | ast.Import | ast.Term:
    """A contextual word is a keyword until that fails, as it must where the word is bound: then it is a name."""
    failures: list[Stuck] = []
    while True:
        bracketed = layout.mark_keywords(tokens, names)
        compared = bracketed if functions is None else angles.mark_comparisons(bracketed, functions)
        for reading in [compared] if compared == bracketed else [compared, bracketed]:
            outcome = _run(layout.separate_branches(reading))
            if not isinstance(outcome, Stuck):
                return outcome
            if reading is compared or not _is_in_spaced_angle(outcome, reading):
                failures.append(outcome)
        # An import that is not read yet may bind a word that this file uses, so the last resort is to have no keywords.
        words = {token.text for token in tokens if token.text in layout.CONTEXTUAL} - names
        if not words:
            raise CompileError(explain(max(reversed(failures), key=lambda stuck: stuck.token.span)))
        names = names | (words & {failures[-1].token.kind} or words)


def _is_in_spaced_angle(stuck: Stuck, tokens: Sequence[Token]) -> bool:
    """Whether it is stuck after a `<` with a space behind it, which was hardly meant as a bracket."""
    starts = {token.span[1:3] for token in tokens if token.kind != "="}
    return any(token.kind == "<" and token.span[3:] not in starts for token in stuck.pending)


def _run(tokens: Sequence[Token]) -> ast.Declaration | ast.Import | ast.Term | Stuck:
    rules, states = table.load()
    actions = vars(build)
    shifts = [state.shifts for state in states]
    previous = tokens[0].span
    file, _, _, line, column = tokens[-1].span
    # An entry of the stack is a state, the value that led to it, and the span of that value's first token.
    stack, firsts = [0], [previous]
    values: list[Any] = [None]
    everything = (*tokens, Token(table.END, "", Span(file, line, column, line, column + 1), 0))
    for place, token in enumerate(everything):
        kind = token[0]
        while (target := shifts[stack[-1]].get(kind)) is None:
            _, _, reductions, default = state = states[stack[-1]]
            number = reductions.get(kind, default)
            if number is None:
                if stack[-1] == states[0].gotos["start"] and kind == table.END:
                    return values[-1]  # type: ignore[no-any-return]
                pending = [value for value in values if isinstance(value, Token)]
                return Stuck(token, everything[max(place - 1, 0)], state, pending)
            symbol, length, kept, action = rules[number]
            if length == 1:
                if action:
                    span = _between(firsts[-1], previous)
                    values[-1] = actions[action](span, values[-1]) if kept else actions[action](span)
                stack[-1] = _after_renaming(stack[-2], symbol, kind)
                continue
            base = len(stack) - length
            first = firsts[base] if length else token.span
            parts = values[base:] if len(kept) == length else [values[base + i] for i in kept]
            del stack[base:], values[base:], firsts[base:]
            stack.append(_after_renaming(stack[-1], symbol, kind))
            values.append(actions[action](_between(first, previous), *parts) if action else parts[0])
            firsts.append(first)
        previous = token[2]
        stack.append(target)
        values.append(token)
        firsts.append(previous)
    raise AssertionError("the end of the input is never shifted")


@functools.cache
def _after_renaming(below: int, symbol: str, kind: str) -> int:
    """The state after a symbol, and after the rules that only rename it, as from an atom up to a term."""
    rules, states = table.load()
    while True:
        state = states[number := states[below].gotos[symbol]]
        if kind in state.shifts or (rule := state.reductions.get(kind, state.default)) is None:
            return number
        symbol, length, _, action = rules[rule]
        if length != 1 or action:
            return number


def _between(first: Span, last: Span) -> Span:
    return first if first is last else tuple.__new__(Span, (first[0], first[1], first[2], last[1], last[4]))
