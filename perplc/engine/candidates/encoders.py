"""Encode the calls of a program whose result has a recursive type, searching for its values where that is needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from perplc.engine.candidates.search import Search
from perplc.engine.program import CompiledProgram
from perplc.engine.split import weight_plan
from perplc_ir.affine import INTEGER
from perplc_ir.domains import axis_length
from perplc_ir.interface import CANDIDATES
from perplc_ir.plan import Plan
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.encoder import Encoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import LISTING_STEPS
from perplc_runtime.values.types import Code

ONE_VALUE = "one value"
"""The name of the plan that weighs one candidate."""

LARGEST_UNFOLDINGS = 1 << 22
"""Entries in the tables that a result is listed from, past which a search is the better way."""


class SearchedCall(Encoded):
    """A call that is answered by running the plan `ONE_VALUE` on each of its `candidates`."""

    candidates: dict[Code, Encoded]


def one_value_plan(program: CompiledProgram) -> Plan:
    return weight_plan(program.compilation.comparing_result(), program.per_row)


class SearchingEncoder(Encoder):
    """Supplies the input `CANDIDATES`, if the plan has it."""

    def __init__(self, program: CompiledProgram, plan: Plan, resolved: Resolved) -> None:
        super().__init__(plan, resolved.types, resolved)
        self.program, self.plan, self.resolved = program, plan, resolved
        self.search = Search(program, resolved)

    def completed(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        values = super().completed(values)
        if all(encoder.name != CANDIDATES for encoder in self.inputs):
            return values
        if (found := self.search.results(self.inputs, values)) is None:
            span = self.resolved.interface.span
            raise DataError(
                f"the values of the result, on line {span.line} of {span.file}, cannot be listed: the search for them "
                f"did not end within {LISTING_STEPS.show(LISTING_STEPS.value)}, so there may be infinitely many. "
                f"Return something finite about the value, or {LISTING_STEPS.advice}"
            )
        return {**values, CANDIDATES: found}


class ListingEncoder(SearchingEncoder):
    """For the plan that lists the result. It gives a `SearchedCall` where that plan would need too much."""

    one_value: Callable[[Mapping[str, Any]], Encoded]
    """Encodes a call of the plan `ONE_VALUE`. The runner of that plan sets it."""

    def __call__(self, values: Mapping[str, Any]) -> Encoded:
        completed = self.completed(values)
        call = self.encoded(completed)
        if self._unfoldings(call) <= LARGEST_UNFOLDINGS:
            return call
        found = completed[CANDIDATES] if CANDIDATES in completed else self.search.results(self.inputs, completed)
        if found is None:
            return call
        from perplc.lower.listing import CANDIDATE

        searched, types, domain = SearchedCall(*call), self.resolved.types, self.resolved.interface.result_type
        searched.candidates = {types.code(each, domain): self.one_value({**values, CANDIDATE: each}) for each in found}
        return searched

    def _unfoldings(self, call: Encoded) -> int:
        sizes = self.resolved.types.sizes
        tensors = [self.plan.tensors[output.tensor] for output in self.plan.outputs]
        return sum(
            math.prod(call.lengths[number] + 1 for number in tensor.positions if number != INTEGER)
            * math.prod(axis_length(size, sizes) for size in tensor.sizes)
            for tensor in tensors
            if tensor.stage == "input"
        )
