"""`Kernel`: a compiled program with whatever has been bound to it so far.

A kernel never changes: `bind` makes a new one, which shares the program's plans and object code. What it computes on
first use is made under a lock, so it can be shared among threads.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from perplc.formats.view import view_of
from perplc.program import WEIGHT, PlanMaker, Program, compiling, made_once, restore
from perplc.runner import Runner, check_backend
from perplc.scores import Scores
from perplc_ir.domains import show_domain
from perplc_ir.interface import Interface
from perplc_ir.plan import Plan, Semiring
from perplc_runtime import kernel_file
from perplc_runtime.bindings import Bindings, OpenType, Resolved, extend, resolve
from perplc_runtime.bound import Encoded
from perplc_runtime.errors import DataError, PerplError
from perplc_runtime.files import seal, write_atomically
from perplc_runtime.names import quote
from perplc_runtime.results import ALL, Result, Results
from perplc_runtime.stacks import lengths_of, stack_calls
from perplc_runtime.text import FilePath

if TYPE_CHECKING:
    from perplc.derivations.calls import Call
    from perplc.exact import ExactRunner
    from perplc.queries.walk.derivation import Derivation
    from perplc.workers import Pool
    from perplc_runtime.exact.results import ExactResult

T = TypeVar("T")


class Kernel:
    """A compiled program. Give it its parameters and open types with `bind`, then call it with its inputs.

    `resolved` has the bound types and each table's blocks, and `runner` gives any plan of the program bound to them.
    """

    def __init__(self, program: Program, bindings: Bindings | Resolved, backend: str = "auto") -> None:
        self.program = program
        self.backend = check_backend(backend)
        self.view = view_of(program.origin.notes)
        self.resolved = bindings if isinstance(bindings, Resolved) else resolve(program.plan().interface, bindings)
        self._runners: dict[tuple[str, str], Runner] = {}
        self._prepared: dict[Hashable, object] = {}
        self._weigher: Runner | None = None
        self._exact: ExactRunner | None = None

    def bind(self, /, **externs: Any) -> Kernel:
        """A kernel with these parameters and open types as well as, or in place of, the ones that this has.

        A parameter is an array, a mapping, a file's path, or the text of a value that has weight 1. An open type is a
        list of names or a size. All are copied.
        """
        declared = [*self.interface.open_types, *(parameter.name for parameter in self.interface.parameters)]
        backend = self.backend if "backend" in declared else externs.pop("backend", self.backend)
        return Kernel(self.program, extend(self.resolved, self.view.externs(externs)), backend)

    def __call__(self, /, **inputs: Any) -> Result:
        """The weights of the program's values for these inputs. `threads=` and `backend=` are as for `batch`."""
        if Scores in map(type, inputs.values()) and (soft := self._for_call(inputs))[0] is not self:
            return soft[0](**soft[1])
        runner = self._weigher or self.runner()
        threads, backend = None, self.backend
        if len(inputs) > len(runner.encode.needed):
            threads, backend = runner.take_options(inputs, backend)
        call = runner.encode(inputs)
        (tables,) = runner.run([call], threads, backend)
        try:
            return Result(runner.outputs, tables, call.lengths)
        except PerplError as error:
            raise self._located(error) from None

    def _for_call(self, inputs: dict[str, Any]) -> tuple[Kernel, dict[str, Any]]:
        """The model that answers for these inputs, and what it is given. `Scores` are bound to it."""
        if not any(type(inputs.get(name)) is Scores for name in self.inputs):
            return self, inputs
        from perplc.soft.models import soft_call

        return soft_call(self, inputs)

    def exact(self, /, **inputs: Any) -> ExactResult:
        """A call that gives fractions, if every recursion is linear. A float counts as the decimal it prints as."""
        from perplc.exact import ExactRunner

        model, inputs = self._for_call(inputs)
        with compiling:
            runner = model._exact = model._exact or ExactRunner(model.program, model.resolved)
        try:
            return runner.run(runner.encode(inputs))
        except PerplError as error:
            raise self._located(error) from None

    def batch(
        self,
        inputs: Mapping[str, Iterable[Any]],
        threads: int | None = None,
        executor: Pool | None = None,
        backend: str | None = None,
    ) -> Results:
        """One result for each row of `inputs`, which has an equally long column of values for each input.

        `threads=None` uses every core. With an `executor` or a Dask client, its workers share the rows.
        """
        runner = self._weigher or self.runner()
        columns = batch_columns(inputs)
        runner.encode.check_names(list(columns))
        if executor is None and not any(Scores in map(type, column) for column in columns.values()):
            return self.run_encoded(encode_batch(runner, columns), threads, backend)
        from perplc.batches import weigh

        return weigh(self, columns, threads, executor, backend or self.backend)

    def run_encoded(
        self,
        calls: Sequence[Encoded],
        threads: int | None = None,
        backend: str | None = None,
        executor: Pool | None = None,
    ) -> Results:
        """`batch`, for inputs that `runner().encode` has already checked."""
        if executor is not None:
            from perplc.batches import weigh_encoded

            return weigh_encoded(self, calls, threads, executor, backend or self.backend)
        return self._results(calls, self.runner().run(calls, threads, backend or self.backend))

    def _results(self, calls: Sequence[Encoded], tables: Sequence[Any]) -> Results:
        try:
            return Results(self.runner().outputs, tables, lengths_of(calls))
        except PerplError as error:
            raise self._located(error) from None

    def _located(self, error: PerplError) -> PerplError:
        from perplc import diagnostics
        from perplc_runtime.listing import InfinitelyManyValues

        if not isinstance(error, InfinitelyManyValues):
            return error
        label = f"this has type {show_domain(self.interface.result_type)}"
        advice = "end the program with a finite question about the value, such as whether it equals a given one"
        located = diagnostics.error(str(error), self.interface.span, label, help=advice)
        return located.with_sources(self.program.origin.texts)

    def grad(self, value: Any = ALL, /, **inputs: Any) -> dict[str, Any]:
        """For each parameter, the derivative of the log weight by its table, in the form that it was bound in."""
        from perplc.queries.gradients import grad

        model, inputs = self._for_call(inputs)
        return self.view.tables(grad(model, value, inputs))

    def counts(self, value: Any = ALL, /, **inputs: Any) -> dict[str, Any]:
        """For each parameter, the expected uses of each entry of its table, in the form that it was bound in."""
        from perplc.queries.gradients import counts

        model, inputs = self._for_call(inputs)
        return self.view.tables(counts(model, value, inputs))

    def entropy(self, value: Any = ALL, /, **inputs: Any) -> float:
        """The entropy, in nats, of the posterior over derivations."""
        from perplc.queries.gradients import entropy

        model, inputs = self._for_call(inputs)
        return entropy(model, value, inputs)

    def marginals(self, name: str, value: Any = ALL, /, **inputs: Any) -> dict[Call, float]:
        """The expected number of times that each call of the global `name` happens."""
        from perplc.queries.marginals import marginals

        model, inputs = self._for_call(inputs)
        return self.view.marginals(marginals(model, name, value, inputs))

    def best(self, value: Any = ALL, /, **inputs: Any) -> Derivation:
        """The heaviest derivation. Ties break the same way every time."""
        from perplc.queries.walk import asking

        model, inputs = self._for_call(inputs)
        return asking.best(model, value, inputs)

    def top(self, k: int, value: Any = ALL, /, **inputs: Any) -> list[Derivation]:
        """The `k` heaviest derivations, best first; or all of them, if there are fewer."""
        from perplc.queries.walk import asking

        model, inputs = self._for_call(inputs)
        return asking.top(model, k, value, inputs)

    def sample(self, count: int = 1, value: Any = ALL, /, **inputs: Any) -> list[Derivation]:
        """Independent draws, each derivation in proportion to its weight. `seed=` is a number or a NumPy Generator."""
        from perplc.queries.walk import asking

        seed = None if "seed" in self.inputs else inputs.pop("seed", None)
        model, inputs = self._for_call(inputs)
        return asking.sample(model, count, value, seed, inputs)

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """What a query has prepared for these tables, made on first use."""
        return made_once(self._prepared, key, make)

    def runner(self, name: str = WEIGHT, make: PlanMaker | None = None, semiring: Semiring = "sum") -> Runner:
        """A plan of this program (see `Program.plan`), bound to this kernel's tables."""
        if (name, semiring) not in self._runners:
            with compiling:
                if (name, semiring) not in self._runners:
                    self._runners[name, semiring] = self._new_runner(name, make, semiring)
                    self._weigher = self._runners.get((WEIGHT, "sum"))
        return self._runners[name, semiring]

    def _new_runner(self, name: str, make: PlanMaker | None, semiring: Semiring) -> Runner:
        if (name, semiring) != (WEIGHT, "sum") or not self.interface.unfolded:
            return Runner(self.program, self.resolved, name, make, semiring)
        from perplc.candidates.runner import ListingRunner

        return ListingRunner(self.program, self.resolved)

    @property
    def plan(self) -> Plan:
        return self.program.plan()

    @property
    def interface(self) -> Interface:
        return self.resolved.interface

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of what each call is given."""
        return tuple(declared.name for declared in self.interface.inputs if declared.is_given)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the tables that the program uses, and of any others that have been bound."""
        bound = self.resolved.bindings.tables
        return tuple(each.name for each in self.interface.parameters if each.is_used or each.name in bound)

    @property
    def warnings(self) -> str:
        """What the compiler warned of."""
        return self.program.warnings

    @property
    def open_types(self) -> dict[str, OpenType]:
        """The names, or the size, of each open type that is known, in canonical order."""
        return {name: names.given for name, names in self.resolved.types.open_types.items()}

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of each parameter's table, as an array or a dict."""
        like = self.resolved.like_table
        return self.view.tables(
            {name: like(name, [block.mantissas for block in blocks]) for name, blocks in self.resolved.blocks.items()}
        )

    def save_table(self, parameter: str, path: FilePath, table: Any = None) -> None:
        """Write a parameter's table, or another `table` for it, in the format that the path's suffix names."""
        resolved = self.resolved if table is None else self.bind(**self.open_types, **{parameter: table}).resolved
        self.view.save(path, resolved, parameter)

    def explain(self) -> str:
        """How each recursive type is eliminated, and the time and memory of a call."""
        from perplc.explain import explain
        from perplc.notebook import Report

        return Report(explain(self.program.compilation))

    def build(self, queries: bool = False) -> Kernel:
        """Compile the native code now, if any work depends on an input. With `queries`, compile those as well."""
        if queries:
            from perplc.queries import gradients
            from perplc.queries.walk import asking

            gradients.build(self.program)
            asking.build(self.program)
        if self.plan.sweeps:
            self.program.code()
        return self

    def save(self, path: FilePath) -> None:
        """Write a kernel file, with what is bound and all that has been compiled."""
        write_atomically(path, seal(self.packed()))

    def packed(self) -> bytes:
        """The kernel file, without its seal."""
        return kernel_file.pack(replace(self.program.contents(), bindings=self.resolved.bindings))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.packed(), self.backend)

    def _repr_html_(self) -> str:
        from perplc.notebook import kernel_html

        return kernel_html(self)

    def __repr__(self) -> str:
        inputs = f", inputs {', '.join(self.inputs)}" if self.inputs else ""
        missing = f", needs {' and '.join(self.resolved.missing)}" if self.resolved.missing else ""
        return f"<Kernel {self.program.origin.main}{inputs}{missing}>"


