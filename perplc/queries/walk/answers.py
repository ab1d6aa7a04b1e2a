"""`Answers`: the traces that one query found, for one call of a model or for a batch, and what reading them needs."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.engine.runner import Runner
from perplc.queries.calls.inputs import Inputs
from perplc.queries.calls.trees import Column
from perplc.queries.view import View
from perplc.queries.walk.entries import Forms, RowForm, TableUses
from perplc.queries.walk.plans import traced_grammar
from perplc.queries.walk.query import Found
from perplc.queries.walk.searches import Searches
from perplc.queries.walk.traces import Trace
from perplc_ir.interface import WEIGHTS
from perplc_runtime.values.logs import unwrapped
from perplc_runtime.weights.table import Integers

if TYPE_CHECKING:
    from perplc.engine.model import Model
    from perplc.queries.calls.axes import Axis
    from perplc.queries.calls.reading import Reading
    from perplc.queries.calls.terms import Terms

ROWS_READ_TOGETHER = 1 << 18


@dataclass(eq=False)
class Answers:
    """`value` is the result that the query was conditioned on, or `ALL`.

    `lengths` has a row for each call, and `inputs` gives a call's inputs by name.
    """

    model: Model
    view: View
    runner: Runner
    searches: Searches
    value: Any
    found: Found
    lengths: Column
    inputs: Callable[[int], Mapping[str, Any]]
    _latest: tuple[range, Reading] | None = None

    def trace(self, number: int) -> Trace:
        return self.found.rows[self.found.bounds[number] : self.found.bounds[number + 1]]

    def table_uses(self, number: int) -> TableUses:
        model, tables, row_forms = self.model, self.runner.encode.tables, {}
        inputs = self.inputs(int(self.found.owners[number])) if model.program.per_row else {}
        for name in model.program.per_row:
            given = inputs[name]
            row_forms[name] = RowForm(np.shape(unwrapped(given)[0]), tables[name].sizes(given))
        lattices = {name + WEIGHTS: inputs[name].lattice for name in model.program.lattices}
        forms = model.cached("forms", lambda: Forms(model))
        return TableUses(self.searches.layout, self.trace(number), forms, row_forms, lattices)

    def array(self, number: int, instances: Collection[str], axes: tuple[Axis, ...]) -> Integers:
        """As `Reading.array`."""
        if len(trace := self.trace(number)) > ROWS_READ_TOGETHER:
            from perplc.queries.calls.source import source_of
            from perplc.queries.calls.windows import array_by_windows

            source, inputs = source_of(self.model.program), self._inputs_of(self.found.owners[number : number + 1])
            if (array := array_by_windows(source, self._terms(), trace, inputs, instances, axes)) is not None:
                return array
        reading, number = self.reading(number)
        return reading.array(number, instances, axes)

    def reading(self, number: int) -> tuple[Reading, int]:
        """The calls of a derivation and of its neighbours, and its number among those.

        Short derivations are read together, which spreads the fixed cost of each array operation.
        """
        latest = self._latest
        if latest is None or number not in latest[0]:
            parts = self._parts
            numbers = range(*parts.searchsorted((parts[number], parts[number] + 1)).tolist())
            latest = numbers, self._read(numbers)
            self._latest = latest if len(numbers) > 1 else None
        return latest[1], number - latest[0].start

    @cached_property
    def _parts(self) -> Column:
        return self.found.bounds[:-1] // ROWS_READ_TOGETHER

    def _read(self, numbers: range) -> Reading:
        from perplc.queries.calls.reading import Reading
        from perplc.queries.calls.source import source_of
        from perplc.queries.calls.variables import Variables

        bounds, owners = (
            self.found.bounds[numbers.start : numbers.stop + 1],
            self.found.owners[numbers.start : numbers.stop],
        )
        calls, owners = np.unique(owners, return_inverse=True) if owners[0] != owners[-1] else (owners[:1], owners * 0)
        trace, firsts = self.found.rows[bounds[0] : bounds[-1]], bounds[:-1] - bounds[0]
        return Reading(
            source_of(self.model.program), Variables(self._terms(), trace, firsts, owners, self._inputs_of(calls))
        )

    def _terms(self) -> Terms:
        from perplc.queries.calls.terms import Terms

        program, name, searches = self.model.program, self.runner.name, self.searches
        return program.cached(
            ("terms", name), lambda: Terms(searches.plan, traced_grammar(program, name), searches.layout)
        )

    def _inputs_of(self, calls: Column) -> Inputs:
        return Inputs(self.model, self.runner, self.lengths[calls], lambda call: self.inputs(int(calls[call])))
