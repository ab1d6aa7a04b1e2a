"""Bind score matrices to a model, which gives a model of the softened program that answers every query as usual.

The softened program is compiled on first use, and its plans are kept with those of the original. The model's own tables
are shared as they are, and neither checked nor split again.
"""

from __future__ import annotations

import copy
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from perplc.engine.program import WEIGHT, PlanMaker, Program
from perplc.engine.scores import Scores
from perplc.rewrites.soft_inputs import row_type, soft_interface, soften
from perplc_ir import fgg
from perplc_ir.domains import domain_size, show_domain
from perplc_ir.plan import Plan, Semiring, Solve
from perplc_runtime import static
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.tables import dense_table, joiner, split_table
from perplc_runtime.kernel_file import Contents
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import Names, quote
from perplc_runtime.values.types import Types
from perplc_runtime.weights.table import Floats, Table

if TYPE_CHECKING:
    from perplc.pipeline import Compilation
    from perplc_runtime.native import NativeCode


class _Evaluation(NamedTuple):
    sizes: Mapping[str, int]
    given: Mapping[int, Table]
    tables: Mapping[int, Table]


class SoftProgram(Program):
    """A view of `original` in which the inputs `soft` are lists of row numbers."""

    def __init__(self, original: Program, soft: tuple[str, ...]) -> None:
        super().__init__(Contents(original.origin, original.compiler, {}))
        self.original, self.soft = original, soft
        self.interface = soft_interface(original.plan().interface, soft)
        self._latest: dict[tuple[int, str], _Evaluation] = {}

    @property
    def compilation(self) -> Compilation:
        if self._compilation is None:
            compilation = copy.copy(self.original.compilation.reading_once(self.soft))
            compilation.fgg = compilation.run("soften", fgg.verify, lambda: soften(compilation.fgg, self.soft))
            vars(compilation).pop("plan", None)
            self._compilation = compilation
        return self._compilation

    def plan(self, name: str = WEIGHT, make: PlanMaker | None = None) -> Plan:
        return self.original.plan(self._stored(name), lambda _: make(self) if make else self.compilation.plan)

    def stored_code(self, name: str = WEIGHT, semiring: Semiring = "sum") -> NativeCode | None:
        return self.original.stored_code(self._stored(name), semiring)

    def code(self, name: str = WEIGHT, semiring: Semiring = "sum") -> NativeCode:
        return self.original.code(self._stored(name), semiring)

    def static_tables(
        self, plan: Plan, sizes: Mapping[str, int], given: Mapping[int, Table], semiring: Semiring = "sum"
    ) -> dict[int, Table]:
        """Usually only the scores have changed since the last call, and what they do not reach is as it was then."""
        last = self._latest.get((id(plan), semiring), _Evaluation({}, {}, {}))
        resized = {name for name, size in sizes.items() if last.sizes.get(name) != size}
        kept = {
            number: table
            for number, table in last.tables.items()
            if given.get(number) is last.given.get(number) and resized.isdisjoint(plan.tensors[number].sizes)
        }
        stale = []
        for group in plan.groups:
            written, read = static.tensors_of(group)
            terms = group.terms if isinstance(group, Solve) else ()
            if not kept.keys() >= written | read or any(size in resized for term in terms for _, size in term.symbols):
                stale.append(group)
                for number in written:
                    kept.pop(number, None)
        tables = super().static_tables(replace(plan, groups=tuple(stale)), sizes, {**kept, **given}, semiring)
        self._latest[id(plan), semiring] = _Evaluation(sizes, given, tables)
        return dict(tables)

    def _stored(self, name: str) -> str:
        return f"{name}, with scores for {' '.join(self.soft)}"


def soft_program(program: Program, names: tuple[str, ...]) -> SoftProgram:
    return program.cached(("soft", names), lambda: SoftProgram(program, names))


def row_numbers(matrices: Mapping[str, Floats]) -> dict[str, Any]:
    """What the softened program is given in place of each matrix."""
    return {name: np.arange(len(matrix)) for name, matrix in matrices.items()}


def score_matrices(program: Program, resolved: Resolved, inputs: Mapping[str, Any]) -> dict[str, Floats]:
    """A checked copy of each matrix among the inputs, in the order in which the program declares them."""
    resolved.require_all()
    matrices = {}
    for name in (each.name for each in resolved.interface.inputs if each.is_given):
        if isinstance(scores := inputs.get(name), Scores):
            try:
                matrices[name] = _checked(program, resolved, name, scores.matrix)
            except DataError as error:
                raise DataError(f"in the input `{name}`: {error}") from None
    return matrices


def _checked(program: Program, resolved: Resolved, name: str, matrix: Any) -> Floats:
    parameter, types = soft_program(program, (name,)).interface.parameters[-1], resolved.types
    element = parameter.domains[1]
    width = domain_size(element, types.datatypes, types.sizes)
    if hasattr(matrix, "detach"):
        matrix = matrix.detach().cpu().double()
    try:
        shape = np.shape(matrix)
    except (ValueError, TypeError, RuntimeError):
        shape = ()
    if shape != (0,) and shape[1:] != (width,):
        raise DataError(
            f"Scores need a row for each element and a column for each of the {width:,} values of "
            f"{show_domain(element)}, but {f'these have shape {tuple(shape)}' if shape else f'have {quote(matrix)}'}"
        )
    return dense_table(parameter, matrix if shape[0] else np.zeros((0, width)))


def bind_scores(original: Program, resolved: Resolved, matrices: Mapping[str, Floats]) -> tuple[Program, Resolved]:
    """The softened program, and the bindings with these matrices added."""
    program = soft_program(original, tuple(matrices))
    types = soft_types(original, resolved, {name: len(matrix) for name, matrix in matrices.items()})
    scores, joiners = {}, {}
    for parameter in program.interface.parameters[-len(matrices) :]:
        scores[parameter.name] = blocks = split_table(parameter, matrices[parameter.name], types)
        joiners[parameter.name] = joiner(parameter, matrices[parameter.name], blocks, types)
    bindings = replace(resolved.bindings, tables={**resolved.bindings.tables, **matrices})
    soft = Resolved(
        program.interface, bindings, types, {**resolved.blocks, **scores}, (), ChainMap(resolved.joiners, joiners)
    )
    return program, soft


def soft_types(program: Program, resolved: Resolved, rows: Mapping[str, int]) -> Types:
    """The model's types, and this many row numbers for each soft input."""
    numbers = {row_type(name).name: Names(row_type(name).name, count) for name, count in rows.items()}
    datatypes = soft_program(program, tuple(rows)).interface.datatypes
    return Types(datatypes, {**resolved.types.open_types, **numbers})
