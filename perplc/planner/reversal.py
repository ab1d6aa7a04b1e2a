"""Run a linear recursion from the outside in, when that spares it an axis.

A tail-recursive function hands its final result back up unchanged, so its block has an axis for that result, and pays
for it at every step: X[p, s, r] = A[p, s, t] X[p + 1, t, r] + B[p, s, r]. If it is called at one place with
start[s] X[0, s, r], the same sum is Y[p, s] B[p, s, r], where Y carries the weight of *reaching* each call and has no
axis r. For a hidden Markov model that returns its last state, this is the forward algorithm.

Derivations do not survive this, so a traced plan keeps the order of the source.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from perplc.planner.equations import assign_stages, groups
from perplc.planner.knots import shared_axes
from perplc.planner.position_axes import with_positions
from perplc.planner.ranges import nonzero_cells
from perplc.planner.scopes import Guard, Scope
from perplc.planner.terms import tidy
from perplc.planner.zones import at_access, term_polyhedron
from perplc_ir.affine import INTEGER, Affine, Test
from perplc_ir.plan import Access, Plan, Tensor, Term, returned_tensors

MOST_CALLS = 4
MOST_WRAPPERS = 2


class _Carried(NamedTuple):
    """For each tensor of a recursion, the axes that it only hands on, in corresponding order."""

    positions: dict[int, list[int]]
    symbols: dict[int, list[int]]

    def split(self, access: Access) -> tuple[Access, Access]:
        """An access's other indices, and its carried ones."""
        positions, symbols = self.positions[access.tensor], self.symbols[access.tensor]
        other = access._replace(
            positions=tuple(value for k, value in enumerate(access.positions) if k not in positions),
            symbols=tuple(index for k, index in enumerate(access.symbols) if k not in symbols),
        )
        carried = (tuple(access.positions[k] for k in positions), tuple(access.symbols[k] for k in symbols))
        return other, Access(access.tensor, *carried)


class _Call(NamedTuple):
    """A use from outside, with the pieces of its term that decide where the recursion starts."""

    term: Term
    operand: Access
    starts: list[Access]
    guards: list[Guard]


def reverse_tail_calls(plan: Plan) -> Plan:
    plan = assign_stages(plan)
    for group in groups(plan.equations, returned_tensors(plan)):
        if group.is_recursive and plan.tensors[group.tensors[0]].stage == "input":
            plan = _reverse_group(plan, group.tensors) or _reverse_counted_loop(plan, group.tensors) or plan
    return plan


def _reverse_counted_loop(plan: Plan, members: list[int]) -> Plan | None:
    """A loop from i up to k tests i < k, which its own result implies. Without that test, it only hands k on."""

    def ends(term: Term) -> list[Test]:
        handed = {
            name
            for operand in term.operands
            if operand.tensor == term.head.tensor and operand.tensor in members
            for ours, theirs in zip(term.head.positions, operand.positions)
            if ours == theirs
            for name in ours.names
        }
        return [test for test in term.tests if not handed.isdisjoint(test.value.names)]

    def without(term: Term, tests: Sequence[Test]) -> Term:
        return replace(term, tests=tuple(test for test in term.tests if test not in tests)) if tests else term

    tested = [(term, tests) for term in plan.equations if (tests := ends(term))]
    if len(members) > 1 or INTEGER not in plan.tensors[members[0]].positions or not tested:
        return None
    loose = replace(plan, equations=tuple(without(term, ends(term)) for term in plan.equations))
    if (turned := _reverse_group(loose, members)) is None:
        return None
    nonzero = nonzero_cells(plan)
    for term, tests in tested:
        constraints = [
            at_access(value, operand) for operand in term.operands for value in nonzero.get(operand.tensor, ())
        ]
        region = term_polyhedron(without(term, tests), plan.tensors, constraints)
        if not all(test.relation == ">=" and region.implies(test.value) for test in tests):
            return None
    return turned


def _reverse_group(plan: Plan, members: list[int]) -> Plan | None:
    """A caller that only passes its own arguments on is taken in with the recursion."""
    for _ in range(MOST_WRAPPERS + 1):
        inside = [term for term in plan.equations if term.head.tensor in members]
        uses = [
            (t, o) for t in plan.equations if t.head.tensor not in members for o in t.operands if o.tensor in members
        ]
        if not 0 < len(uses) <= MOST_CALLS or not set(members).isdisjoint(returned_tensors(plan)):
            return None
        if (carried := _carried_axes(members, inside)) is None:
            return None
        calls = [_call(term, operand, carried) for term, operand in uses]
        if None not in calls:
            tensors, used = list(plan.tensors), [term for term, _ in uses]
            terms = [term for term in plan.equations if term not in used]
            for call in filter(None, calls):
                terms += filter(None, map(tidy, _reversed_terms(call, inside, carried, tensors)))
            return replace(plan, tensors=tuple(tensors), equations=tuple(terms))
        members = [uses[calls.index(None)][0].head.tensor, *members]
    return None


