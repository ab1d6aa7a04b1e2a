"""Drop the position axes that carry no information, and put the others in order.

If every cell in a block's support has j = i + 1, then j is *pinned*, and readers index by i alone.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from perplc.planner.equations import groups, until_stable
from perplc.planner.terms import tidy
from perplc.planner.zones import Region, at_access, tensor_zone, term_zone
from perplc_ir.affine import Affine, Test, axis
from perplc_ir.plan import Access, Plan, Tensor, Term, returned_tensors


def _has_positions(plan: Plan) -> bool:
    return bool(plan.interface.inputs) or any(term.positions or term.head.positions for term in plan.equations)


def with_positions(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    """The tensor with just these of its position axes, and no support."""
    labels = tuple(tensor.labels[k] for k in axes if tensor.labels)
    return replace(tensor, positions=tuple(tensor.positions[k] for k in axes), labels=labels, support=())


def drop_pinned_axes(plan: Plan) -> Plan:
    """Supports are out of date afterwards, and are cleared."""
    if not _has_positions(plan):
        return plan
    pins: dict[int, dict[str, Affine]] = {}
    tensors = list(plan.tensors)
    outputs = list(plan.outputs)
    for number, tensor in enumerate(plan.tensors):
        zone = tensor_zone(tensor, tensor.support)
        pins[number] = {name: value for name, value in zone.pinned.items() if name in zone.inputs and not tensor.source}
        tensors[number] = with_positions(tensor, [k for k, name in enumerate(zone.inputs) if name not in pins[number]])
    for k, output in enumerate(outputs):
        left = [
            axis(j) for j in range(len(plan.tensors[output.tensor].positions)) if axis(j) not in pins[output.tensor]
        ]
        renamed = {old: Affine.of(axis(j)) for j, old in enumerate(left)}
        positions = tuple(value.substitute(pins[output.tensor]).substitute(renamed) for value in output.positions)
        outputs[k] = replace(output, positions=positions)
    terms = [_pin(term, term_zone(term, plan.tensors), pins) for term in plan.equations]
    return replace(plan, tensors=tuple(tensors), equations=tuple(filter(None, terms)), outputs=tuple(outputs))


def _pin(term: Term, zone: Region, pins: Mapping[int, Mapping[str, Affine]]) -> Term | None:
    tests = [Test(Affine.of(name) - value, "==") for name, value in zone.pinned.items() if name in zone.inputs]
    if not tests and not any(pins[access.tensor] for access in (term.head, *term.operands)):
        return term

    def access(old: Access) -> Access:
        pinned = pins[old.tensor]
        tests.extend(Test(at_access(Affine.of(name) - value, old), "==") for name, value in pinned.items())
        return old._replace(positions=tuple(value for k, value in enumerate(old.positions) if axis(k) not in pinned))

    head, operands = access(term.head), tuple(map(access, term.operands))
    return tidy(replace(term, head=head, operands=operands, tests=(*tests, *term.tests)))


def drop_unused_positions(plan: Plan) -> Plan:
    """Drop the position axes that a block does not depend on. No tensor may have a support yet."""
    fixed = set(returned_tensors(plan))
    unused = {t: set() if t in fixed else set(range(len(tensor.positions))) for t, tensor in enumerate(plan.tensors)}

    def needed(access: Access) -> tuple[Affine, ...]:
        return tuple(value for k, value in enumerate(access.positions) if k not in unused[access.tensor])

    def visit(term: Term) -> bool:
        values = [*term.head.positions, *(value for operand in term.operands for value in needed(operand))]
        values += [test.value for test in term.tests] + [read.at for read in term.reads]
        values += [value for each in term.computes for value in (Affine.of(each.name), each.left, each.right)]
        uses = Counter([name for value in values for name in value.names] + [read.name for read in term.reads])
        alone = {Affine.of(name) for name, _ in term.positions if uses[name] == 1}
        used = {k for k, value in enumerate(term.head.positions) if value not in alone} & unused[term.head.tensor]
        unused[term.head.tensor] -= used
        return bool(used)

    until_stable(groups(plan.equations, fixed), visit)
    terms = []
    for term in plan.equations:
        gone = {term.head.positions[k] for k in unused[term.head.tensor]}
        head, *operands = (access._replace(positions=needed(access)) for access in (term.head, *term.operands))
        positions = tuple(position for position in term.positions if Affine.of(position[0]) not in gone)
        terms.append(tidy(replace(term, head=head, operands=tuple(operands), positions=positions)))
    tensors = tuple(
        with_positions(tensor, [k for k in range(len(tensor.positions)) if k not in unused[number]])
        for number, tensor in enumerate(plan.tensors)
    )
    return replace(plan, tensors=tensors, equations=tuple(filter(None, terms)))


def sort_axes(plan: Plan) -> Plan:
    """Put each block's positions in ascending order, so that a span is (start, end) however it was derived."""
    if not _has_positions(plan):
        return plan
    tensors, orders, renamings = list(plan.tensors), {}, {}
    for number, tensor in enumerate(plan.tensors):
        zone = tensor_zone(tensor, tensor.support)
        axes = list(zone.inputs)
        order = orders[number] = [axes.index(name) for name in (axes if tensor.source else zone.ascending(axes))]
        names = renamings[number] = {axis(old): Affine.of(axis(new)) for new, old in enumerate(order)}
        support = tuple(sorted(value.substitute(names) for value in tensor.support))
        tensors[number] = replace(with_positions(tensor, order), support=support)

    def access(old: Access) -> Access:
        return old._replace(positions=tuple(old.positions[k] for k in orders[old.tensor]))

    terms = (
        tidy(replace(term, head=access(term.head), operands=tuple(map(access, term.operands))))
        for term in plan.equations
    )
    outputs = (
        replace(output, positions=tuple(value.substitute(renamings[output.tensor]) for value in output.positions))
        for output in plan.outputs
    )
    return replace(plan, tensors=tuple(tensors), equations=tuple(filter(None, terms)), outputs=tuple(outputs))
