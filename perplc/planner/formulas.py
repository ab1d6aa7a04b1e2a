"""Turn each weight that mentions Ints into a row table, which the runtime fills from the formula for each call.

The table spans the values that the formula's arguments take in one term. An argument that the others determine gets
no axis. Executors then need to know nothing of formulas.
"""

from __future__ import annotations

from dataclasses import replace

from perplc.planner.finiteness import derive
from perplc.planner.polyhedra import Polyhedron, polyhedron_of
from perplc.planner.ranks import upper_bound
from perplc.planner.terms import tidy
from perplc.planner.zones import at_access, term_zone
from perplc_ir.affine import INTEGER, Affine, Bound, Read, Test, axis, length
from perplc_ir.interface import Derived, Extent
from perplc_ir.plan import Access, Computed, Plan, Tensor, Term


def tabulate_formulas(plan: Plan) -> Plan:
    """The plan must have finite supports."""
    if not any(isinstance(tensor.source, Computed) for tensor in plan.tensors):
        return plan
    tables = _Tables(plan)
    terms = tuple(filter(None, map(tables.rewrite, plan.equations)))
    return replace(plan, interface=tables.interface, tensors=tuple(tables.tensors), equations=terms)


class _Tables:
    def __init__(self, plan: Plan) -> None:
        self.interface, self.tensors = plan.interface, list(plan.tensors)
        self.made: dict[Tensor, int] = {}
        self.fins: dict[Extent, str] = {}

    def rewrite(self, term: Term) -> Term | None:
        places = [k for k, o in enumerate(term.operands) if isinstance(self.tensors[o.tensor].source, Computed)]
        if not places:
            return term
        region, operands = term_zone(term, self.tensors), list(term.operands)
        assert isinstance(region, Polyhedron)
        reads, tests = list(term.reads), list(term.tests)
        for place in places:
            operand = operands[place]
            number, indices = self._table(self.tensors[operand.tensor], region.shadow(operand.positions))
            at = Access(number, tuple(at_access(index, operand) for index in indices))
            names = tuple(f"w{place}_{k}" for k in range(len(indices)))
            reads += [Read(name, INTEGER, -1 - len(reads) - k, at.positions[k]) for k, name in enumerate(names)]
            source = self.tensors[number].source
            assert isinstance(source, Computed)
            tests += [Test(at_access(value, at)) for value in source.region]
            operands[place] = Access(number, (), names, operand.path)
        return tidy(replace(term, operands=tuple(operands), reads=tuple(reads), tests=tuple(tests)))

    def _table(self, like: Tensor, constraints: tuple[Affine, ...]) -> tuple[int, list[Affine]]:
        """A table for the arguments that meet some constraints, and its indices in terms of the arguments."""
        assert isinstance(like.source, Computed)
        cells = polyhedron_of(((axis(k), INTEGER) for k in range(len(like.positions))), (), constraints)
        pinned = {name: value for name, value in cells.pinned.items() if name in cells.inputs}
        indices, sizes, arguments = [], [], {}
        for k, name in enumerate(name for name in cells.inputs if name not in pinned):
            offset = self._affine(upper_bound(-Affine.of(name), cells))
            last = self._affine(upper_bound(Affine.of(name), cells))
            indices.append(Affine.of(name) + offset)
            sizes.append(self._fin(last + offset + 1))
            arguments[name] = Affine.of(axis(k)) - offset
        region = {value.substitute(pinned).substitute(arguments) for value in cells.constraints}
        source = Computed(
            like.source.formula,
            tuple(Affine.of(name).substitute(pinned).substitute(arguments) for name in cells.inputs),
            tuple(sorted(value for value in region if value.terms)),
        )
        tensor = replace(like, positions=(), sizes=tuple(sizes), source=source, support=(), labels=())
        if tensor not in self.made:
            self.made[tensor] = len(self.tensors)
            self.tensors.append(tensor)
        return self.made[tensor], indices

    def _affine(self, bound: Bound) -> Affine:
        """A form that is at least the bound."""
        if bound.divisor == 1:
            return bound.value
        self.interface, number = derive(self.interface, Derived(bound.value, divisor=bound.divisor))
        return Affine.of(length(number))

    def _fin(self, count: Affine) -> str:
        extent = Extent(None, count.constant)
        if count.terms:
            self.interface, number = derive(self.interface, Derived(count))
            extent = Extent(self.interface.inputs[number].name)
        if extent not in self.fins:
            self.fins[extent] = f"Fin _#{len(self.interface.extents)}"
            self.interface = replace(self.interface, extents={**self.interface.extents, self.fins[extent]: extent})
        return self.fins[extent]
