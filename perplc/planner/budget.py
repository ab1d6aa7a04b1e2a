"""The limit on planning. Work is counted in terms, so a program passes or fails on every machine alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Sequence

from perplc.support import diagnostics
from perplc_ir.affine import INTEGER, Affine
from perplc_ir.fgg import FGG
from perplc_ir.plan import Entries, Plan, Term
from perplc_ir.source import Span
from perplc_runtime.support import limits
from perplc_runtime.weights.table import Table

TERMS_PER_RULE = 30
VARIABLES_PER_TERM = 6
"""A term with many variables counts as one more for each this many."""
TERMS_PER_INT = 4
"""Finding ranges is slow, so each Int of a term counts as this many terms."""
CORNERS_PER_TERM = 2
POLYHEDRA_PER_OPERATION = 4
"""About how many more are made to bound a product, a quotient or a remainder."""
ORDERS_PER_TERM = ENTRIES_PER_TERM = 100
"""So many steps of the search for a contraction order, or entries of a constant, take as long as a term."""
MOST_SUSPECTS = 8

SHAPES_ADVICE = (
    "each combination of the shapes of the values that it takes, captures and gives is planned apart",
    "it usually helps to count with `Int`, not `Nat`; to give long data as an `extern`; "
    "or to return something finite about a value in place of the value",
)
BRANCHES_ADVICE = (
    "each way through its choices and comparisons of Ints is planned apart",
    "it usually helps to write `range` for an `amb` of many numbers, or a table for a long `if` on an Int",
)
RANGES_ADVICE = (
    "the ranges of its Ints depend on each other in many ways",
    "it usually helps to give each a range with `observe`, or to use a datatype for an Int that only names a state",
)


def allowance(grammar: FGG) -> float:
    return limits.PLANNING.value + TERMS_PER_RULE * len(grammar.rules)


def exhausted(suspects: list[tuple[str, Span]], whole: Span, advice: tuple[str, ...]) -> Exception:
    """`suspects` has definitions and their places, the one that made the most terms first. Some have no name."""
    name, span = next((each for each in suspects[:MOST_SUSPECTS] if each[0]), suspects[0])
    subject = f"`{name}`" if name else "this expression"
    return diagnostics.beyond(limits.PLANNING, f"planning {subject} takes", span if span.line else whole, advice)


def check_integer_terms(plan: Plan, allowed: float) -> Plan:
    """The plan itself, unless it has too many terms with Ints to find their ranges in good time."""
    spent: Counter[tuple[str, Span]] = Counter()
    for term in plan.equations:
        if count := sum(number == INTEGER for _, number in term.positions):
            head = plan.tensors[term.head.tensor]
            spent[head.definition, head.span] += TERMS_PER_INT * count
    if spent.total() > allowed:
        raise exhausted([each for each, _ in spent.most_common()], plan.interface.span, BRANCHES_ADVICE)
    return plan


def check_contractions(plan: Plan, allowed: float) -> Plan:
    """The plan itself, unless ordering its products would take too long. That is 3^k steps for k operands."""
    spent: Counter[tuple[str, Span]] = Counter()
    for term in plan.equations:
        if (head := plan.tensors[term.head.tensor]).stage == "input":
            spent[head.definition, head.span] += 3 ** len(term.operands) // ORDERS_PER_TERM
    if spent.total() > allowed:
        raise exhausted([each for each, _ in spent.most_common()], plan.interface.span, SHAPES_ADVICE)
    return plan


class EntryBudget:
    """Counts the entries that the constant stage makes. A dense table is quick, unless the plan must store it."""

    def __init__(self, plan: Plan, stored: Collection[int]) -> None:
        written = sum(len(tensor.source.weights) for tensor in plan.tensors if isinstance(tensor.source, Entries))
        self._left = ENTRIES_PER_TERM * (limits.PLANNING.value + TERMS_PER_RULE * written)
        self._plan, self._stored, self._spent = plan, stored, Counter[tuple[str, Span]]()

    def spend(self, number: int, table: Table) -> None:
        if table.coordinates is not None or number in self._stored:
            tensor, count = self._plan.tensors[number], table.count_nonzero()
            self._spent[tensor.definition, tensor.span] += count
            self._left -= count
            if self._left < 0:
                suspects = [each for each, _ in self._spent.most_common()]
                raise exhausted(suspects, self._plan.interface.span, SHAPES_ADVICE)


class CornerBudget:
    """Counts the corners of the distinct polyhedra that one search for ranges makes.

    A term's polyhedron is made again in each round of each search. So the largest of each term are counted too, which
    shows within the first rounds whether the rest would take too long.
    """

    def __init__(self, plan: Plan) -> None:
        allowed = limits.PLANNING.value + TERMS_PER_RULE * len(plan.equations)
        self._left, self._left_for_largest = CORNERS_PER_TERM * allowed, allowed
        self._plan, self._seen, self._largest = plan, set[Hashable](), Counter[int]()
        self._spent: Counter[tuple[str, Span]] = Counter()

    def spend(self, term: Term, constraints: Sequence[Affine], corners: int) -> None:
        """`term` is one of the plan's own."""
        if (key := (term.positions, term.tests, term.computes, *constraints)) in self._seen:
            return
        self._seen.add(key)
        head = self._plan.tensors[term.head.tensor]
        more = max(corners * (1 + POLYHEDRA_PER_OPERATION * len(term.computes)) - self._largest[id(term)], 0)
        self._largest[id(term)] += more
        self._spent[head.definition, head.span] += corners + more
        self._left -= corners
        self._left_for_largest -= more
        if min(self._left, self._left_for_largest) < 0:
            raise exhausted([each for each, _ in self._spent.most_common()], self._plan.interface.span, RANGES_ADVICE)
