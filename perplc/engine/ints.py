"""Complete the calls of a plan that has Ints, and show the faults that this finds in the program's source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from perplc.engine.program import CompiledProgram
from perplc_ir.plan import Computed, Plan, row_tables
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.integers import Completion, LocatedError, completion_of
from perplc_runtime.inputs.stacks import CallStack, row_column, rows_of
from perplc_runtime.support.errors import LimitError, PerplError
from perplc_runtime.weights.table import Integers, Table

Run = Callable[[Encoded], Mapping[int, Table]]


class LocatedCompletion:
    """`run` runs the plan on one call, which is how it is found whether a negative weight is ever met."""

    def __init__(self, program: CompiledProgram, plan: Plan, completion: Completion, run: Run) -> None:
        self._program, self._completion, self._run = program, completion, run
        self._is_computed = [isinstance(plan.tensors[number].source, Computed) for number in row_tables(plan)]

    def __call__(self, call: Encoded) -> Encoded:
        try:
            return self._completion(call, self._run)
        except LocatedError as error:
            raise self._shown(error) from None

    def stack(self, calls: CallStack) -> Sequence[Encoded]:
        """Calls of the same lengths are completed alike. An error does not say which call is at fault."""
        lengths = calls.lengths
        if not self._completion.adds:
            count, rows = lengths.shape[1], calls.rows
            if not self._completion.are_safe(rows.least[:count] + rows.most[:count]):
                for row in {*lengths.argmin(axis=0).tolist(), *lengths.argmax(axis=0).tolist(), 0}:
                    self._completion.check(lengths[row].tolist())
            return calls
        _, firsts, kinds = np.unique(lengths, axis=0, return_index=True, return_inverse=True)
        kinds = kinds.reshape(-1)
        samples = [self._complete_alike(calls, first, kinds) for first in firsts.tolist()]
        given, tables = iter(calls.tables), []
        for is_computed, alike in zip(self._is_computed, zip(*(sample.tables for sample in samples))):
            if is_computed and len({table.is_log for table in alike}) > 1:
                return [*map(self, calls)]
            tables.append(rows_of(row_column(alike), kinds) if is_computed else next(given))
        completed = np.array([sample.lengths for sample in samples], np.int64)
        return CallStack(completed[kinds], calls.columns, tables, calls.starts)

    def _complete_alike(self, calls: CallStack, first: int, kinds: Integers) -> Encoded:
        """Whether a bad weight is met depends on more than the lengths. So if there is one, each call is checked."""
        runs = []

        def run(call: Encoded) -> Mapping[int, Table]:
            runs.append(call)
            return self._run(call)

        sample = self._completion(calls[first], run)
        for row in (
            np.flatnonzero(kinds == kinds[first])[1:].tolist() if runs and (calls.columns or calls.tables) else ()
        ):
            self._completion(calls[row], self._run)
        return sample

    def _shown(self, error: LocatedError) -> PerplError:
        from perplc.engine.faults import CallFault, CallLimitFault
        from perplc.support.diagnostics import Diagnostic

        kind = CallLimitFault if isinstance(error, LimitError) else CallFault
        diagnostic = Diagnostic(error.message, error.span, error.label, help=error.help)
        return kind(diagnostic).with_sources(self._program.origin.texts)


def located_completion(program: CompiledProgram, plan: Plan, run: Run, exact: bool = False) -> LocatedCompletion | None:
    """None for a plan without Ints."""
    completion = completion_of(plan, exact)
    return None if completion is None else LocatedCompletion(program, plan, completion, run)
