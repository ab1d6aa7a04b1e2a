"""Find a rank for each block of a recursive group: a sum of its positions with coefficients in {-1, 0, 1}.

No dependence may increase the rank, and as many as possible should decrease it. Then the group can be computed one
level (value of the rank) at a time. Rank 0 is always legal, so the search decides speed and never whether a plan runs.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from perplc.planner.equations import Group
from perplc.planner.polyhedra import Polyhedron
from perplc.planner.zones import Region, Zone, as_polyhedron, at_access, is_difference, tensor_zone, term_zone
from perplc_ir.affine import INTEGER, Affine, Bound, axis, length
from perplc_ir.plan import Access, Tensor

MOST_AXES_SEARCHED = 8
FIRST_CHOICES = 12
TYPICAL_LENGTH = 1000


class _Dependence(NamedTuple):
    head: Access
    operand: Access
    zone: Region


def find_ranks(
    group: Group, tensors: Sequence[Tensor], barred: Mapping[int, set[str]] | None = None
) -> dict[int, Affine]:
    """No rank is negative on its tensor's support, unless Ints leave no one amount that can be added to them all.

    A tensor's rank has none of the axes that are `barred` for it.
    """
    if not group.is_recursive:
        return dict.fromkeys(group.tensors, Affine())
    ranks = _Search(group, tensors, barred or {}).best()
    zones = {number: tensor_zone(tensors[number], tensors[number].support) for number in ranks}
    lowest = max(zones[number].maximum(-rank) for number, rank in ranks.items())
    if lowest < math.inf and all(isinstance(zone, Zone) for zone in zones.values()):
        shift = Affine((), max(0, int(lowest)))
    else:
        shift = common_bound([(-rank, zones[number]) for number, rank in ranks.items()]) or Affine()
    return {number: rank + shift for number, rank in ranks.items()}


def _typical(bound: Bound) -> tuple[bool, int, int]:
    """Of several bounds that all hold, the one to use is whole, small at a typical length, and short."""
    size = bound.value.constant + sum(abs(c) for _, c in bound.value.terms) * TYPICAL_LENGTH
    return bound.divisor > 1, size // bound.divisor, len(bound.value.terms)


def upper_bound(value: Affine, zone: Region) -> Bound:
    """The least multiples of the lengths, and then the least constant, that a form never exceeds in a region."""
    if isinstance(zone, Polyhedron):
        return min(zone.upper_bounds(value), key=_typical, default=Bound(Affine()))
    most = sum(abs(c) for _, c in value.terms)
    # A rank may count from the end of an input about which its support says nothing.
    foreign = Affine(tuple(term for term in value.terms if term[0] not in zone.inputs and term[0] not in zone.natural))
    for total in range(most + 1):
        for names in itertools.combinations_with_replacement(zone.lengths, total):
            bound = Affine.sum((name, 1) for name in names) + foreign
            if (slack := zone.maximum(value - bound)) < math.inf:
                return Bound(bound + int(slack))
    raise AssertionError("every position is at most its input's length")


def common_bound(values: Sequence[tuple[Affine, Region]]) -> Affine | None:
    """One form in the lengths that none of the values exceeds in its region, if the bounds of each suggest one."""
    bounds = {bound for value, zone in values for bound in as_polyhedron(zone).upper_bounds(value)}
    forms = sorted({Affine(bound.value.terms) for bound in bounds if bound.divisor == 1})
    slacks = {form: max(zone.maximum(value - form) for value, zone in values) for form in forms}
    found = [form + int(slack) for form, slack in slacks.items() if math.isfinite(slack)]
    return min(found, key=lambda form: _typical(Bound(form)), default=None)


@functools.lru_cache(maxsize=256)
def _candidates(inputs: tuple[int, ...], support: tuple[Affine, ...], is_alone: bool) -> list[Affine]:
    """Each form, plus the lengths that keep it from falling without bound; the simplest first."""
    zone = tensor_zone(Tensor("", inputs, ()), support)
    signs = itertools.product((0, -1, 1), repeat=len(inputs))
    rows = list(signs) if len(inputs) <= MOST_AXES_SEARCHED else [(sign,) * len(inputs) for sign in (0, -1, 1)]
    forms = [Affine.sum((axis(k), sign) for k, sign in enumerate(row)) for row in rows]
    if INTEGER in inputs:
        # An Int has no ends of its own, so which offset lines a tensor up with the others depends on them.
        ranks = []
        for row, form in sorted(zip(rows, forms), key=lambda pair: len(pair[1].terms)):
            ranks.append(form + Affine.sum((length(k), 1) for k, sign in zip(inputs, row) if sign < 0 and k != INTEGER))
            offsets = (
                [] if is_alone else [end.value for end in as_polyhedron(zone).upper_bounds(-form) if end.divisor == 1]
            )
            ranks += [form + part for offset in offsets for part in (Affine(offset.terms), offset)]
        return list(dict.fromkeys(ranks))
    box = zone if isinstance(zone, Zone) else tensor_zone(Tensor("", inputs, ()), filter(is_difference, support))
    ranks = [form + Affine(upper_bound(-form, box).value.terms) for form in forms]
    # When a rank is a sum of widths, a level's cells are shifts of each other, which is what vectorizes.
    return sorted(
        ranks, key=lambda rank: (sum(c for name, c in rank.terms if name in zone.inputs) != 0, len(rank.terms))
    )


class _Search:
    def __init__(self, group: Group, tensors: Sequence[Tensor], barred: Mapping[int, set[str]]) -> None:
        self.order = sorted(group.tensors, key=lambda number: -len(tensors[number].positions))
        self.choices = {
            number: _candidates(tensors[number].positions, tensors[number].support, len(self.order) == 1)
            for number in self.order
        }
        for number, axes in barred.items():
            self.choices[number] = [rank for rank in self.choices[number] if axes.isdisjoint(rank.names)]
        self.touching: dict[int, list[_Dependence]] = defaultdict(list)
        self.rise = functools.cache(self._rise)
        for term in group.terms:
            zone = term_zone(term, tensors)
            for operand in term.operands:
                if operand.tensor in self.choices:
                    for number in {term.head.tensor, operand.tensor}:
                        self.touching[number].append(_Dependence(term.head, operand, zone))

    @staticmethod
    def _rise(dependence: _Dependence, head: Affine, operand: Affine) -> float:
        return dependence.zone.maximum(at_access(operand, dependence.operand) - at_access(head, dependence.head))

    def best(self) -> dict[int, Affine]:
        for number in self.order:
            loops = [d for d in self.touching[number] if d.head.tensor == d.operand.tensor]
            self.choices[number] = [r for r in self.choices[number] if all(self.rise(d, r, r) <= 0 for d in loops)]
        first = self.order[0]
        starts = sorted(self.choices[first], key=lambda rank: self._ties({first: rank}, first))[:FIRST_CHOICES]
        found = [*filter(None, map(self._extend, starts)), dict.fromkeys(self.order, Affine())]
        return min(found, key=lambda ranks: sum(self._ties(ranks, number) for number in ranks))

    def _ties(self, ranks: dict[int, Affine], number: int) -> int:
        """How many of a tensor's dependences, among the tensors that have ranks, can stay on one level."""
        return sum(
            self.rise(d, ranks[d.head.tensor], ranks[d.operand.tensor]) == 0
            for d in self.touching[number]
            if d.head.tensor in ranks and d.operand.tensor in ranks
        )

    def _extend(self, start: Affine) -> dict[int, Affine] | None:
        """Choose greedily, striking out after each choice the candidates that it rules out."""
        choices = self.choices | {self.order[0]: [start]}
        ranks: dict[int, Affine] = {}
        for number in self.order:
            scored: list[tuple[int, int, Affine]] = []
            for rank in choices[number]:
                ranks[number] = rank
                scored.append((self._ties(ranks, number), len(scored), rank))
            for _, _, rank in sorted(scored):
                if (narrowed := self._narrow(choices, number, rank)) is not None:
                    choices |= narrowed
                    ranks[number] = rank
                    break
            else:
                return None
        return ranks

    def _narrow(self, choices: dict[int, list[Affine]], number: int, rank: Affine) -> dict[int, list[Affine]] | None:
        narrowed, waiting = {number: [rank]}, [number]
        while waiting:
            changed = waiting.pop()
            for d in self.touching[changed]:
                is_head = d.head.tensor == changed
                other = d.operand.tensor if is_head else d.head.tensor
                if other == changed:
                    continue
                before = narrowed.get(other, choices[other])
                after = [
                    theirs
                    for theirs in before
                    if any(
                        (self.rise(d, ours, theirs) if is_head else self.rise(d, theirs, ours)) <= 0
                        for ours in narrowed[changed]
                    )
                ]
                if not after:
                    return None
                if len(after) < len(before):
                    narrowed[other] = after
                    waiting.append(other)
        return narrowed
