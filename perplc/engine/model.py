"""`Model`: a compiled program, what has been bound to it, and a runner for each plan that has been asked for.

Queries and batches take a model, and `Kernel` is its public face. A model never changes: `bind` makes a new one, which
shares the program's plans and object code. What it computes on first use is made under a lock, so threads can share it.

A call that brings tables, `Scores` or lattices is answered by the model for that *split* of the externs, which
`for_call` finds.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeVar

from perplc.engine.program import WEIGHT, CompiledProgram, PlanMaker, compiling, made_once
from perplc.engine.runner import Runner, check_backend
from perplc_ir.domains import show_domain
from perplc_ir.interface import WEIGHTS, Interface, Topology
from perplc_ir.plan import Plan, Semiring
from perplc_runtime import kernel_file
from perplc_runtime.binding.axes import open_types_of
from perplc_runtime.binding.bindings import (
    Bindings,
    OpenType,
    Resolved,
    RowShape,
    Split,
    extend,
    resolve,
    sparse_indices,
)
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.binding.tables import GivenTable
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.inputs.encoder import Encoder
from perplc_runtime.inputs.row_tables import ShortTable, is_array, row_shape, table_array
from perplc_runtime.inputs.stacks import BadRow
from perplc_runtime.results.result import Result, Results
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.names import LARGEST_SIZE
from perplc_runtime.values.scores import Scores, WeightedLists
from perplc_runtime.weights.table import Table

if TYPE_CHECKING:
    from perplc.engine.lattices.reader import LatticeReader
    from perplc.engine.soft import Ambiguity, ScoreReader
    from perplc_runtime.exact.results import ExactResult

T = TypeVar("T")

OPTIONS = frozenset({"threads", "backend", "seed"})
"""In a call these never name a table or an open type."""

MOST_SPLITS = 32
MOST_SHAPES = 4096


class Model:
    """`resolved` has the bound types and each table's blocks, and `runner` gives any plan bound to them."""

    def __init__(self, program: CompiledProgram, bindings: Bindings | Resolved, backend: str = "auto") -> None:
        self.program = program
        self.backend = check_backend(backend)
        self.resolved = bindings if isinstance(bindings, Resolved) else resolve(program.interface, bindings)
        self._runners: dict[tuple[str, str], Runner] = {}
        self._prepared: dict[Hashable, object] = {}
        self._splits: dict[Split, Model] = {}
        self._by_shapes: dict[Hashable, Model] = {}

    def bind(self, externs: Mapping[str, Any], backend: str | None = None) -> Model:
        labelled = {name: value for name, value in externs.items() if _has_labelled_scores(value)}
        model = self._with(extend(self.resolved, {n: v for n, v in externs.items() if n not in labelled}), backend)
        for name, scores in labelled.items():
            # Labels become a matrix only under the open types, so those are settled first.
            if name in model.for_rows({}, [name]).program.soft:
                scores = Scores(model.for_rows({}, [name]).score_reader(name).matrix(scores))
            model = model._with(extend(model.resolved, {name: scores}))
        return model

    def reading(self, unknown: Any = None, ambiguous: Any = None) -> Model:
        from perplc.engine.reading import with_reading

        return self._with(with_reading(self.resolved, unknown, ambiguous))

    def _with(self, bindings: Bindings, backend: str | None = None) -> Model:
        resolved = resolve(self.interface, bindings, self.resolved.split, self.resolved)
        if bindings.unknown is not None or bindings.ambiguous:
            from perplc.engine.reading import check_reading

            check_reading(resolved)
        model = Model(self.program, resolved, self.backend if backend is None else backend)
        if bindings.inputs is not self.resolved.bindings.inputs and not resolved.missing:
            model._check_bound_inputs(self.resolved)
        return model

    def _check_bound_inputs(self, earlier: Resolved) -> None:
        bindings = self.resolved.bindings
        for declared in self.interface.inputs:
            value = bindings.inputs.get(name := declared.name)
            is_checked = value is earlier.bindings.inputs.get(name) and not earlier.missing
            if not is_checked and is_lattice(value):
                self.lattice_reader(name).read(value)
            elif value is not None and not (is_checked or isinstance(value, Scores) or bindings.ambiguous):
                try:
                    InputEncoder(declared, (), self.resolved.types, bindings.unknown).encode(value)
                except DataError as error:
                    raise type(error)(f"in the input `{name}`: {error}") from None

    def with_blocks(
        self,
        tables: Mapping[str, GivenTable],
        blocks: Mapping[str, tuple[Table, ...]],
        logs: frozenset[str] = frozenset(),
    ) -> Model:
        """A model with other weights at the same entries of some tables, of which `logs` hold logarithms.

        Nothing is checked or copied.
        """
        resolved, before = self.resolved, self.resolved.bindings
        bindings = replace(before, tables={**before.tables, **tables}, logs=before.logs.difference(tables) | logs)
        changed = resolved._replace(bindings=bindings, blocks={**resolved.blocks, **blocks})
        return Model(self.program, changed, self.backend)

    def build(self) -> None:
        """Compile the native code now, if it is clear which plan the calls will need."""
        if self.plan.sweeps and not self._likely_per_row():
            self.program.code()

    def likely_programs(self) -> list[CompiledProgram]:
        """The program with every table bound, and with those left to the calls that usually come with them."""
        from perplc.engine.split import split_program

        return list(dict.fromkeys([self.program, split_program(self.program, self._likely_per_row(), ())]))

    def _likely_per_row(self) -> frozenset[str]:
        """The tables that are not bound, and whose extent is an input that is not bound either."""
        interface, bindings = self.interface, self.resolved.bindings
        varying = {name for name, extent in interface.extents.items() if extent.of in self.inputs}
        return frozenset(
            each.name
            for each in (interface.parameters if varying else ())
            if each.is_used and each.name not in bindings.tables
            if varying.intersection(open_types_of(each, interface.datatypes))
        )

    def weigh(self, inputs: dict[str, Any]) -> Result:
        """One call. `threads` and `backend` may be among the inputs."""
        model, inputs = self.for_call(inputs)
        runner = model.runner()
        threads, backend = runner.take_options(inputs, self.backend)
        call = runner.encode(inputs)
        (tables,) = runner.run([call], threads, backend)
        try:
            return Result(runner.outputs, tables, call.lengths)
        except PerplError as error:
            raise self._located(error) from None

    def weigh_encoded(
        self, calls: Sequence[Encoded], threads: int | None = None, backend: str | None = None
    ) -> Results:
        """Many calls, which `runner().encode` has checked."""
        runner = self.runner()
        tables = runner.run(calls, threads, backend or self.backend)
        try:
            return Results(runner.outputs, tables, calls)
        except PerplError as error:
            raise self._located(error) from None

    def weigh_exactly(self, inputs: dict[str, Any]) -> ExactResult:
        """The tables of the call are bound, since that is how they become fractions."""
        from perplc.engine.exact import ExactRunner

        model, inputs = self._binding(inputs, lambda value: True)
        model, inputs = model.for_call(inputs)
        tables = {name: inputs[name] for name in model.program.soft}
        tables |= {name + WEIGHTS: inputs.pop(name + WEIGHTS) for name in model.program.lattices}
        if tables:
            model = model.split(model.resolved.split._replace(tables=())).bind(tables)
        runner = model.cached("exact", lambda: ExactRunner(model.program, model.resolved))
        try:
            return runner.run(runner.encode(inputs))
        except PerplError as error:
            raise self._located(error) from None

    def for_call(self, inputs: dict[str, Any]) -> tuple[Model, dict[str, Any]]:
        """The model that answers for these inputs, and what it is given.

        Arrays, `Scores` and lattices stay with the call. Open types, and tables in any other form, are bound for it.
        """
        if self.resolved.split.tables:
            return self.long_enough(lambda encoder: encoder(_without_options(inputs, encoder))), inputs
        if self._is_plain and self._bindable.isdisjoint(inputs):
            for value in inputs.values():
                if isinstance(value, WeightedLists):
                    break
            else:
                return self, inputs
        model, inputs = self._binding(inputs, lambda value: not is_array(value))
        inputs = {**model.uncertain_inputs, **inputs}
        shapes, soft, lattices = {}, [], dict[str, Any]()
        for name, value in inputs.items():
            if name in model.table_names:
                table, is_log = unwrapped(value)
                array = table_array(name, table, is_log)
                inputs[name], shapes[name] = Log(array) if is_log else array, array.shape
                continue
            if is_lattice(value) and name in model.input_names:
                lattices[name] = value
            elif name in model.ambiguities:
                value = inputs[name] = model.ambiguities[name].read(value)
            if isinstance(value, Scores):
                soft.append(name)
        # The call's tables may give the open types, so they come first.
        lattices = {name: model.for_rows(shapes, ()).lattice_reader(name).read(each) for name, each in lattices.items()}
        model = model.for_rows(shapes, soft, {name: each.arcs.topology for name, each in lattices.items()})
        for name, lattice in lattices.items():
            inputs |= lattice.externs(name, lattice.arcs.topology)
        for name in model.program.soft:
            inputs[name] = model.score_reader(name).matrix(inputs[name])
        return model.long_enough(lambda encoder: encoder(_without_options(inputs, encoder))), inputs

    def _binding(self, inputs: dict[str, Any], is_bound: Callable[[Any], bool]) -> tuple[Model, dict[str, Any]]:
        """Bind the open types among a call's inputs, and the tables that `is_bound` picks."""
        names = [
            name
            for name, value in inputs.items()
            if name in self._bindable and (name not in self.table_names or is_bound(value))
        ]
        if not names:
            return self, inputs
        rest = {name: value for name, value in inputs.items() if name not in names}
        return self.bind({name: inputs[name] for name in names}), rest

    def for_rows(
        self,
        shapes: Mapping[str, tuple[int, ...] | None],
        soft: Sequence[str],
        lattices: Mapping[str, Topology] = MappingProxyType({}),
    ) -> Model:
        """The model for calls that bring tables of these shapes (None if not known), `Scores`, and lattices."""
        if (model := self._by_shapes.get(key := (*shapes.items(), *soft, *lattices.items()))) is None:
            tables = [row_shape(self.resolved, name, shapes[name]) for name in sorted(shapes)]
            names = tuple(each.name for each in self.interface.inputs if each.name in soft and each.is_given)
            tables += map(RowShape, (*names, *(name + WEIGHTS for name in sorted(lattices))))
            model = self.split(Split(tuple(tables), names, (), tuple(sorted(lattices.items()))))
            if len(self._by_shapes) >= MOST_SHAPES:
                self._by_shapes = {}
            # Holding itself would keep a model's tables alive until the next garbage collection.
            if model is not self:
                self._by_shapes[key] = model
        return model

    def split(self, split: Split) -> Model:
        """The same bindings under another split."""
        if split == self.resolved.split:
            return self
        if (model := self._splits.get(split)) is None:
            from perplc.engine.split import split_program

            with compiling:
                program = split_program(self.program, split.per_row, split.soft, split.lattices)
                resolved = resolve(program.interface, self.resolved.bindings, split, self.resolved)
                if len(self._splits) >= MOST_SPLITS:
                    del self._splits[next(iter(self._splits))]
                    self._by_shapes = {}
                model = self._splits.setdefault(split, Model(program, resolved, self.backend))
        return model

    def long_enough(self, encode: Callable[[Encoder], object]) -> Model:
        """A model whose sparse tables reach as far as some calls need. `encode` tries those calls on an encoder."""
        model = self
        while self._sparse_indices:
            try:
                encode(model.runner().encode)
                break
            except DataError as error:
                short = error.error if isinstance(error, BadRow) else error
                if not isinstance(short, ShortTable) or short.index_type not in self._sparse_indices:
                    break  # The query will meet it again, and say where it is.
                if short.extent > LARGEST_SIZE // 2:
                    break
                # Powers of two keep the number of models small.
                sizes = dict(model.resolved.split.least_sizes) | {short.index_type: 1 << short.extent.bit_length()}
                model = self.split(self.resolved.split._replace(least_sizes=tuple(sorted(sizes.items()))))
        return model

    def score_reader(self, name: str) -> ScoreReader:
        def make() -> ScoreReader:
            from perplc.engine.soft import ScoreReader

            self.resolved.require_all()
            return ScoreReader(name, self.resolved.parameter(name).domains[-1], self.resolved.types)

        return self.cached(("scores", name), make)

    def lattice_reader(self, name: str) -> LatticeReader:
        def make() -> LatticeReader:
            from perplc.engine.lattices.reader import LatticeReader

            return LatticeReader(next(each for each in self.interface.inputs if each.name == name), self.resolved)

        return self.cached(("lattices", name), make)

    @functools.cached_property
    def input_names(self) -> frozenset[str]:
        """The inputs that a call can give, even if they are bound."""
        return frozenset(each.name for each in self.interface.inputs if each.is_given)

    @functools.cached_property
    def table_names(self) -> frozenset[str]:
        """The parameters for which a call can give a table."""
        return frozenset(each.name for each in self.interface.parameters) - OPTIONS

    @functools.cached_property
    def uncertain_inputs(self) -> dict[str, Any]:
        """The bound inputs that are lattices or `Scores`, or may turn out to be. They go with each call."""
        inputs = self.resolved.bindings.inputs.items()
        return {name: value for name, value in inputs if isinstance(value, WeightedLists) or name in self.ambiguities}

    @functools.cached_property
    def ambiguities(self) -> dict[str, Ambiguity]:
        if not self.resolved.bindings.ambiguous:
            return {}
        from perplc.engine.reading import symbol_lists
        from perplc.engine.soft import Ambiguity

        lists = symbol_lists(self.resolved).items()
        return {each.name: Ambiguity(each, self.resolved) for each, names in lists if names and names.names}

    @functools.cached_property
    def _bindable(self) -> frozenset[str]:
        inputs = {each.name for each in self.interface.inputs}
        return self.table_names.union(self.interface.open_types) - inputs - OPTIONS

    @functools.cached_property
    def _sparse_indices(self) -> set[str]:
        return sparse_indices(self.interface, (self.resolved.bindings.tables[name] for name in self.resolved.blocks))

    @functools.cached_property
    def _is_plain(self) -> bool:
        """Whether a call that gives only ordinary inputs is answered by this model."""
        return not (self.uncertain_inputs or self.ambiguities or self._sparse_indices)

    def _located(self, error: PerplError) -> PerplError:
        from perplc.support import diagnostics
        from perplc_runtime.results.listing import InfinitelyManyValues

        if not isinstance(error, InfinitelyManyValues):
            return error
        label = f"this has type {show_domain(self.interface.result_type)}"
        advice = "end the program with a finite question about the value, such as whether it equals a given one"
        located = diagnostics.error(str(error), self.interface.span, label, help=advice)
        return located.with_sources(self.program.origin.texts)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What a query has prepared for these tables, made on first use."""
        return made_once(self._prepared, key, make)

    def runner(self, name: str = WEIGHT, make: PlanMaker | None = None, semiring: Semiring = "sum") -> Runner:
        """A plan of this program (see `CompiledProgram.plan`), bound to this model's tables."""
        if (name, semiring) not in self._runners:
            with compiling:
                if (name, semiring) not in self._runners:
                    self._runners[name, semiring] = self._new_runner(name, make, semiring)
        return self._runners[name, semiring]

    def _new_runner(self, name: str, make: PlanMaker | None, semiring: Semiring) -> Runner:
        if (name, semiring) != (WEIGHT, "sum") or not self.interface.unfolded:
            return Runner(self.program, self.resolved, name, make, semiring)
        from perplc.engine.candidates.runner import ListingRunner

        return ListingRunner(self.program, self.resolved)

    @property
    def plan(self) -> Plan:
        return self.program.plan()

    @property
    def interface(self) -> Interface:
        return self.resolved.interface

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs that are not bound."""
        bound = self.resolved.bindings.inputs
        return tuple(each.name for each in self.interface.inputs if each.is_given and each.name not in bound)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the tables that the program uses, and of any others that have been given."""
        given = self.resolved.split.per_row.union(self.resolved.bindings.tables)
        return tuple(each.name for each in self.interface.parameters if each.is_used or each.name in given)

    @property
    def open_types(self) -> dict[str, OpenType]:
        known = self.resolved.types.open_types
        return {name: known[name].given for name in self.interface.open_types if name in known}

    def packed(self) -> bytes:
        """The kernel file, without its seal. It does not record the split."""
        return kernel_file.pack(replace(self.program.contents(), bindings=self.resolved.bindings))


def is_lattice(value: Any) -> bool:
    return isinstance(value, WeightedLists) and not isinstance(value, Scores)


def _has_labelled_scores(value: Any) -> bool:
    matrix = unwrapped(value.matrix)[0] if isinstance(value, Scores) else None
    has_mappings = isinstance(matrix, list | tuple) and any(isinstance(row, Mapping) for row in matrix)
    return has_mappings or hasattr(matrix, "columns")


def _without_options(inputs: Mapping[str, Any], encoder: Encoder) -> dict[str, Any]:
    return {name: value for name, value in inputs.items() if name in encoder.names or name not in OPTIONS}
