"""Encode a model's inputs, adding the values that its result can take if the program asks for them.

A result that is built with an accumulator is listed by comparing it with candidates (see `lower.listing`). When those
depend on what the program is given, they are one more input, found by a search at each call. The search may offer too
many, which then get weight 0, and the plan and its native code serve every call.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc_ir.domains import Node, Product, match, substitute, variants
from perplc_ir.interface import CANDIDATES
from perplc_ir.plan import Plan
from perplc_runtime.bindings import Resolved
from perplc_runtime.errors import DataError
from perplc_runtime.inputs import Encoder
from perplc_runtime.limits import LISTING_STEPS
from perplc_runtime.table import Integers

if TYPE_CHECKING:
    from perplc.program import Program


def make_encoder(program: Program, plan: Plan, resolved: Resolved) -> Encoder:
    if any(declared.name == CANDIDATES for declared in plan.interface.inputs):
        return _SearchingEncoder(program, plan, resolved)
    return Encoder(plan, resolved.types)


class _SearchingEncoder(Encoder):
    def __init__(self, program: Program, plan: Plan, resolved: Resolved) -> None:
        super().__init__(plan, resolved.types)
        self.program, self.resolved = program, resolved
        self.coordinates = functools.cache(self._coordinates)

    def completed(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        from perplc.lower.possible_values import Externs, possible_results

        self.check_names(list(values))
        rows = {}
        for encoder in self.inputs:
            try:
                if encoder.name in values:
                    rows[encoder.name] = encoder.variants, encoder.rows(values[encoder.name])
            except DataError as error:
                raise type(error)(f"in the input `{encoder.name}`: {error}") from None
        compilation, interface = self.program.compilation, self.resolved.interface
        affine = compilation.affine
        codes = compilation.run("list", None, lambda: possible_results(affine, Externs(rows, self.draws)))
        if codes is None:
            raise DataError(
                f"the values of the result, on line {interface.span.line} of {interface.span.file}, cannot be listed: "
                f"the search for them did not end within {LISTING_STEPS.show(LISTING_STEPS.value)}, so there may be "
                f"infinitely many. Return something finite about the value, or {LISTING_STEPS.advice}"
            )
        return {**values, CANDIDATES: [self.resolved.types.from_code(code, interface.result_type) for code in codes]}

    def draws(self, name: str, arguments: tuple[Node, ...]) -> Iterator[Node]:
        """The results to which a parameter gives a weight other than 0."""
        domain = Product(self.resolved.parameter(name).domains)
        for number, (pattern, _) in enumerate(variants(domain, self.resolved.interface.datatypes)):
            assert isinstance(pattern, Node)
            leaves: dict[int, Node] = {}
            if all(match(part, argument, leaves) for part, argument in zip(pattern.fields, arguments)):
                entries = self.coordinates(name, number)
                wanted = np.all(entries[:, list(leaves)] == [leaf.case for leaf in leaves.values()], axis=1)
                for entry in entries[wanted].tolist():
                    result = substitute(pattern.fields[-1], list(map(Node, entry)))
                    assert isinstance(result, Node)
                    yield result

    def _coordinates(self, name: str, variant: int) -> Integers:
        return self.resolved.blocks[name][variant].entries()[0]