def batch_columns(inputs: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """An equally long list of values for each input."""
    if not isinstance(inputs, Mapping):
        raise DataError(f"a batch maps each input's name to a list of values, but this is {quote(inputs)}")
    columns = []
    for name, column in inputs.items():
        if isinstance(column, str) or not isinstance(column, Iterable) or getattr(column, "ndim", 1) == 0:
            raise DataError(f"a batch needs a list of values for `{name}`, not {quote(column)}")
        columns.append(list(column))
    if len(set(map(len, columns))) > 1:
        counts = " and ".join(f"`{name}` has {len(column):,}" for name, column in zip(inputs, columns))
        raise DataError(f"a batch needs as many values of one input as of another, but {counts}")
    return dict(zip(inputs, columns))


def encode_batch(runner: Runner, columns: Mapping[str, Sequence[Any]]) -> Sequence[Encoded]:
    """The calls that the columns of a batch stand for. An error says which row is at fault."""
    if (stack := stack_calls(runner.encode, columns)) is not None:
        return stack
    calls: list[Encoded] = []
    try:
        for row in zip(*columns.values()):
            calls.append(runner.encode(dict(zip(columns, row))))
    except DataError as error:
        raise type(error)(f"at index {len(calls)} of the batch, {error}") from None
    return calls


def _unpickle(packed: bytes, backend: str) -> Kernel:
    contents = kernel_file.unpack(packed, "the pickled kernel")
    return Kernel(restore(contents), contents.bindings, backend)
