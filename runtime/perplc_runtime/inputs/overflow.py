"""Find where the integers of a plan can leave 64 bits, by interval arithmetic over its nests."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import assert_never

from perplc_ir.affine import LEVEL, Affine, Bound, Compute, Let, Loop, Nest, Read, Test, item_expressions, length
from perplc_ir.integers import LARGEST
from perplc_ir.plan import Plan
from perplc_ir.source import Span

Interval = tuple[int, int]
COLUMN: Interval = (-(1 << 31), 1 << 31)

_Intervals = dict[str, Interval]


def first_overflow(plan: Plan, lengths: Sequence[Interval]) -> Span | None:
    """The place of a step that can overflow, for some lengths within these intervals."""
    known = {length(number): interval for number, interval in enumerate(lengths)}
    for sweep in plan.sweeps:
        ends = _ends(sweep.first, known) + _ends(sweep.last, known)
        start = known | {LEVEL: (min(low for low, _ in ends), max(high for _, high in ends))}
        for stage in sweep.stages:
            for step in map(plan.steps.__getitem__, stage.steps):
                positions = [value for access in (step.head, *step.operands) for value in access.positions]
                if _overflows(step.cells + step.sums, positions, dict(start)):
                    return step.span
            for tensor in map(plan.tensors.__getitem__, stage.tensors):
                values = [end.value for end in sweep.first + sweep.last]
                if tensor.layout and _overflows(tensor.layout.cells, values, dict(start)):
                    return tensor.span
    results = [value for output in plan.outputs for value in output.positions if known.keys() >= set(value.names)]
    return plan.interface.span if _are_too_large([*results, *map(Affine.of, known)], known) else None


def _overflows(nest: Nest, used: Sequence[Affine], known: _Intervals) -> bool:
    for item in nest:
        if _are_too_large(item_expressions(item), known):
            return True
        match item:
            case Loop(name, lower, upper):
                known[name] = max(low for low, _ in _ends(lower, known)), min(high for _, high in _ends(upper, known))
            case Let(name, value):
                known[name] = _interval(value, known)
            case Read(name):
                known[name] = COLUMN
            case Compute(name, "*", left, right):
                corners = [a * b for a in _interval(left, known) for b in _interval(right, known)]
                known[name] = min(corners), max(corners)
                if _are_too_large([Affine.of(name)], known):
                    return True
            case Compute(name, operator, left, right):
                most = max(map(abs, _interval(left if operator == "div" else right, known)))
                known[name] = -most, most
            case Test(value, relation):
                for side in {">=": [value], "==": [value, -value], "!=": []}[relation]:
                    _narrow(side, known)
            case _:
                assert_never(item)
        if any(low > high for low, high in known.values()):
            return False
    return _are_too_large(used, known)


def _narrow(constraint: Affine, known: _Intervals) -> None:
    for name, c in constraint.terms:
        (low, high), (_, rest) = known[name], _interval(constraint - Affine.of(name) * c, known)
        known[name] = (max(low, -(rest // c)), high) if c > 0 else (low, min(high, rest // -c))


def _interval(value: Affine, known: _Intervals) -> Interval:
    low = sum(c * known[name][c < 0] for name, c in value.terms)
    return low + value.constant, sum(c * known[name][c > 0] for name, c in value.terms) + value.constant


def _ends(bounds: Iterable[Bound], known: _Intervals) -> list[Interval]:
    found = [(_interval(value, known), divisor) for value, divisor in bounds]
    return [(low // divisor, high // divisor) for (low, high), divisor in found]


def _are_too_large(values: Iterable[Affine], known: _Intervals) -> bool:
    """Sums wrap around, so one that ends within 64 bits is right, whatever its partial sums were."""
    sizes = (
        size for value in values for size in (value.constant, *dict(value.terms).values(), *_interval(value, known))
    )
    return any(abs(size) > LARGEST for size in sizes)
