"""Check and complete a call to a plan that has Ints.

Their ranges are known only with the call's lengths. So it is here that they are found to overflow or to be too large,
that the derived lengths are worked out, and that the tables of formulas are filled.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from perplc_ir import cost, ranges
from perplc_ir.affine import INTEGER, length
from perplc_ir.domains import INT
from perplc_ir.integers import LARGEST
from perplc_ir.plan import Computed, Plan, Tensor, row_tables
from perplc_ir.source import Span
from perplc_runtime.binding.bound import Encoded, RowTable
from perplc_runtime.inputs.formula_tables import Filled, fill
from perplc_runtime.inputs.overflow import first_overflow
from perplc_runtime.support import limits
from perplc_runtime.support.errors import DataError, LimitError
from perplc_runtime.weights.table import Table

MOST_WORK = 1e15
"""More points than this would take weeks."""
BYTES_PER_FORMULA_ENTRY = 64
NARROW_IT = "give the Int a smaller range, with `observe` if need be"

Run = Callable[[Encoded], Mapping[int, Table]]


class LocatedError(DataError):
    """A fault that only a call can show, at a place in the program."""

    def __init__(self, message: str, span: Span, label: str = "", help: str = "") -> None:
        super().__init__(message, span, label, help)
        self.message, self.span, self.label, self.help = message, span, label, help

    def __str__(self) -> str:
        place = f"{self.span.file}:{self.span.line}:{self.span.column}: error: " * bool(self.span.line)
        return place + "; ".join(filter(None, [self.message, self.label, self.help]))


class RangeTooLarge(LocatedError, LimitError):
    pass


def completion_of(plan: Plan, exact: bool = False) -> Completion | None:
    """None for a plan without Ints, whose calls need nothing."""
    has_integers = (
        any(given.type == INT for given in plan.interface.inputs)
        or any(INTEGER in tensor.positions or isinstance(tensor.source, Computed) for tensor in plan.tensors)
        or any(number == INTEGER for term in plan.equations for _, number in term.positions)
        or any(abs(value.constant) > LARGEST for output in plan.outputs for value in output.positions)
    )
    return Completion(plan, exact) if has_integers else None


class Completion:
    """It takes a call with 0 for each derived length, and without the computed tables. If it `adds` neither, it only
    checks the lengths. With `exact`, the tables hold fractions.
    """

    def __init__(self, plan: Plan, exact: bool = False) -> None:
        self._plan, self._exact = plan, exact
        self._derived = {k: given.derived for k, given in enumerate(plan.interface.inputs) if given.derived}
        self._places = {
            place: plan.tensors[number]
            for place, number in enumerate(row_tables(plan))
            if isinstance(plan.tensors[number].source, Computed)
        }
        self.adds = bool(self._derived or self._places)
        self._safe_bits = -1
        self._filled = functools.lru_cache(4)(self._fill)

    def __call__(self, call: Encoded, run: Run) -> Encoded:
        if not self.adds:
            self.check(call.lengths)
            return call
        lengths = [int(value) for value in call.lengths]
        for number, (left, right, divisor) in self._derived.items():
            names = _named(lengths)
            lengths[number] = max(0, left.evaluate(names) * right.evaluate(names) // divisor)
        self.check(lengths)
        filled, tables = self._filled(tuple(lengths)), list(call.tables)
        for place, each in filled.items():
            tables.insert(place, each.table)
        call = Encoded(tuple(lengths), call.columns, tuple(tables))
        for place, each in filled.items():
            if len(each.faults):
                self._check_faults(call, place, each, run)
        return call

    def are_safe(self, numbers: Sequence[int]) -> bool:
        """Whether any lengths that are no larger than these are already known to pass `check`."""
        return max(map(abs, numbers), default=0).bit_length() <= self._safe_bits

    def check(self, lengths: Sequence[int]) -> None:
        """One check that all lengths of so many bits are safe serves most calls."""
        bits = max([abs(int(value)) for value in lengths], default=0).bit_length()
        if bits <= self._safe_bits:
            return
        plan, most = self._plan, (1 << bits) - 1
        if first_overflow(plan, [(-most, most)] * len(lengths)) is None and self._fits([most] * len(lengths)):
            self._safe_bits = bits
            return
        lengths = [int(value) for value in lengths]
        if (span := first_overflow(plan, [(value, value) for value in lengths])) is not None:
            label = "a value here, or a step on the way to it, can be beyond 2^63"
            raise LocatedError("an Int overflows 64 bits", span if span.line else plan.interface.span, label, NARROW_IT)
        if not self._fits(lengths):
            self._refuse(lengths)

    def _estimates(self, lengths: Sequence[int]) -> tuple[float, float]:
        """The points and the bytes of a call, if every open type had one value."""

        def quantity(wanted: cost.Quantity) -> float:
            return float(max(lengths[int(wanted.of)], 1)) if wanted.kind == "length" else 1.0

        return cost.evaluate(self._plan.time, quantity), 8 * cost.evaluate(self._plan.memory, quantity)

    def _fits(self, lengths: Sequence[int]) -> bool:
        points, memory = self._estimates(lengths)
        return points <= MOST_WORK and memory <= limits.MEMORY.value

    def _refuse(self, lengths: Sequence[int]) -> None:
        """The estimates are upper bounds, so the charts have the last word."""
        plan, names = self._plan, _named(lengths)
        charts = [tensor for tensor in plan.tensors if tensor.layout and INTEGER in tensor.positions]
        sizes = {tensor: _cells(tensor, names, with_window=True) for tensor in charts}
        if charts and 8 * sizes[largest := max(sizes, key=sizes.__getitem__)] > limits.MEMORY.value:
            complaint = limits.MEMORY.complaint(8 * sizes[largest], "its chart needs")
            raise self._too_large(f"the range of an Int is too large for memory: {complaint}", largest, names)
        points, _ = self._estimates(lengths)
        if points > MOST_WORK and INTEGER in [number for term in plan.equations for _, number in term.positions]:
            sizes = {tensor: _cells(tensor, names, with_window=False) for tensor in charts}
            if all(sizes.values()):
                message = f"the range of an Int is too large: the call would take about {points:.0e} steps"
                raise self._too_large(message, max(sizes, key=sizes.__getitem__, default=None), names)

    def _too_large(self, message: str, tensor: Tensor | None, names: Mapping[str, int]) -> RangeTooLarge:
        if tensor is None:
            return RangeTooLarge(message, self._plan.interface.span, help=NARROW_IT)
        labels = [f"`{label}`" if label else "an Int" for label in tensor.labels or [""] * len(tensor.positions)]
        spans = (f"{label} runs from {low} to {high}" for label, (low, high) in zip(labels, ranges.box(tensor, names)))
        span = tensor.span if tensor.span.line else self._plan.interface.span
        return RangeTooLarge(message, span, ", and ".join(spans), NARROW_IT)

    def _fill(self, lengths: tuple[int, ...]) -> dict[int, Filled]:
        interface, filled = self._plan.interface, {}
        values = {given.name: value for given, value in zip(interface.inputs, lengths)}
        for place, tensor in self._places.items():
            assert isinstance(tensor.source, Computed)
            extents = [interface.extents[str(size)] for size in tensor.sizes]
            shape = tuple((values[of] if of else 0) + offset for of, offset in extents)
            if (needed := BYTES_PER_FORMULA_ENTRY * math.prod(shape)) > limits.MEMORY.value:
                complaint = limits.MEMORY.complaint(needed, "the table of this weight needs")
                raise RangeTooLarge(
                    f"the range of an Int is too large for memory: {complaint}", tensor.span, "", NARROW_IT
                )
            filled[place] = fill(tensor.source, shape, _named(lengths), self._exact)
        return filled

    def _check_faults(self, call: Encoded, place: int, filled: Filled, run: Run) -> None:
        """A run of nonzero weight meets an entry just if making that entry infinite makes the result infinite."""

        def infinities(faults: np.ndarray) -> int:
            values = filled.table.values.copy()
            values.reshape(-1)[faults] = math.inf
            tables = (*call.tables[:place], RowTable(values, filled.table.is_log), *call.tables[place + 1 :])
            returned = run(call._replace(tables=tables))
            outputs = [returned[each.tensor] for each in self._plan.outputs if each.tensor in returned]
            return sum(int(np.count_nonzero(table.mantissas == math.inf)) for table in outputs)

        faults = filled.faults
        if not (found := infinities(faults)) or found == (genuine := infinities(faults[:0])):
            return
        while len(faults) > 1:
            first, second = np.array_split(faults, 2)
            faults = first if infinities(first) > genuine else second
        kind, label = filled.describe(int(faults[0]))
        help = "rule out such runs with `observe`, or change the weight"
        raise LocatedError(f"a run of nonzero weight meets {kind} weight", self._places[place].span, label, help)


def _named(lengths: Sequence[int]) -> dict[str, int]:
    return {length(number): value for number, value in enumerate(lengths)}


def _cells(tensor: Tensor, lengths: Mapping[str, int], with_window: bool) -> int:
    assert tensor.layout is not None
    window = tensor.layout.window if with_window else None
    found = ranges.coordinates(tensor, lengths, tensor.layout.level if window else None)
    return math.prod([window or 1, *(each.size for each in found), *(s for s in tensor.sizes if isinstance(s, int))])
