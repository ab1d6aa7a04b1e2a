"""Break up long products by variable elimination, so that every term is short enough to order exhaustively.

Each variable's bucket becomes a block. Derivatives and derivations then pass through the same blocks, at the same cost.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

from perplc.planner.scopes import Guard, Scope, Variables
from perplc.planner.terms import WIDEST_TEST, bindings, tidy
from perplc_ir.affine import INTEGER, Affine, Test
from perplc_ir.plan import Access, Plan, Tensor, Term

LONGEST_TERM, MOST_INTEGERS = 7, 8
OPEN_SIZE, LENGTH = 30, 10**6
CROWDED = 48
"""A variable with more neighbours than this is scored by their number alone, which keeps a hub from being quadratic."""

_Graph = dict[str, set[str]]


def _has_many_operands(term: Term) -> bool:
    return len(term.operands) > LONGEST_TERM


def split_sums(plan: Plan) -> Plan:
    """Split the terms that sum over Ints which only their tests link, as `a + b + c` does, where that is less work."""
    tensors, terms = list(plan.tensors), []
    for term in plan.equations:
        integers = {name for name, number in term.positions if number == INTEGER}
        accessed = {name for access in (term.head, *term.operands) for v in access.positions for name in v.names}
        parts = [term]
        if len(integers) > MOST_INTEGERS or (len(integers) > 2 and not integers <= accessed):
            count = len(tensors)
            parts = _Buckets(_with_partial_sums(term), tensors).run()
            if len(integers) <= MOST_INTEGERS and max(map(_loops, parts), default=0) >= _loops(term):
                parts = [term]
                del tensors[count:]
        terms += parts
    return replace(plan, tensors=tuple(tensors), equations=tuple(terms))


def _with_partial_sums(term: Term) -> Term:
    """Name the partial sums of each test on many Ints, so that no test links more than three."""
    positions, tests = list(term.positions), []
    named: list[tuple[list[tuple[str, int]], Affine]] = []
    # Two tests on one long sum must share its partial sums, or each step would range over both.
    equations: list[Affine] = []
    for test in sorted(term.tests, key=lambda test: test.relation != "=="):
        value = test.value
        for equation in equations:
            value = min(value, value + equation, value - equation, key=lambda each: len(each.terms))
        equations += [value] * (test.relation == "==" and len(value.terms) > WIDEST_TEST)
        for ((one, a), (other, b)), gap in named:
            times = value.coefficient(one) // a
            if times and (value.coefficient(one), value.coefficient(other)) == (a * times, b * times):
                value += gap * times
        while len(summands := [each for each in value.terms if each[0] in dict(positions)]) > WIDEST_TEST:
            first = sorted(summands, key=lambda each: not each[0].startswith("part"))[:2]
            positions.append((f"part{len(positions)}", INTEGER))
            gap = Affine.of(positions[-1][0]) - Affine.sum(first)
            tests.append(Test(gap, "=="))
            named.append((first, gap))
            value += gap
        tests.append(Test(value, test.relation))
    return replace(term, positions=tuple(positions), tests=tuple(tests))


def _loops(term: Term) -> int:
    names = dict(term.positions).keys()
    equations = [test for test in term.tests if test.relation == "==" and not names.isdisjoint(test.value.names)]
    return len(names - {each.name for each in bindings(term)}) - len(equations)


def split_long_terms(plan: Plan, is_long: Callable[[Term], bool] = _has_many_operands) -> Plan:
    tensors = list(plan.tensors)
    terms = [part for term in plan.equations for part in (_Buckets(term, tensors).run() if is_long(term) else [term])]
    return replace(plan, tensors=tuple(tensors), equations=tuple(terms))


@dataclass(eq=False)
class _Product:
    """Pieces that are multiplied together, with everything but `variables` summed out."""

    variables: Variables
    operands: list[Access] = field(default_factory=list)
    guards: list[Guard] = field(default_factory=list)
    is_summed: bool = False


class _Buckets:
    def __init__(self, term: Term, tensors: list[Tensor]) -> None:
        self.scope, self.tensors = Scope(term), tensors
        self.terms: list[Term] = []
        self.notes = list(term.notes)

    def run(self) -> list[Term]:
        scope = self.scope
        products = [_Product(scope.variables(operand), [operand]) for operand in scope.term.operands]
        products += [_Product(scope.variables(guard), [], [guard]) for guard in scope.guards]
        products += [_Product(scope.variables(value)) for _, _, value in self.notes if len(value.terms) > 1]
        weights = dict.fromkeys(scope.inputs, math.log(LENGTH))
        weights |= {name: math.log(OPEN_SIZE if isinstance(size, str) else size) for name, size in scope.sizes.items()}
        order = elimination_order([p.variables for p in products], scope.variables(scope.term.head), weights)
        rank = {name: place for place, name in enumerate(order)}
        buckets: dict[int, list[_Product]] = defaultdict(list)

        def file(product: _Product) -> None:
            buckets[min((rank[name] for name in product.variables if name in rank), default=len(order))].append(product)

        for product in products:
            file(product)
        for place, name in enumerate(order):
            members = buckets.pop(place)
            product = members[0] if len(members) == 1 else self._multiply(members)
            file(replace(product, variables=product.variables - {name}, is_summed=True))
        last = self._multiply(buckets[len(order)])
        rest = replace(scope.rest(last.operands, last.guards), notes=tuple(self.notes))
        return [*self.terms, *filter(None, [tidy(rest)])]

    def _multiply(self, members: list[_Product]) -> _Product:
        operands = [self._store(member) for member in members if member.is_summed]
        operands += [operand for member in members if not member.is_summed for operand in member.operands]
        while len(operands) > LONGEST_TERM:
            operands.sort(key=lambda operand: (len(found := self.scope.variables(operand)), sorted(found)))
            chunks = [operands[start : start + 4] for start in range(0, len(operands), 4)]
            operands = [
                self._store(_Product(frozenset().union(*map(self.scope.variables, chunk)), chunk)) for chunk in chunks
            ]
        guards = [guard for member in members if not member.is_summed for guard in member.guards]
        return _Product(frozenset().union(*(member.variables for member in members)), operands, guards)

    def _store(self, product: _Product) -> Access:
        scope = self.scope
        like = self.tensors[scope.term.head.tensor]
        tensor, access = scope.temporary(like, len(self.tensors), scope.in_order(product.variables))
        self.tensors.append(tensor)
        # The tests that its variables settle come along: they keep its reads inside the input.
        settled = [test for test in scope.term.tests if scope.variables(test) <= product.variables]
        part = scope.part(access, product.operands, product.guards + list(settled))
        notes = tuple(note for note in self.notes if scope.variables(note[2]) <= dict(part.positions).keys())
        self.notes = [note for note in self.notes if note not in notes]
        self.terms += filter(None, [tidy(replace(part, notes=notes))])
        return access


def elimination_order(cliques: list[Variables], kept: Variables, weights: Mapping[str, float]) -> list[str]:
    """The cheaper of two greedy orders: fewest new edges first, or smallest bucket first."""

    def size(graph: _Graph, name: str) -> float:
        return sum(weights[other] for other in graph[name])

    def fill(graph: _Graph, name: str) -> float:
        pairs = itertools.combinations(sorted(graph[name]), 2)
        return sum(weights[one] * weights[other] for one, other in pairs if other not in graph[one])

    return min((_greedy_order(cliques, kept, weights, score) for score in (fill, size)), key=lambda found: found[0])[1]


def _greedy_order(
    cliques: Iterable[Variables], kept: Variables, weights: Mapping[str, float], score: Callable[[_Graph, str], float]
) -> tuple[float, list[str]]:
    graph: _Graph = defaultdict(set)
    for clique in cliques:
        for name in clique:
            graph[name] |= clique - {name}

    def entry(name: str) -> tuple[int, float, int, str]:
        count = len(graph[name])
        return (count, 0.0, count, name) if count > CROWDED else (0, round(score(graph, name), 6), count, name)

    latest = {name: entry(name) for name in graph if name not in kept}
    heap = sorted(latest.values())
    cost, order = 0.0, []
    while heap:
        top = heapq.heappop(heap)
        if latest.get(name := top[-1]) != top:
            continue
        del latest[name]
        order.append(name)
        neighbours = graph.pop(name)
        cost += math.exp(min(600.0, math.fsum(weights[other] for other in (name, *neighbours))))
        affected = set(neighbours)
        for other in neighbours:
            graph[other].discard(name)
            if added := neighbours - graph[other] - {other}:
                graph[other] |= added
                affected |= graph[other] if len(graph[other]) <= CROWDED else set()
        for other in affected & latest.keys():
            latest[other] = entry(other)
            heapq.heappush(heap, latest[other])
    return cost, order
