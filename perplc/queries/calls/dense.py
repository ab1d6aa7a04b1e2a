"""Turn the probes of a derivative plan into row tables, so that executors write their adjoints straight into arrays.

A probe's adjoint is otherwise a chart, which comes back as a list of entries. That suits `marginals`, and spans that
need working out. But where a probe's axes are exactly those of the array that is wanted, nothing is left to do.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from perplc.planner.schedule import schedule
from perplc.planner.terms import tidy
from perplc.planner.zones import tensor_zone
from perplc.queries.calls.probes import Probe
from perplc_ir.affine import INTEGER, Affine, Read, axis
from perplc_ir.domains import Open, Position
from perplc_ir.interface import Extent, Parameter
from perplc_ir.plan import Access, Given, Plan, Tensor, Term


def with_dense_probes(plan: Plan, probes: Mapping[str, Probe]) -> Plan:
    """Each probe has positions of lists, and no Int. The plan stays as it is if a span may end before it starts."""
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
    # Scheduling added temporaries after the equations' own tensors, and will add them anew.
    terms = (*plan.equations, *(term for group in plan.finish for term in group.terms))
    count = 1 + max(*adjoints, *(access.tensor for term in terms for access in (term.head, *term.operands)))
    tensors = [replace(tensor, layout=None) for tensor in plan.tensors[:count]]
    for number, (probe, source) in adjoints.items():
        fins = parameters[source.parameter].domains[: len(tensors[number].positions)]
        sizes = (*(fin.name for fin in fins if isinstance(fin, Open)), *tensors[number].sizes)
        tensors[probe] = Tensor(source.parameter, (), sizes, source=source)
        tensors[number] = Tensor(tensors[number].name, (), sizes, adjoint_of=probe)
    equations = (_indexed_head(term) if term.head.tensor in adjoints else term for term in plan.equations)
    interface = replace(plan.interface, parameters=tuple(parameters.values()), extents=extents)
    return schedule(
        replace(plan, interface=interface, tensors=tuple(tensors), equations=tuple(filter(None, equations)))
    )


def _is_ordered(adjoint: Tensor, probe: Probe) -> bool:
    zone = tensor_zone(adjoint, adjoint.support)
    spans = ((start.position, end.position) for start, end, _ in probe.extents if end)
    return all(zone.implies(Affine.of(axis(end)) - Affine.of(axis(start))) for start, end in spans)


def _indexed_head(term: Term) -> Term | None:
    first = 1 + max((read.column for read in term.reads), default=0)
    reads = [Read(f"index{k}", INTEGER, first + k, position) for k, position in enumerate(term.head.positions)]
    head = Access(term.head.tensor, (), (*(read.name for read in reads), *term.head.symbols))
    return tidy(replace(term, head=head, reads=(*term.reads, *reads)))
