"""Run the search of `lower.possible_values` on the inputs of a call and the tables of a model."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from perplc.engine.program import Program
from perplc_ir.domains import Node, Product, match, substitute, variants
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.support.errors import DataError
from perplc_runtime.weights.table import Integers


class Search:
    def __init__(self, program: Program, resolved: Resolved) -> None:
        self.program, self.resolved = program, resolved
        self.coordinates = functools.cache(self._coordinates)

    def results(self, encoders: Sequence[InputEncoder], values: Mapping[str, Any]) -> list[Any] | None:
        """Every value that the result can take for these inputs, or None if they seem endless."""
        from perplc.lower.possible_values import Externs, possible_results

        rows = {}
        for encoder in encoders:
            try:
                if encoder.name in values:
                    rows[encoder.name] = encoder.variants, encoder.rows(values[encoder.name])
            except DataError as error:
                raise type(error)(f"in the input `{encoder.name}`: {error}") from None
        compilation, domain = self.program.compilation, self.resolved.interface.result_type
        affine = compilation.affine
        codes = compilation.run("list", None, lambda: possible_results(affine, Externs(rows, self.draws)))
        return None if codes is None else [self.resolved.types.from_code(code, domain) for code in codes]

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
