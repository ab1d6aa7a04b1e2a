"""Find the supports of a plan that has Ints, by abstract interpretation over polyhedra.

As for any plan, a forward pass finds the cells that can be nonzero, and a backward pass those that the result demands.
A recursion is followed for a few rounds and then widened: a bound that keeps moving jumps to the next threshold, or is
dropped. The thresholds are the recursion's own tests. A few more rounds then win back what the jump overshot.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from perplc.planner.budget import CornerBudget
from perplc.planner.cones import TooManyRays
from perplc.planner.equations import Group, groups
from perplc.planner.polyhedra import NEVER, Constraints, Polyhedron, hull, polyhedron_of
from perplc.planner.terms import tidy
from perplc.planner.zones import at_access, position_constraints, position_inequalities, term_polyhedron, term_zone
from perplc.support.diagnostics import CompileLimitError, Diagnostic
from perplc_ir.affine import Affine, Test, axis, length
from perplc_ir.domains import INT, Open, Product, variants
from perplc_ir.interface import Derived, Interface
from perplc_ir.plan import Access, Computed, Plan, Tensor, Term, returned_tensors
from perplc_ir.source import Span

JOINS_BEFORE_WIDENING, WIDENINGS_WITH_THRESHOLDS, NARROWINGS, PASSES = 2, 24, 2, 3
STEEPEST = 16
"""A constraint with a larger coefficient on an axis is an accident of the program's constants, and seldom of use."""

_Site = tuple[Term, Access]
_Supports = dict[int, Constraints]
"""A tensor that is left out has no cell."""


def infer_ranges(plan: Plan) -> Plan:
    """Set every support, and remove the terms that have no point in them. A support may be unbounded."""
    analysis = _Analysis(plan)
    found = analysis.run()
    tensors = list(plan.tensors)
    for number, tensor in enumerate(tensors):
        is_stored = number in found and tensor.positions and not isinstance(tensor.source, Computed)
        tensors[number] = replace(tensor, support=_simplest(tensor, found[number], analysis.facts) if is_stored else ())
    live = (term for term in plan.equations if all(a.tensor in found for a in (term.head, *term.operands)))
    terms = (_settled(term, tensors) for term in live if not analysis.region(term, found, found).is_empty)
    return replace(plan, tensors=tuple(tensors), equations=tuple(filter(None, terms)))


def nonzero_cells(plan: Plan) -> Mapping[int, Constraints]:
    """Where each tensor can be nonzero, whether or not the result needs it there. One that is left out is all zero."""
    return _Analysis(plan).forward(dict.fromkeys(range(len(plan.tensors)), ()))


def _too_many_integers(definition: str, span: Span) -> CompileLimitError:
    subject = f"`{definition}`" if definition else "this expression"
    advice = "let fewer Ints depend on each other at once: pass on their sum, or whatever else is needed of them"
    return CompileLimitError(
        Diagnostic(f"{subject} links too many Ints for their ranges to be found", span, help=advice)
    )


def length_facts(interface: Interface) -> list[Affine]:
    """What holds of the lengths in every call."""
    names = {given.name: Affine.of(length(number)) for number, given in enumerate(interface.inputs)}
    facts = [names[given.name] for given in interface.inputs if given.type != INT and given.is_used]
    used = {
        leaf
        for parameter in interface.parameters
        if parameter.is_used and interface.extents
        for variant in variants(Product(parameter.domains), interface.datatypes)
        for leaf in variant.leaves
    }
    facts += [names[of] + offset for fin, (of, offset) in interface.extents.items() if of and Open(fin) in used]
    for value, derived in [(names[given.name], given.derived) for given in interface.inputs if given.derived]:
        facts += [value, value - derived.left] if derived == Derived(derived.left) else [value]
    ends = {given.extreme: names[given.name] for given in interface.inputs if given.extreme}
    return facts + [value - ends["least", of] for (end, of), value in ends.items() if end == "greatest"]


def _cells(tensor: Tensor, constraints: Iterable[Affine]) -> Polyhedron:
    return polyhedron_of(((axis(k), number) for k, number in enumerate(tensor.positions)), (), constraints)


def _own_cell(tensor: Tensor) -> tuple[Affine, ...]:
    return tuple(Affine.of(axis(k)) for k in range(len(tensor.positions)))


