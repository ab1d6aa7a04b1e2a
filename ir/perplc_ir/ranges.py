"""The ranges that a tensor's support gives its axes, once the lengths are known."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from perplc_ir.affine import INTEGER, Affine, axis, length
from perplc_ir.plan import Tensor

_VALUE = "value"


class Coordinate(NamedTuple):
    """A form in a tensor's axes, which takes the `size` values from `low` on."""

    form: Affine
    low: int
    size: int


def box(tensor: Tensor, lengths: Mapping[str, int]) -> list[tuple[int, int]]:
    """The least and the greatest value on each position axis. If there is no cell, the greatest may be the less."""
    if INTEGER not in tensor.positions:
        return [(0, lengths[length(number)]) for number in tensor.positions]
    support = _support(tensor, lengths)
    return [_range(support, Affine.of(axis(k))) for k in range(len(tensor.positions))]


def coordinates(tensor: Tensor, lengths: Mapping[str, int], level: Affine | None = None) -> list[Coordinate]:
    """Axes and differences of two axes that tell the cells apart, or those of one `level`, in the smallest box.

    For a band, the distance from the diagonal is one of them.
    """
    axes = [Affine.of(axis(k)) for k in range(len(tensor.positions))]
    ranges = list(zip(axes, box(tensor, lengths)))
    if INTEGER in tensor.positions or any(len(value.terms) > 2 for value in tensor.support):
        support = _support(tensor, lengths)
        ranges += [(v - u, _range(support, v - u)) for u, v in itertools.combinations(axes, 2)]
    options = [Coordinate(form, low, max(high - low + 1, 0)) for form, (low, high) in ranges]
    basis: list[dict[str, Fraction]] = []

    def is_new(form: Affine) -> bool:
        row = {name: Fraction(form.coefficient(name)) for each in axes for name in each.names}
        for known in basis:
            scale = row[lead := next(name for name in known if known[name])] / known[lead]
            row = {name: c - scale * known[name] for name, c in row.items()}
        basis.extend([row] * any(row.values()))
        return any(row.values())

    is_new(level or Affine())
    chosen = [each for each in sorted(options, key=lambda each: each.size) if is_new(each.form)]
    return sorted(chosen, key=options.index)


def _support(tensor: Tensor, lengths: Mapping[str, int]) -> frozenset[Affine]:
    listed = [(Affine.of(axis(k)), number) for k, number in enumerate(tensor.positions) if number != INTEGER]
    inside = [side for value, number in listed for side in (value, Affine.of(length(number)) - value)]
    known = {name: Affine((), value) for name, value in lengths.items()}
    return frozenset(value.substitute(known) for value in (*tensor.support, *inside))


@functools.lru_cache(1024)
def _range(support: frozenset[Affine], form: Affine) -> tuple[int, int]:
    """By Fourier-Motzkin elimination of every axis. The form's last coefficient is 1."""
    last = form.names[-1]
    rest = [value.substitute({last: Affine.of(_VALUE) + Affine.of(last) - form}) for value in support]
    for name in sorted({name for value in rest for name in value.names} - {_VALUE}):
        lows, highs = ([value for value in rest if value.coefficient(name) * sign > 0] for sign in (1, -1))
        sums = [low * -high.coefficient(name) + high * low.coefficient(name) for low in lows for high in highs]
        least: dict[tuple[tuple[str, int], ...], int] = {}
        for value in [value for value in rest if not value.coefficient(name)] + sums:
            divisor = math.gcd(*(c for _, c in value.terms)) or 1
            terms, constant = tuple((each, c // divisor) for each, c in value.terms), value.constant // divisor
            least[terms] = min(constant, least.get(terms, constant))
        rest = list(itertools.starmap(Affine, least.items()))
    if any(value.constant < 0 for value in rest if not value.terms):
        return 0, -1
    sides = [(value.constant, value.coefficient(_VALUE)) for value in rest]
    return max(-(b // a) for b, a in sides if a > 0), min(b // -a for b, a in sides if a < 0)
