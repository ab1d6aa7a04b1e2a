"""Turn the patterns of a `case` into a decision tree, and find the values it misses and the branches it never takes.

    decision = Leaf(branch) | Test(place, (head, place..., decision)..., decision?)

A *place* is a part of the scrutinee. No path tests a place twice, so a linear value is unfolded only once. Among the
places that the first remaining pattern needs, the tree prefers one that no other pattern wants whole, because putting a
recursive value back together is a new fold; then the one that most patterns need, as a person would.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from perplc.support.diagnostics import CompileError, Diagnostic, beyond, error, warning
from perplc.support.wording import alternatives
from perplc.types import tree
from perplc.types.model import SUCC, ZERO, Constructor, is_int
from perplc.types.tree import Decision, Head, Leaf, Numeral, Outcome, Place, Test
from perplc_runtime.support.limits import NESTING, PROGRAM_SIZE

MOST_EXAMPLES = 4


class _Row(NamedTuple):
    """A branch, with what is still to be tested of its pattern and what has been bound."""

    branch: int
    tests: dict[Place, tree.Pattern]
    bindings: tuple[tuple[tree.Local, Place], ...]


def decide(case: tree.Case) -> list[Diagnostic]:
    """Give the case its decision tree, and return the warnings."""
    _spell_out_naturals(case)
    builder, case.root = _Builder(case), Place()
    rows = [_extended(_Row(i, {}, ()), None, [case.root], [branch.pattern]) for i, branch in enumerate(case.branches)]
    case.decision = builder.build(rows, is_repeated=False)
    if builder.missing:
        raise _incomplete(case, builder.missing)
    case.repeated = builder.repeated
    return [
        warning(
            "this branch is never taken", branch.pattern.span, notes=["the branches before it match all that it does"]
        )
        for i, branch in enumerate(case.branches)
        if i not in builder.taken
    ]


def _spell_out_naturals(case: tree.Case) -> None:
    patterns = [branch.pattern for branch in case.branches]
    for pattern in patterns:
        patterns += pattern.fields
        if isinstance(pattern.head, Numeral) and pattern.type and not is_int(pattern.type):
            if pattern.head.value > NESTING.value:
                raise beyond(NESTING, "this is nested", pattern.span)
            chain = tree.Pattern(pattern.span, ZERO)
            for _ in range(pattern.head.value):
                chain = tree.Pattern(pattern.span, SUCC, (chain,))
            pattern.head, pattern.fields = chain.head, chain.fields


def _extended(row: _Row, done: Place | None, places: Sequence[Place], patterns: Sequence[tree.Pattern]) -> _Row:
    """The row with patterns for the fields of `done` where its test of `done` was."""
    added, bindings = {}, []
    for place, pattern in zip(places, patterns):
        if pattern.head is not None:
            added[place], place.is_tested = pattern, True
        elif pattern.local and pattern.local.is_used:
            bindings.append((pattern.local, place))
            place.variable = pattern.local
    tests = {} if done else added
    for place, pattern in row.tests.items():
        tests.update(added if place is done else {place: pattern})
    return _Row(row.branch, tests, (*row.bindings, *bindings))


class _Builder:
    def __init__(self, case: tree.Case) -> None:
        self.case = case
        self.known: dict[Place, tuple[Head, Sequence[Place]]] = {}
        self.missing: list[str] = []
        self.taken: set[int] = set()
        self.repeated: set[int] = set()
        self.work_left = PROGRAM_SIZE.value

    def build(self, rows: Sequence[_Row], is_repeated: bool) -> Decision:
        """`is_repeated` if this part of the tree serves more than one constructor."""
        if not rows:
            if len(self.missing) <= MOST_EXAMPLES:
                self.missing.append(self._example(self.case.root)[0])
            return Leaf(-1, ())
        first = rows[0]
        if not first.tests:
            (self.repeated if is_repeated or first.branch in self.taken else self.taken).add(first.branch)
            self.taken.add(first.branch)
            return Leaf(first.branch, first.bindings)

        place = (
            min(first.tests, key=lambda each: _cost(each, rows)) if len(first.tests) > 1 else next(iter(first.tests))
        )
        groups, others = self._split(rows, place)
        outcomes = {}
        for head, (fields, group) in groups.items():
            self.known[place] = (head, fields)
            outcomes[_number(head)] = Outcome(fields, self.build(group, is_repeated))
        default = None
        absent = list(itertools.islice((each for each in _siblings(head) if each not in groups), MOST_EXAMPLES + 1))
        for other in absent[:1] if others else absent:
            self.known[place] = (other, [Place() for _ in other.fields] if isinstance(other, Constructor) else [])
            default = self.build(others, is_repeated or len(absent) > 1)
        del self.known[place]
        return Test(place, outcomes, default)

    def _split(
        self, rows: Sequence[_Row], place: Place
    ) -> tuple[dict[Head, tuple[list[Place], list[_Row]]], list[_Row]]:
        """For each head that is tested at the place, its fields and its rows; and the rows that take any head."""
        groups: dict[Head, tuple[list[Place], list[_Row]]] = {}
        others: list[_Row] = []
        for row in rows:
            pattern = row.tests.get(place)
            if pattern is None:
                others.append(row)
                for _, group in groups.values():
                    group.append(row)
                self.work_left -= len(groups)
            else:
                assert pattern.head is not None
                if pattern.head not in groups:
                    groups[pattern.head] = ([Place(place.variable) for _ in pattern.fields], others.copy())
                fields, group = groups[pattern.head]
                group.append(_extended(row, place, fields, pattern.fields))
                self.work_left -= len(row.tests)
            if self.work_left < 0:
                raise beyond(PROGRAM_SIZE, "the patterns of this `case` expand to", self.case.span)
        return groups, others

    def _example(self, place: Place) -> tuple[str, bool]:
        """A pattern for the values that lead here, and whether it can be a field without parentheses."""
        if place not in self.known:
            return "_", True
        head, fields = self.known[place]
        parts = [self._example(field) for field in fields]
        atoms = [text if is_atom else f"({text})" for text, is_atom in parts]
        if isinstance(head, int):
            return f"({', '.join([text for text, _ in parts])})", True
        if isinstance(head, Numeral):
            return str(head.value), head.value >= 0
        if head is ZERO or (head is SUCC and atoms[0].isdigit()):
            return str(int(atoms[0]) + 1 if atoms else 0), True
        return " ".join([head.name, *atoms]), not atoms


def _number(head: Head) -> int:
    return head.number if isinstance(head, Constructor) else head.value if isinstance(head, Numeral) else 0


def _siblings(head: Head) -> Iterable[Head]:
    """Heads of the same type. Ints never run out, so the ones from 0 are examples enough."""
    if isinstance(head, Numeral):
        return map(Numeral, itertools.count())
    return head.datatype.constructors if isinstance(head, Constructor) else ()


def _cost(place: Place, rows: Sequence[_Row]) -> tuple[bool, bool, int]:
    head = rows[0].tests[place].head
    if isinstance(head, int):
        return False, False, -len(rows) - 1
    skipping = [i for i, row in enumerate(rows) if place not in row.tests]
    is_rebuilt = place.variable is not None and bool(skipping)
    is_recursive = isinstance(head, Constructor) and head.datatype.recursive is not None
    return is_rebuilt and is_recursive, is_rebuilt, -min(skipping, default=len(rows))


def _incomplete(case: tree.Case, missing: Sequence[str]) -> CompileError:
    examples = [f"`{example}`" for example in missing[:MOST_EXAMPLES]] + ["others"] * (len(missing) > MOST_EXAMPLES)
    if case.is_binder:
        advice = "a `let` or a parameter must match every value; use a `case`, with `_ -> fail` to reject the rest"
        return error(f"this pattern does not match {alternatives(examples)}", case.span, help=advice)
    heading = case.span._replace(end_line=case.scrutinee.span.end_line, end_column=case.scrutinee.span.end_column)
    advice = "add a branch for each; `_ -> fail` rejects the runs that no other branch matches"
    return error(f"this `case` has no branch for {alternatives(examples)}", heading, help=advice)
