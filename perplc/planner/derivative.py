"""Differentiate a plan in reverse mode. The result is a plan, with the same executors and every optimization.

Each term `h += a * b` gives `adjoint(a) += adjoint(h) * b`. The adjoints are linear equations in their own right, so
the adjoint of a knot is a linear knot: that is implicit differentiation, and nothing is unrolled. No weight is ever
divided out, so the gradient is right at entries that are 0.

The new plan has two more kinds of given tensor, whose `variant` is the tensor that they are about. A `SEED` is the
adjoint of an output. A `MASK` has the entries of a large static tensor whose derivative is wanted, which keeps the
adjoint of a sparse table sparse.

Each call has its own adjoint for a row table.

A given tensor with positions is a *probe*: it is 1 everywhere, and is there only to be differentiated by.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from perplc.planner.equations import assign_stages, groups, prune
from perplc.planner.hoisting import hoist_static_work
from perplc.planner.order import is_large_table
from perplc.planner.position_axes import drop_unused_positions
from perplc.planner.schedule import schedule
from perplc.planner.supports import find_supports
from perplc.planner.terms import tidy
from perplc_ir.plan import MASK, SEED, Access, Given, Plan, Solve, Tensor, Term, returned_tensors


def differentiate(plan: Plan, is_wanted: Callable[[Tensor], bool]) -> Plan:
    """The gradient of the outputs, weighted by their seeds, with respect to the source tensors that are wanted."""
    plan = prune(plan)
    return gradient_plan(plan, {output.tensor: output.tensor for output in plan.outputs}, is_wanted)


def gradient_plan(plan: Plan, seeded: Mapping[int, int], is_wanted: Callable[[Tensor], bool]) -> Plan:
    """The seed of each output goes to the tensor `seeded[output]`, which has its shape."""
    assert not any(output.positions or output.unfolds for output in plan.outputs), "the result must be finite"
    adjoints = _Adjoints(plan, dependents(plan, is_wanted))
    for output, number in seeded.items():
        if number in adjoints.active:
            adjoints.copy(adjoints.given(SEED, output), number)
    for term in plan.equations:
        for place, operand in enumerate(term.operands):
            if operand.tensor in adjoints.active:
                adjoints.reverse(term, place)
    for number, swept in adjoints.swept.items():
        if plan.tensors[number].stage != "input":
            adjoints.copy(swept, number)

    kept = [
        swept
        for number, swept in adjoints.swept.items()
        if plan.tensors[number].stage != "input" or plan.tensors[number].source
    ]
    both = Plan(
        plan.interface, tuple(adjoints.tensors), (*plan.equations, *adjoints.sweeping), plan.outputs, kept=tuple(kept)
    )
    if any(tensor.source and tensor.positions for tensor in plan.tensors):
        both = _without_probes(both, len(plan.tensors))
    order = groups(adjoints.finishing, adjoints.static.values())
    finish = tuple(Solve(tuple(group.tensors), tuple(group.terms)) for group in order if group.terms)
    # No output need depend on a static tensor that the last groups read, but it has to be computed too.
    read = sorted({o.tensor for term in adjoints.finishing for o in term.operands if o.tensor < len(plan.tensors)})
    scheduled = schedule(replace(hoist_static_work(both), kept=(*both.kept, *read), finish=finish))
    return replace(scheduled, kept=(*both.kept, *scheduled.kept[len(both.kept) + len(read) :]))


def _without_probes(plan: Plan, forward: int) -> Plan:
    """Take out the probes, which are 1, and the position axes that only they needed. Their adjoints stay."""
    probes = {number for number, tensor in enumerate(plan.tensors) if tensor.source and tensor.positions}
    tensors = tuple(
        Tensor(tensor.name, (), (), "bind", tensor.source) if number in probes else replace(tensor, support=())
        for number, tensor in enumerate(plan.tensors)
    )
    terms = (
        replace(term, operands=tuple(o for o in term.operands if o.tensor not in probes)) for term in plan.equations
    )
    plan = find_supports(drop_unused_positions(replace(plan, tensors=tensors, equations=tuple(terms))))
    return replace(plan, tensors=assign_stages(plan).tensors[:forward] + plan.tensors[forward:])


def dependents(plan: Plan, is_wanted: Callable[[Tensor], bool]) -> set[int]:
    """The tensors that depend on a wanted one."""
    active = {number for number, tensor in enumerate(plan.tensors) if tensor.source is not None and is_wanted(tensor)}
    for group in groups(plan.equations, returned_tensors(plan)):
        if any(operand.tensor in active for term in group.terms for operand in term.operands):
            active.update(group.tensors)
    return active


class _Adjoints:
    """A static tensor's adjoint has a part that the sweeps add up, and a total that is finished after them."""

    def __init__(self, plan: Plan, active: set[int]) -> None:
        self.tensors, self.active = list(plan.tensors), active
        self.swept: dict[int, int] = {}
        self.static: dict[int, int] = {}
        self.sweeping: list[Term] = []
        self.finishing: list[Term] = []
        self._given: dict[Given, int] = {}

    def _add(self, tensor: Tensor) -> int:
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def given(self, kind: str, number: int) -> int:
        if (source := Given(kind, number)) not in self._given:
            like = self.tensors[number]
            self._given[source] = self._add(Tensor(f"{like.name}.{kind[1:]}", (), like.sizes, "bind", source))
        return self._given[source]

    def _mask(self, number: int) -> int | None:
        return self.given(MASK, number) if is_large_table(self.tensors[number]) else None

    def _adjoint(self, number: int, is_swept: bool) -> int:
        made, like = self.swept if is_swept else self.static, self.tensors[number]
        if number not in made:
            tensor = replace(
                like, name=f"{like.name}'", source=None, layout=None, stage="input" if is_swept else "bind"
            )
            if is_swept:
                tensor = replace(tensor, mask=self._mask(number))
            if like.source is not None and is_swept == (like.stage == "input"):
                tensor = replace(tensor, adjoint_of=number)
            made[number] = self._add(tensor)
        return made[number]

    def copy(self, source: int, number: int) -> None:
        """Add a tensor with no positions to the adjoint of another."""
        symbols = tuple((f"s{k}", size) for k, size in enumerate(self.tensors[number].sizes))
        indices = tuple(name for name, _ in symbols)
        term = Term(Access(number, (), indices), (Access(source, (), indices),), symbols=symbols)
        self._add_term(term, is_swept=self.tensors[number].stage == "input")

    def reverse(self, term: Term, place: int) -> None:
        is_swept = self.tensors[term.head.tensor].stage == "input"
        incoming = term.head._replace(tensor=self._adjoint(term.head.tensor, is_swept))
        others = term.operands[:place] + term.operands[place + 1 :]
        head = term.operands[place]
        if not is_swept and (mask := self._mask(head.tensor)) is not None:
            others += (head._replace(tensor=mask),)
        self._add_term(replace(term, head=head, operands=(incoming, *others)), is_swept)

    def _add_term(self, term: Term, is_swept: bool) -> None:
        """Add a term to the adjoint of its head."""
        term = replace(term, head=term.head._replace(tensor=self._adjoint(term.head.tensor, is_swept)))
        (self.sweeping if is_swept else self.finishing).extend(filter(None, [tidy(term)]))
