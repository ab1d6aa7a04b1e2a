"""Run the plan that lists a recursive result, or, for a call that has been searched, weigh each of its candidates."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from perplc.engine.candidates.encoders import ONE_VALUE, ListingEncoder, SearchedCall, one_value_plan
from perplc.engine.program import CompiledProgram
from perplc.engine.runner import Runner
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.results.outputs import Listed
from perplc_runtime.weights.table import Table


class ListingRunner(Runner):
    def __init__(self, program: CompiledProgram, resolved: Resolved) -> None:
        super().__init__(program, resolved)
        self.resolved = resolved
        if isinstance(self.encode, ListingEncoder):
            self.encode.one_value = lambda values: self._one_value.encode(values)

    def run(
        self, calls: Sequence[Encoded], threads: int | None = None, backend: str = "auto"
    ) -> Sequence[dict[int, Table]]:
        plain = iter(super().run([call for call in calls if not isinstance(call, SearchedCall)], threads, backend))
        return [
            self._weigh(call, threads, backend) if isinstance(call, SearchedCall) else next(plain) for call in calls
        ]

    def _weigh(self, call: SearchedCall, threads: int | None, backend: str) -> Listed:
        runner = self._one_value
        weights = map(runner.outputs.total, runner.run(list(call.candidates.values()), threads, backend))
        return Listed({code: weight for code, weight in zip(call.candidates, weights) if weight[0]})

    @functools.cached_property
    def _one_value(self) -> Runner:
        return Runner(self.program, self.resolved, ONE_VALUE, one_value_plan)
