"""The weighted language of one list input, when all else that the program takes is given."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc.engine.ints import located_completion
from perplc.engine.model import Model
from perplc.engine.program import CompiledProgram
from perplc.engine.runner import check_backend, given_tables, sizes_for
from perplc.queries.streams import spans
from perplc.queries.streams.earley import EarleyParser
from perplc.queries.streams.elements import Elements, streamed_input
from perplc.queries.streams.grammar import Grammar
from perplc.queries.streams.grounding import Data, ground
from perplc.queries.streams.parser import Parser
from perplc_ir.plan import Given, Plan, row_tables
from perplc_runtime.binding.bound import Encoded, RowTable
from perplc_runtime.binding.numbers import first_fault
from perplc_runtime.inputs.encoder import Encoder
from perplc_runtime.streams.machines import Interpreted
from perplc_runtime.support.errors import DataError, NativeUnavailable
from perplc_runtime.weights.arrays import from_floats, from_logs
from perplc_runtime.weights.table import Table


class Language:
    """`model` is the one for the call's split of the externs, and `inputs` has what the call gives it."""

    def __init__(self, model: Model, name: str, inputs: Mapping[str, Any], backend: str) -> None:
        self.elements = Elements(model, streamed_input(model, name))
        self.program, self.backend = model.program, backend
        self.grammar = _grammar(model, self.elements, inputs)

    @functools.cached_property
    def parser(self) -> Parser:
        return self.parser_for(self.grammar, self.elements.classes)

    def parser_for(self, grammar: Grammar, classes: Sequence[Sequence[int]] = ()) -> Parser:
        if grammar.is_context_free:
            return EarleyParser(grammar, classes, self._machine())
        from perplc.queries.streams.general import GeneralParser

        return GeneralParser(grammar, classes)

    def _machine(self) -> Interpreted:
        """The native parser serves every program, so "auto" compiles it however small the job is."""
        if self.backend == "numpy" or (self.backend == "auto" and self.program.lacks_native):
            return Interpreted()
        from perplc.codegen.streams.build import native_parser

        try:
            return native_parser()
        except NativeUnavailable as error:
            if self.backend == "native":
                raise
            self.program.lacks_native = True
            warnings.warn(f"running as Python, since native code is not available: {error.args[0]}", stacklevel=2)
            return Interpreted()


def language_of(model: Model, name: str, inputs: Mapping[str, Any], backend: str) -> Language:
    """It is kept with the model, unless the call gives something."""
    streamed_input(model, name)
    check_backend(backend)

    def make() -> Language:
        own, given = model.for_call({**inputs, name: []})
        return Language(own, name, given, backend)

    return make() if inputs else model.cached(("language", name, backend), make)


def _grammar(model: Model, elements: Elements, inputs: Mapping[str, Any]) -> Grammar:
    program, resolved, name = model.program, model.resolved, elements.name

    def make(own: CompiledProgram) -> Plan:
        from perplc.queries.streams.equations import path_plan

        return path_plan(own, name, elements.chain)

    plan = program.plan(f"stream of {name}", make)
    rules = program.cached(("stream rules", name), lambda: spans.find_rules(plan, name))
    sizes = sizes_for(plan, resolved) | {spans.STATE: 1}
    static = program.static_tables(plan, sizes, given_tables(plan, resolved))
    known = spans.without_path(plan)

    def grounded(call: Encoded) -> Grammar:
        tables = {number: _table(known, number, each) for number, each in zip(row_tables(known), call.tables)}
        return ground(plan, rules, Data(sizes, static | tables, call, elements.places, elements.count))

    def total(call: Encoded) -> dict[int, Table]:
        grammar = grounded(call)
        return {output.tensor: Table((1,), *grammar.totals.take([grammar.start])) for output in plan.outputs}

    encoder = Encoder(known, resolved.types, resolved)
    encoder.completion = located_completion(program, known, total)
    return grounded(encoder(inputs))


def _table(plan: Plan, number: int, given: RowTable) -> Table:
    if (fault := first_fault(*given)) and isinstance(source := plan.tensors[number].source, Given):
        raise DataError(f"in the table for `{source.parameter}`, at {list(fault[0])}: {fault[1]}")
    values = np.asarray(given.values)
    return Table(values.shape, *(from_logs(values) if given.is_log else from_floats(values)))