def _carried_axes(members: list[int], terms: Sequence[Term]) -> _Carried | None:
    position_links, symbol_links = [], []
    for term in terms:
        recursive = [operand for operand in term.operands if operand.tensor in members]
        if len(recursive) > 1:
            return None
        for operand in recursive:
            scope = Scope(term)
            pieces: list[Access | Guard] = [term.head, *term.operands, *scope.guards]
            uses = Counter(name for piece in pieces for name in scope.names(piece))
            uses.update(name for read in scope.lookups.values() for name in read.at.names)
            plain = {name for name in (*scope.inputs, *scope.sizes) if uses[name] == 2}
            plain_positions = set(map(Affine.of, plain))
            ends = (term.head, operand)
            ours, theirs = ([p if p in plain_positions else object() for p in end.positions] for end in ends)
            position_links.append((term.head.tensor, operand.tensor, ours, theirs))
            own, other = ([s if s in plain else object() for s in end.symbols] for end in ends)
            symbol_links.append((term.head.tensor, operand.tensor, own, other))
    carried = _Carried(shared_axes(members, position_links), shared_axes(members, symbol_links))
    return carried if all(carried.positions[number] or carried.symbols[number] for number in members) else None


def _call(term: Term, operand: Access, carried: _Carried) -> _Call | None:
    """None if where the recursion starts depends on the term's head or on what the recursion hands back."""
    scope, (start, result) = Scope(term), carried.split(operand)
    others = [other for other in term.operands if other is not operand]
    if any(other.tensor in carried.symbols for other in others):
        return None
    pieces: list[Access | Guard] = [*others, *scope.guards]
    linked, count = scope.variables(start), -1
    while count != len(linked):
        count = len(linked)
        linked = linked.union(*(found for found in map(scope.variables, pieces) if found & linked))
    if linked & (scope.variables(term.head) | scope.variables(result)):
        return None
    # Tests on the lengths alone keep the start's reads inside the input.
    guards = [guard for guard in scope.guards if scope.variables(guard) <= linked]
    return _Call(term, operand, [other for other in others if scope.variables(other) & linked], guards)


def _reversed_terms(call: _Call, inside: Sequence[Term], carried: _Carried, tensors: list[Tensor]) -> list[Term]:
    def new_tensor(number: int, part: int) -> int:
        like = tensors[number]
        axes = Access(number, tuple(Affine((), k) for k in range(len(like.positions))), like.sizes)
        _, positions, sizes, _ = carried.split(axes)[part]
        tensors.append(replace(with_positions(like, [value.constant for value in positions]), sizes=sizes))
        return len(tensors) - 1

    reach = {number: new_tensor(number, 0) for number in carried.symbols}
    result = new_tensor(call.operand.tensor, 1)

    def reaching(access: Access) -> Access:
        return carried.split(access)[0]._replace(tensor=reach[access.tensor])

    def handed_back(access: Access) -> Access:
        return carried.split(access)[1]._replace(tensor=result)

    scope = Scope(call.term)
    rest = [other for other in call.term.operands if other is not call.operand and other not in call.starts]
    guards = [guard for guard in scope.guards if guard not in call.guards or not scope.variables(guard)]
    terms = [
        scope.part(reaching(call.operand), call.starts, call.guards),
        scope.rest([*rest, handed_back(call.operand)], guards),
    ]
    for term in inside:
        recursive = next((operand for operand in term.operands if operand.tensor in reach), None)
        operands = (reaching(term.head), *(operand for operand in term.operands if operand is not recursive))
        if recursive is None:
            terms.append(replace(term, head=handed_back(term.head), operands=operands))
        else:
            gone = Scope(term).variables(handed_back(recursive))
            symbols = tuple(symbol for symbol in term.symbols if symbol[0] not in gone)
            positions = tuple(position for position in term.positions if position[0] not in gone)
            terms.append(
                replace(term, head=reaching(recursive), operands=operands, symbols=symbols, positions=positions)
            )
    return terms
