"""Plan the arcs of a lattice. An arc is a position in a list of arcs, from which its source and its target are read.

So a term has one more variable for each arc that it takes. Where a loop nest knows a state and not the arc, it visits
only that state's arcs, and the work follows the arcs whatever their lengths and however many a state has.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from perplc_ir import fgg
from perplc_ir import interface as ir
from perplc_ir.affine import Affine, Bound, Compute, Item, Loop, Read, Test, length
from perplc_ir.interface import ELEMENT_ARC, FINAL_ARC, SOURCE, TARGET, Interface
from perplc_ir.plan import Access, Tensor, Term

_GROUPS = {SOURCE: ir.FIRST_OUT, TARGET: ir.FIRST_IN}


def arc_terms(interface: Interface, label: fgg.Arc) -> list[Term]:
    """The head is over the source, the arc and the target. Loops have a term of their own, whose head has no target.

    So they are a block of their own too, and the cells that span only loops are kept apart from those that advance.
    """
    topology = next(each.topology for each in interface.inputs if each.name == label.input)
    assert topology is not None
    has_loops = topology.shape == "looping" and label.kind != FINAL_ARC
    return [_arc_term(interface, label, topology, is_loop) for is_loop in (False, True)[: 1 + has_loops]]


def _arc_term(interface: Interface, label: fgg.Arc, topology: ir.Topology, is_loop: bool) -> Term:
    numbers = {each.name: number for number, each in enumerate(interface.inputs)}
    states, arcs = numbers[label.input], numbers[label.input + ir.ARCS]
    source, arc, target = map(Affine.of, ("source", "arc", "target"))
    last, count = Affine.of(length(states)), Affine.of(length(arcs))
    is_mixed = topology.may_skip or topology.has_cycles
    if label.kind == FINAL_ARC and not is_mixed:
        return Term(Access(0, (last, count - 1, last)), (), tests=(Test(count - 1),))
    positions, tests = [("source", states), ("arc", arcs)], [Test(count - arc - 1)]
    reads = [Read("source", arcs, SOURCE, arc)]
    if label.kind == FINAL_ARC:
        target = source
        if topology.is_banded:
            tests.append(Test(source - last + Affine.of(length(numbers[label.input + ir.EARLIEST_FINAL]))))
    elif topology.shape == "sausage":
        assert label.kind == ELEMENT_ARC
        target = source + 1
        tests.append(Test(last - target))
    elif not is_loop:
        positions.append(("target", states))
        reads.append(Read("target", arcs, TARGET, arc))
        tests += [Test(target - source - 1)] * (topology.shape != "cyclic")
    if is_mixed:
        reads.append(Read("kind", arcs, ir.KIND, arc))
        tests.append(Test(Affine.of("kind", -label.kind - ir.LOOP * is_loop), "=="))
    head = Access(0, (source, arc) if is_loop else (source, arc, target))
    return Term(head, (), positions=(*positions,), reads=(*reads,), tests=(*tests,))


def near_term(interface: Interface, label: fgg.Near) -> Term:
    numbers = {each.name: number for number, each in enumerate(interface.inputs)}
    first, last = Affine.of("first"), Affine.of("last")
    last = first if label.is_same else last
    positions = tuple((name, numbers[label.input]) for name in dict.fromkeys(first.names + last.names))
    band = numbers.get(label.input + ir.LONGEST_SKIP)
    tests = () if band is None else (Test(Affine.of(length(band)) - last + first),)
    return Term(Access(0, (first, last)), (), positions=positions, tests=tests)


def arc_ends(reads: Iterable[Read | Compute]) -> list[Read]:
    """Those that read a state from an arc."""
    return [read for read in reads if isinstance(read, Read) and read.column in (SOURCE, TARGET) and read.at.terms]


def spans_only_arcs(term: Term, tensors: Sequence[Tensor]) -> bool:
    """Whether the head has two positions that only arcs can join. Few of its cells are then nonzero."""
    charts = (tensors[each.tensor] for each in term.operands if len(each.positions) > 1)
    names = {name for position in term.head.positions for name in position.names}
    return len(names) > 1 and bool(arc_ends(term.reads)) and all(each.name.endswith(ir.SKIPS) for each in charts)


def has_read_element(term: Term) -> bool:
    """Whether the head has an axis for the element of an arc, which is the whole vocabulary."""
    arcs = {read.at for read in arc_ends(term.reads)}
    return any(read.at in arcs and read.name in term.head.symbols for read in term.reads)


def is_searched_by(read: Read, items: Iterable[Item]) -> bool:
    """Whether the items come from `arcs_at_state` for this read, so that it is sure to find its state."""
    wanted = read.input, _GROUPS[read.column], Affine.of(read.name)
    return any(isinstance(item, Read) and (item.input, item.column, item.at) == wanted for item in items)


def arcs_at_state(read: Read, suffix: str) -> list[Item]:
    """The loop that binds the arc of a read to each one at which it would find the state that is already bound."""
    (arc,), offset, state = read.at.names, read.at.constant, Affine.of(read.name)
    first, after, rank = f"first{suffix}", f"after{suffix}", f"rank{suffix}"
    column = _GROUPS[read.column]
    ends: list[Item] = [Read(first, read.input, column, state), Read(after, read.input, column, state + 1)]
    assert not offset, "nothing moves along the list of arcs"
    loop = Loop(arc if read.column == SOURCE else rank, (Bound(Affine.of(first)),), (Bound(Affine.of(after, -1)),))
    return (
        [*ends, loop] if read.column == SOURCE else [*ends, loop, Read(arc, read.input, ir.BY_TARGET, Affine.of(rank))]
    )
