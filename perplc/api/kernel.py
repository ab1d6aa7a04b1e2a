"""`Kernel`: the public face of a `Model`. It checks nothing and computes nothing itself.

Each query's code is imported on first use, so that a plain call starts quickly.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from perplc.engine.model import Model
from perplc.engine.program import restore
from perplc.formats.view import view_of
from perplc_runtime import kernel_file
from perplc_runtime.binding.bindings import OpenType
from perplc_runtime.results.result import ALL, Result, Results
from perplc_runtime.support.files import seal, write_atomically
from perplc_runtime.support.text import FilePath

if TYPE_CHECKING:
    from perplc.batching.workers import Pool
    from perplc.queries.calls.call import Call
    from perplc.queries.walk.derivation import Derivation
    from perplc_runtime.exact.results import ExactResult


class Kernel:
    """A compiled program. Give it its parameters and open types with `bind`, then call it with its inputs.

    A kernel never changes, so threads can share it.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._view = view_of(model.program.origin.notes)

    def bind(self, /, **externs: Any) -> Kernel:
        """A kernel with these parameters and open types as well as, or in place of, the ones that this has.

        A parameter is an array, a mapping, a file's path, or the text of a value that has weight 1. An open type is a
        list of names or a size. All are copied.
        """
        interface = self._model.interface
        declared = [*interface.open_types, *(parameter.name for parameter in interface.parameters)]
        backend = None if "backend" in declared else externs.pop("backend", None)
        return Kernel(self._model.bind(self._view.externs(externs), backend))

    def __call__(self, /, **inputs: Any) -> Result:
        """The weights of the program's values for these inputs. `threads=` and `backend=` are as for `batch`."""
        return self._model.weigh(inputs)

    def exact(self, /, **inputs: Any) -> ExactResult:
        """A call that gives fractions, if every recursion is linear. A float counts as the decimal it prints as."""
        return self._model.weigh_exactly(inputs)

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
        from perplc.batching.weighing import weigh

        return weigh(self._model, inputs, threads, executor, backend or self.backend)

    def grad(self, value: Any = ALL, /, **inputs: Any) -> dict[str, Any]:
        """For each parameter, the derivative of the log weight by its table, in the form that it was bound in."""
        from perplc.queries.gradients import grad

        model, inputs = self._model.for_call(inputs)
        return self._view.tables(grad(model, value, inputs))

    def counts(self, value: Any = ALL, /, **inputs: Any) -> dict[str, Any]:
        """For each parameter, the expected uses of each entry of its table, in the form that it was bound in."""
        from perplc.queries.gradients import counts

        model, inputs = self._model.for_call(inputs)
        return self._view.tables(counts(model, value, inputs))

    def entropy(self, value: Any = ALL, /, **inputs: Any) -> float:
        """The entropy, in nats, of the posterior over derivations."""
        from perplc.queries.gradients import entropy

        model, inputs = self._model.for_call(inputs)
        return entropy(model, value, inputs)

    def marginals(self, name: str, value: Any = ALL, /, **inputs: Any) -> dict[Call, float]:
        """The expected number of times that each call of the global `name` happens."""
        from perplc.queries.marginals import marginals

        model, inputs = self._model.for_call(inputs)
        return self._view.marginals(marginals(model, name, value, inputs))

    def best(self, value: Any = ALL, /, **inputs: Any) -> Derivation:
        """The heaviest derivation. Ties break the same way every time."""
        from perplc.queries.walk import asking

        model, inputs = self._model.for_call(inputs)
        return asking.best(model, self._view, value, inputs)

    def top(self, k: int, value: Any = ALL, /, **inputs: Any) -> list[Derivation]:
        """The `k` heaviest derivations, best first; or all of them, if there are fewer."""
        from perplc.queries.walk import asking

        model, inputs = self._model.for_call(inputs)
        return asking.top(model, self._view, k, value, inputs)

    def sample(self, count: int = 1, value: Any = ALL, /, **inputs: Any) -> list[Derivation]:
        """Independent draws, each derivation in proportion to its weight. `seed=` is a number or a NumPy Generator."""
        from perplc.queries.walk import asking

        seed = None if "seed" in self.inputs else inputs.pop("seed", None)
        model, inputs = self._model.for_call(inputs)
        return asking.sample(model, self._view, count, value, seed, inputs)

    @property
    def backend(self) -> str:
        """What a call runs on, unless it says otherwise."""
        return self._model.backend

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of what each call is given."""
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
        """A copy of each parameter's table, as an array or a dict."""
        resolved = self._model.resolved
        weights = {name: [block.mantissas for block in blocks] for name, blocks in resolved.blocks.items()}
        return self._view.tables({name: resolved.like_table(name, blocks) for name, blocks in weights.items()})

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
        if queries:
            from perplc.queries import gradients
            from perplc.queries.walk import asking

            gradients.build(self._model.program)
            asking.build(self._model.program)
        if self._model.plan.sweeps:
            self._model.program.code()
        return self

    def save(self, path: FilePath) -> None:
        """Write a kernel file, with what is bound and all that has been compiled."""
        write_atomically(path, seal(self._model.packed()))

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