class _Analysis:
    def __init__(self, plan: Plan) -> None:
        self.tensors, self.facts = plan.tensors, length_facts(plan.interface)
        self.corners = CornerBudget(plan)
        self.returned = returned_tensors(plan)
        self.order = groups(plan.equations, self.returned)
        self.writers: dict[int, list[_Site]] = defaultdict(list)
        self.readers: dict[int, list[_Site]] = defaultdict(list)
        for term in (term for group in self.order for term in group.terms):
            self.writers[term.head.tensor].append((term, term.head))
            for operand in term.operands:
                self.readers[operand.tensor].append((term, operand))

    def run(self) -> _Supports:
        """Each pass starts from what the last one found, which can bound an Int that depends on another's bounds."""
        known: _Supports = {number: () for group in self.order for number in group.tensors}
        for _ in range(PASSES):
            before, known = known, self._backward(self.forward(known))
            charts = (number for number in known if not self.tensors[number].source)
            if known == before or not any(_cells(self.tensors[n], known[n]).unbounded for n in charts):
                break
        return known

    def region(self, term: Term, heads: _Supports, operands: _Supports) -> Polyhedron:
        if term.head.tensor not in heads or any(operand.tensor not in operands for operand in term.operands):
            return polyhedron_of((), (), [NEVER])
        constraints = [at_access(value, term.head) for value in heads[term.head.tensor]]
        constraints += [at_access(value, operand) for operand in term.operands for value in operands[operand.tensor]]
        head = self.tensors[term.head.tensor]
        try:
            found = term_polyhedron(term, self.tensors, [*constraints, *self.facts])
        except TooManyRays:
            raise _too_many_integers(head.definition, term.span if term.span.line else head.span) from None
        self.corners.spend(term, constraints, len(found.cone.rays))
        return found

    def forward(self, known: _Supports) -> _Supports:
        found = {number: known[number] for number in known if self.tensors[number].source}

        def image(number: int) -> Constraints:
            return hull(tuple((self.region(term, known, found), head.positions) for term, head in self.writers[number]))

        for group in self.order:
            if group.terms:
                self._solve(group, image, known, found)
        return found

    def _backward(self, known: _Supports) -> _Supports:
        found: _Supports = {}

        def image(number: int) -> Constraints:
            if number in self.returned or (self.tensors[number].source and not self.tensors[number].positions):
                return known[number]
            return hull(tuple((self.region(term, found, known), at.positions) for term, at in self.readers[number]))

        for group in reversed(self.order):
            self._solve(group._replace(tensors=group.tensors[::-1]), image, known, found)
        return found

    def _solve(self, group: Group, image: Callable[[int], Constraints], known: _Supports, found: _Supports) -> None:
        """Put in `found` some cells within those `known` that hold their own image."""
        members = [number for number in group.tensors if number in known]
        joins: Counter[int] = Counter()
        is_changed = True
        while is_changed:
            is_changed = False
            for number in members:
                tensor = self.tensors[number]
                try:
                    new = _cells(tensor, image(number))
                except TooManyRays:
                    raise _too_many_integers(tensor.definition, tensor.span) from None
                if new.is_empty or (number in found and all(map(new.implies, found[number]))):
                    continue
                if number in found:
                    old, cell = _cells(tensor, found[number]), _own_cell(tensor)
                    new = _cells(tensor, hull(((old, cell), (new, cell))))
                    joins[number] += _equations(new) >= _equations(old)
                    if joins[number] > JOINS_BEFORE_WIDENING:
                        bounds = list(found[number])
                        if joins[number] <= WIDENINGS_WITH_THRESHOLDS:
                            bounds += [*known[number], *self._thresholds(number, known), *_octagon(old)]
                        new = _cells(tensor, filter(new.implies, bounds))
                found[number], is_changed = new.constraints, group.is_recursive
        for _ in range(NARROWINGS * group.is_recursive):
            for number in (number for number in members if number in found):
                new = _cells(self.tensors[number], [*image(number), *found[number]])
                if new.is_empty:
                    del found[number]
                else:
                    found[number] = new.constraints

    def _thresholds(self, number: int, known: _Supports) -> set[Affine]:
        """The tests of the terms that use a tensor, in terms of its axes, both ways round and give or take one."""
        found = set()
        for term, access in self.writers[number] + self.readers[number]:
            axes = {
                value.names[0]: Affine.of(axis(k), -value.constant)
                for k, value in enumerate(access.positions)
                if len(value.terms) == 1 and value.terms[0][1] == 1 and value.names[0] in dict(term.positions)
            }
            others = dict(term.positions).keys() - axes.keys()
            tests = [*position_constraints(term), *position_inequalities(term)]
            tests += [at_access(value, o) for o in term.operands for value in known.get(o.tensor, ())]
            found |= {value.substitute(axes) for value in tests if others.isdisjoint(value.names)}
            fixed = [(k, v) for k, v in enumerate(access.positions) if dict(term.positions).keys().isdisjoint(v.names)]
            found |= {Affine.of(axis(k)) - value for k, value in fixed}
        return {side + slack for value in found for side in (value, -value) for slack in (-1, 0, 1)}


def _equations(cells: Polyhedron) -> int:
    return sum(-value in cells.constraints for value in cells.constraints)


def _octagon(cells: Polyhedron) -> Iterator[Affine]:
    """The bounds on each name, and on the sum and the difference of each two. They need not be facets."""
    names = [Affine(), *map(Affine.of, cells.names[1:])]
    for (u, v), a, b in itertools.product(itertools.combinations(names, 2), (1, -1), (1, -1)):
        if (most := cells.maximum(form := u * a + v * b)) < math.inf:
            yield -form + int(most)


def _simplest(tensor: Tensor, support: Constraints, facts: Sequence[Affine]) -> Constraints:
    """Without the constraints that would only clutter the loops."""
    cells = _cells(tensor, support)

    def is_steep(value: Affine) -> bool:
        return -value not in support and any(abs(c) > STEEPEST for name, c in value.terms if name in cells.inputs)

    if any(map(is_steep, support)):
        box = [
            bound.value - form * bound.divisor
            for name in cells.inputs
            for form in (Affine.of(name), -Affine.of(name))
            for bound in cells.upper_bounds(form)
        ]
        support = _cells(tensor, [*itertools.filterfalse(is_steep, support), *box]).constraints
    linked = {name for value in support if value not in facts for name in value.names}
    return tuple(value for value in support if value not in facts or not linked.isdisjoint(value.names))


def _settled(term: Term, tensors: Sequence[Tensor]) -> Term | None:
    """Where one side of a test with `!=` cannot happen, test for the other."""
    if (region := term_zone(term, tensors)).is_empty:
        return None
    sides = {v: side for v in position_inequalities(term) for side in (v, -v) if region.implies(side)}
    if not sides:
        return term
    tests = (Test(sides[t.value] - 1) if t.relation == "!=" and t.value in sides else t for t in term.tests)
    return tidy(replace(term, tests=tuple(tests)))
