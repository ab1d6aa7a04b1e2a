"""Rewrite the derivative of a probed grammar, once its probes have been differentiated by and taken out.

Each function takes and gives a plan whose equations are still to be scheduled.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from perplc.planner.equations import terms_by_head
from perplc.planner.terms import tidy
from perplc.planner.zones import tensor_zone
from perplc.queries.calls.probes import Probe
from perplc_ir.affine import INTEGER, Affine, Read, axis
from perplc_ir.domains import Open, Position
from perplc_ir.interface import Extent, Parameter
from perplc_ir.plan import Access, Given, Plan, Tensor, Term, returned_tensors


def without_copies(plan: Plan) -> Plan:
    """With no probe between them, a global's chart is a copy of its body's, and likewise their adjoints.

    Reading the original in place of each copy also halves the size of any knot that they are in.
    """
    returned, originals = returned_tensors(plan), dict[int, int]()
    for number, terms in terms_by_head(plan.equations).items():
        if len(terms) == 1 and number not in returned and _is_copy(terms[0], plan.tensors):
            original = terms[0].operands[0].tensor
            if original not in originals and number not in (original, *originals.values()):
                originals[number] = original
    equations = (
        replace(
            term,
            operands=tuple(each._replace(tensor=originals.get(each.tensor, each.tensor)) for each in term.operands),
        )
        for term in plan.equations
        if term.head.tensor not in originals
    )
    tensors = (Tensor(each.name, (), (), "constant") if n in originals else each for n, each in enumerate(plan.tensors))
    return replace(plan, tensors=tuple(tensors), equations=tuple(equations))


def _is_copy(term: Term, tensors: Sequence[Tensor]) -> bool:
    if len(term.operands) != 1 or term.weight != 1 or term.reads or term.tests or term.computes:
        return False
    (operand,), head = term.operands, term.head
    names = tuple(Affine.of(name) for name, _ in term.positions), tuple(name for name, _ in term.symbols)
    ours, theirs = tensors[head.tensor], tensors[operand.tensor]
    is_alike = theirs.source is None and bool(ours.positions) and set(ours.support) == set(theirs.support)
    return is_alike and (head.positions, head.symbols) == (operand.positions, operand.symbols) == names


def with_dense_probes(plan: Plan, probes: Mapping[str, Probe]) -> Plan:
    """Turn the probes into row tables, so that executors write their adjoints straight into arrays.

    An adjoint is otherwise a chart, which comes back as a list of entries. Each probe must have positions of lists, and
    no Int. The plan stays as it is if a span may end before it starts, since such a span needs working out.
    """
    adjoints = {
        number: (tensor.adjoint_of, source)
        for number, tensor in enumerate(plan.tensors)
        if tensor.adjoint_of is not None and isinstance(source := plan.tensors[tensor.adjoint_of].source, Given)
    }
    if not adjoints or not all(
        _is_ordered(plan.tensors[n], probes[each.parameter]) for n, (_, each) in adjoints.items()
    ):
        return plan
    extents = dict(plan.interface.extents)

    def indexed(parameter: Parameter) -> Parameter:
        domains = list(parameter.domains)
        for number, domain in enumerate(domains):
            if isinstance(domain, Position):
                domains[number] = fin = Open(f"Fin (len {domain.input} + 1){parameter.name}.{number}")
                extents[fin.name] = Extent(domain.input, 1)
        return replace(parameter, domains=tuple(domains))

    parameters = {each.name: indexed(each) if each.name in probes else each for each in plan.interface.parameters}
    tensors = list(plan.tensors)
    for number, (probe, source) in adjoints.items():
        fins = parameters[source.parameter].domains[: len(tensors[number].positions)]
        sizes = (*(fin.name for fin in fins if isinstance(fin, Open)), *tensors[number].sizes)
        tensors[probe] = Tensor(source.parameter, (), sizes, source=source)
        tensors[number] = Tensor(tensors[number].name, (), sizes, adjoint_of=probe)
    equations = (_indexed_head(term) if term.head.tensor in adjoints else term for term in plan.equations)
    interface = replace(plan.interface, parameters=tuple(parameters.values()), extents=extents)
    return replace(plan, interface=interface, tensors=tuple(tensors), equations=tuple(filter(None, equations)))


def _is_ordered(adjoint: Tensor, probe: Probe) -> bool:
    zone = tensor_zone(adjoint, adjoint.support)
    spans = ((start.position, end.position) for start, end, _ in probe.extents if end)
    return all(zone.implies(Affine.of(axis(end)) - Affine.of(axis(start))) for start, end in spans)


def _indexed_head(term: Term) -> Term | None:
    first = 1 + max((read.column for read in term.reads), default=0)
    reads = [Read(f"index{k}", INTEGER, first + k, position) for k, position in enumerate(term.head.positions)]
    head = Access(term.head.tensor, (), (*(read.name for read in reads), *term.head.symbols))
    return tidy(replace(term, head=head, reads=(*term.reads, *reads)))
