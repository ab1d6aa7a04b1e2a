"""Run the search of `lower.possible_values` on the inputs of a call and the tables of a model."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from perplc.engine.program import CompiledProgram
from perplc_ir.domains import Node, Product, match, substitute, variants
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.tables import given_blocks
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.inputs.row_tables import table_array
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.logs import unwrapped
from perplc_runtime.weights.table import Integers


class Search:
    def __init__(self, program: CompiledProgram, resolved: Resolved) -> None:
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
        own = {name: self._row_coordinates(name, values[name]) for name in self.program.per_row}
        draws = functools.partial(self._draws, own)
        codes = compilation.run("list", None, lambda: possible_results(affine, Externs(rows, draws)))
        return None if codes is None else [self.resolved.types.from_code(code, domain) for code in codes]

    def _draws(self, own: Mapping[str, Sequence[Integers]], name: str, arguments: tuple[Node, ...]) -> Iterator[Node]:
        """The results to which a parameter gives a weight other than 0. `own` is for the call's tables."""
        domain = Product(self.resolved.parameter(name).domains)
        for number, (pattern, _) in enumerate(variants(domain, self.resolved.interface.datatypes)):
            assert isinstance(pattern, Node)
            leaves: dict[int, Node] = {}
            if all(match(part, argument, leaves) for part, argument in zip(pattern.fields, arguments)):
                entries = own[name][number] if name in own else self.coordinates(name, number)
                wanted = np.all(entries[:, list(leaves)] == [leaf.case for leaf in leaves.values()], axis=1)
                for entry in entries[wanted].tolist():
                    result = substitute(pattern.fields[-1], list(map(Node, entry)))
                    assert isinstance(result, Node)
                    yield result

    def _row_coordinates(self, name: str, value: Any) -> list[Integers]:
        table, is_log = unwrapped(value)
        support = np.array(table_array(name, table, is_log) > (-np.inf if is_log else 0), np.float64, order="C")
        blocks = given_blocks(self.resolved.parameter(name), support, self.resolved.types)
        return [block.entries()[0] for block in blocks]

    def _coordinates(self, name: str, variant: int) -> Integers:
        return self.resolved.blocks[name][variant].entries()[0]
