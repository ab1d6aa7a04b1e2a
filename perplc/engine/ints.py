"""Complete the calls of a plan that has Ints, and show the faults that this finds in the program's source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from perplc.engine.program import Program
from perplc_ir.plan import Plan
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.integers import Completion, LocatedError, completion_of
from perplc_runtime.support.errors import LimitError, PerplError
from perplc_runtime.weights.table import Table

Run = Callable[[Encoded], Mapping[int, Table]]


class LocatedCompletion:
    """`run` runs the plan on one call, which is how it is found whether a negative weight is ever met."""

    def __init__(self, program: Program, completion: Completion, run: Run) -> None:
        self._program, self._completion, self._run = program, completion, run
        self.adds = completion.adds

    def __call__(self, call: Encoded) -> Encoded:
        try:
            return self._completion(call, self._run)
        except LocatedError as error:
            raise self._shown(error) from None

    def check(self, lengths: Sequence[int]) -> None:
        self._completion.check(lengths)

    def _shown(self, error: LocatedError) -> PerplError:
        from perplc.engine.faults import CallFault, CallLimitFault
        from perplc.support.diagnostics import Diagnostic

        kind = CallLimitFault if isinstance(error, LimitError) else CallFault
        diagnostic = Diagnostic(error.message, error.span, error.label, help=error.help)
        return kind(diagnostic).with_sources(self._program.origin.texts)


def located_completion(program: Program, plan: Plan, run: Run, exact: bool = False) -> LocatedCompletion | None:
    """None for a plan without Ints."""
    completion = completion_of(plan, exact)
    return None if completion is None else LocatedCompletion(program, completion, run)
