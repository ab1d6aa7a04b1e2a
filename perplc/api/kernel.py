"""`Kernel`: the public face of a `Model`. It checks nothing and computes nothing itself.

Each query's code is imported on first use, so that a plain call starts quickly.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from perplc.engine.depth import at_any_depth
from perplc.engine.model import Model
from perplc.engine.program import restore
from perplc.formats.view import view_of
from perplc_runtime import kernel_file
from perplc_runtime.binding.bindings import OpenType
from perplc_runtime.results.result import ALL, Result, Results
from perplc_runtime.support.files import seal, write_atomically
from perplc_runtime.support.text import FilePath
from perplc_runtime.values.subnormals import keeping_subnormals

if TYPE_CHECKING:
    from perplc.api.each import Each
    from perplc.batching.workers import Pool
    from perplc.queries.calls.call import Call
    from perplc.queries.streams.state import Stream
    from perplc.queries.walk.derivation import Derivation
    from perplc_runtime.exact.results import ExactResult
    from perplc_runtime.weights.table import Floats


class Kernel:
    """A compiled program. Give it its parameters and open types with `bind`, then call it with its inputs.

    A kernel never changes, so threads can share it.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._view = view_of(model.program.origin.notes)

    @keeping_subnormals
    def bind(self, /, **externs: Any) -> Kernel:
        """A kernel with these externs as well as, or in place of, the ones that this has.

        A parameter is an array, a mapping, a file's path, a `Log` of one of those, or the text of a value that has
        weight 1. An open type is a list of names or a size. An input is as a call takes it. All are copied.
        """
        interface = self._model.interface
        declared = [*interface.open_types, *(each.name for each in interface.parameters), *self.inputs]
        backend = None if "backend" in declared else externs.pop("backend", None)
        return Kernel(self._model.bind(self._view.externs(externs), backend))

    def reading(self, unknown: str | None = None, ambiguous: Mapping[str, Iterable[str]] | None = None) -> Kernel:
        """A kernel that reads a word that it lacks as `unknown`, and a code in `ambiguous` as any of its symbols."""
        return Kernel(self._model.reading(unknown, ambiguous))

    @keeping_subnormals
    @at_any_depth
    def __call__(self, /, **inputs: Any) -> Result:
        """The weight of each value for these inputs and tables. `threads=` and `backend=` may be given."""
        return self._model.weigh(self._call(inputs))

    @keeping_subnormals
    @at_any_depth
    def exact(self, /, **inputs: Any) -> ExactResult:
        """A call that gives fractions, if every recursion is linear. A float counts as the decimal it prints as."""
        return self._model.weigh_exactly(self._call(inputs))

    @keeping_subnormals
    def batch(
        self,
        inputs: Any,
        threads: int | None = None,
        executor: Pool | None = None,
        backend: str | None = None,
    ) -> Results:
        """One result for each row of `inputs`, a mapping or a data frame with a column for each input or table.

        `threads=None` uses every core. With an `executor` or a Dask client, its workers share the rows.
        """
        from perplc.batching.weighing import weigh

        return weigh(self._model, inputs, threads, executor, backend or self.backend)

    @keeping_subnormals
    def each(
        self, columns: Any, threads: int | None = None, executor: Pool | None = None, backend: str | None = None
    ) -> Each:
        """Every query, for all the rows of a batch. The arguments are as for `batch`."""
        from perplc.api.each import Each
        from perplc.engine.batch import Batch
        from perplc.engine.columns import batch_columns

        given, _ = batch_columns(columns)
        lists = {name: column for name, column in given.items() if name not in self._model.table_names}
        batch = Batch.of(self._model, given)
        tables = {name: batch.columns[name] for name in given.keys() - lists}
        plain = Batch(self._model, lists | tables, len(batch), batch.places)
        return Each(batch, plain, self._view, threads, executor, backend or self.backend)

    @keeping_subnormals
    @at_any_depth
    def grad(self, value: Any = ALL, /, **inputs: Any) -> dict[str, Any]:
        """For each parameter, the derivative of the log weight by its table, in the form that it was bound in."""
        from perplc.queries.gradients import grad

        model, inputs = self._model.for_call(self._call(inputs))
        return self._view.tables(grad(model, value, inputs))

    @keeping_subnormals
    @at_any_depth
    def counts(self, value: Any = ALL, /, **inputs: Any) -> dict[str, Any]:
        """For each parameter, the expected uses of each entry of its table, in the form that it was bound in."""
        from perplc.queries.gradients import counts

        model, inputs = self._model.for_call(self._call(inputs))
        return self._view.tables(counts(model, value, inputs))

    @keeping_subnormals
    @at_any_depth
    def entropy(self, value: Any = ALL, /, **inputs: Any) -> float:
        """The entropy, in nats, of the posterior over derivations."""
        from perplc.queries.gradients import entropy

        model, inputs = self._model.for_call(self._call(inputs))
        return entropy(model, value, inputs)

    @keeping_subnormals
    @at_any_depth
    def marginals(self, name: str, value: Any = ALL, /, **inputs: Any) -> dict[Call, float]:
        """The expected number of times that each call of the global `name` happens."""
        from perplc.queries.marginals import marginals

        model, inputs = self._model.for_call(self._call(inputs))
        return self._view.marginals(marginals(model, name, value, inputs))

    @keeping_subnormals
    @at_any_depth
    def posterior(self, name: str, axes: Sequence[str | int] = (), value: Any = ALL, /, **inputs: Any) -> Floats:
        """The expected number of calls of the global `name`, as an array over `axes`. What is not named is summed out.

        An axis is a parameter of the global, by name or place; `"result"`; or `"w.start"` or `"w.end"` for an input.
        """
        from perplc.queries.posterior import posterior

        model, inputs = self._model.for_call(self._call(inputs))
        return posterior(model, name, axes, value, inputs)

    @keeping_subnormals
    @at_any_depth
    def best(self, value: Any = ALL, /, **inputs: Any) -> Derivation:
        """The heaviest derivation. Ties break the same way every time."""
        from perplc.queries.walk import asking

        model, inputs = self._model.for_call(self._call(inputs))
        return asking.best(model, self._view, value, inputs)

    @keeping_subnormals
    @at_any_depth
    def top(self, k: int, value: Any = ALL, /, **inputs: Any) -> list[Derivation]:
        """The `k` heaviest derivations, best first; or all of them, if there are fewer."""
        from perplc.queries.walk import asking

        model, inputs = self._model.for_call(self._call(inputs))
        return asking.top(model, self._view, k, value, inputs)

    @keeping_subnormals
    def sample(self, count: int = 1, value: Any = ALL, /, **inputs: Any) -> list[Derivation]:
        """Independent draws, each derivation in proportion to its weight. `seed=` is a number or a NumPy Generator."""
        from perplc.queries.walk import asking

        seed = None if "seed" in self.inputs else inputs.pop("seed", None)
        model, inputs = self._model.for_call(self._call(inputs))
        return asking.sample(model, self._view, count, value, seed, inputs)

    @keeping_subnormals
    @at_any_depth
    def prefixes(self, name: str | None = None, /, **inputs: Any) -> Floats:
        """For each i from 0 to n, the log weight of all the lists that start with the first i elements of a list input.

        `name` says which input, if several are lists.
        """
        from perplc.queries.streams import asking

        return asking.prefixes(self._model, name, self._call(inputs))

    @keeping_subnormals
    @at_any_depth
    def stream(self, name: str | None = None, /, **inputs: Any) -> Stream:
        """The empty prefix of the list input `name`, to which elements can be pushed. Other inputs go by name."""
        from perplc.queries.streams import asking

        return asking.stream(self._model, name, self._call(inputs))

    @property
    def backend(self) -> str:
        """What a call runs on, unless it says otherwise."""
        return self._model.backend

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs that are not bound."""
        return self._model.inputs

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the tables that the program uses, and of any others that have been bound."""
        return self._model.parameters

    @property
    def warnings(self) -> str:
        """What the compiler warned of."""
        return self._model.program.warnings

    @property
    def open_types(self) -> dict[str, OpenType]:
        """The names, or the size, of each open type that is known, in canonical order."""
        return self._model.open_types

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of each table that is bound: an array or a dict, in a `Log` if it holds logarithms."""
        resolved = self._model.resolved
        names = [each.name for each in resolved.interface.parameters if each.name in resolved.bindings.tables]
        return self._view.tables({name: resolved.copy_of(name) for name in names})

    @keeping_subnormals
    def save_table(self, parameter: str, path: FilePath, table: Any = None) -> None:
        """Write a parameter's table, or another `table` for it, in the format that the path's suffix names."""
        kernel = self if table is None else self.bind(**self.open_types, **{parameter: table})
        self._view.save(path, kernel._model.resolved, parameter)

    def explain(self) -> str:
        """How each recursive type is eliminated, and the time and memory of a call."""
        from perplc.api.display import Report
        from perplc.engine.explain import explain

        return Report(explain(self._model.program.compilation))

    def build(self, queries: bool = False) -> Kernel:
        """Compile the native code now, if any work depends on an input. With `queries`, compile those as well."""
        self._model.program.is_eager = True
        for program in self._model.likely_programs():
            if queries:
                from perplc.queries import gradients
                from perplc.queries.walk import asking

                gradients.build(program)
                asking.build(program)
            if program.plan().sweeps:
                program.code()
        return self

    def save(self, path: FilePath) -> None:
        """Write a kernel file, with what is bound and all that has been compiled."""
        write_atomically(path, seal(self._model.packed()))

    def _call(self, inputs: dict[str, Any]) -> dict[str, Any]:
        """A table that comes with a call is in the user's terms, as one that is bound is."""
        return inputs if self._model.table_names.isdisjoint(inputs) else dict(self._view.externs(inputs))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._model.packed(), self.backend)

    def _repr_html_(self) -> str:
        from perplc.api.display import model_html

        return model_html(self._model)

    def __repr__(self) -> str:
        inputs = f", inputs {', '.join(self.inputs)}" if self.inputs else ""
        needs = self._model.resolved.missing
        missing = f", needs {' and '.join(needs)}" if needs else ""
        return f"<Kernel {self._model.program.origin.main}{inputs}{missing}>"


def model_of(kernel: Kernel) -> Model:
    """The model behind a kernel, for the code that stands on the API."""
    return kernel._model


def _unpickle(packed: bytes, backend: str) -> Kernel:
    """Pickles name this function, so it must stay where it is."""
    contents = kernel_file.unpack(packed, "the pickled kernel")
    return Kernel(Model(restore(contents), contents.bindings, backend))
