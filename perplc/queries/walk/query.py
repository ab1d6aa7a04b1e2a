"""Run a model's traced plan on some calls, and walk down from the entry that the query is about.

That entry is the root, or, for one value of a result of finite type, that value's entry in an output.
"""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from perplc.engine.batch import Batch
from perplc.engine.columns import copied_column
from perplc.engine.runner import Runner, check_backend
from perplc.engine.threads import in_threads, thread_count
from perplc.queries.walk import choosing
from perplc.queries.walk.arrays import ArrayForest
from perplc.queries.walk.batches import Stream, walk_batch
from perplc.queries.walk.forest import Forest
from perplc.queries.walk.native import Machine, NativeForest
from perplc.queries.walk.plans import TRACED, TRACED_VALUE, maker
from perplc.queries.walk.searches import Searches
from perplc.queries.walk.traces import Trace
from perplc.rewrites import conditioning
from perplc_ir.plan import Semiring, read_columns, row_tables
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.inputs.encoder import row_of
from perplc_runtime.inputs.stacks import BadRow, CallStack
from perplc_runtime.results.outputs import Outputs, Tables
from perplc_runtime.results.result import ALL, read_value
from perplc_runtime.support.errors import PerplError, QueryError
from perplc_runtime.values.notation import show_value
from perplc_runtime.weights import wide
from perplc_runtime.weights.arrays import to_logs
from perplc_runtime.weights.table import Floats, Integers

if TYPE_CHECKING:
    from perplc.engine.model import Model
    from perplc_runtime.native import NativeExecutor
    from perplc_runtime.native.workspace import Workspace

T = TypeVar("T")


class Found(NamedTuple):
    """Traces end to end, in the order of their calls. Trace k has the rows from `bounds[k]` to `bounds[k + 1]`.

    `owners` has each trace's call, and `log_weights` each call's. A call of weight 0 has no trace.
    """

    rows: Trace
    bounds: Integers
    owners: Integers
    log_weights: Floats


class _Walker:
    """What all queries on one runner share. `more_inputs` encode the columns that no step reads."""

    def __init__(self, runner: Runner, model: Model) -> None:
        self.searches = Searches(runner.bound)
        more = self.searches.columns[len(read_columns(runner.plan)) :]
        inputs, types, unknown = runner.plan.interface.inputs, model.resolved.types, model.resolved.bindings.unknown
        self.more_inputs = [InputEncoder(inputs[number], [column], types, unknown) for number, column in more]
        self.machines: weakref.WeakKeyDictionary[Workspace, Machine] = weakref.WeakKeyDictionary()


class Query:
    """One question, about one call or a batch. `inputs` gives a call's inputs, which `close` copies."""

    calls: Sequence[Encoded]
    inputs: Callable[[int], Mapping[str, Any]]

    def __init__(self, model: Model, semiring: Semiring, value: Any) -> None:
        interface, types = model.interface, model.resolved.types
        is_observed = value is not ALL and conditioning.is_needed(interface)
        name = TRACED_VALUE if is_observed else TRACED
        self.runner = runner = model.runner(name, maker(name), semiring)
        self.walker = model.cached((name, semiring), lambda: _Walker(runner, model))
        if value is not ALL:
            outputs = model.cached("outputs", lambda: Outputs(model.plan, {}, types))
            code = read_value(value, outputs, lambda each: types.code(each, interface.result_type))
            value = types.from_code(code, interface.result_type)
        self.model, self.value, self.searches = model, value, self.walker.searches
        self.place = (runner.plan.kept[0], ()) if value is ALL or is_observed else runner.outputs.place(value)
        self.observed = {conditioning.VALUE: value} if is_observed else {}
        self.threads, self.backend, self.is_native = 1, "numpy", False
        self._borrowed: tuple[dict[str, Any], dict[str, Any]] = {}, {}

    def of_call(self, inputs: Mapping[str, Any]) -> Query:
        """`threads` and `backend` may be among the inputs."""
        given = dict(inputs)
        threads, backend = self.runner.take_options(given, self.model.backend)
        values = dict(self.runner.encode.completed(given | self.observed))
        self._borrowed = values, given
        self.inputs = lambda _: values
        return self._with([self.runner.encode.encoded(values)], threads, backend)

    def of_batch(self, batch: Batch, threads: int | None, backend: str) -> Query:
        encode, observed = self.runner.encode, self.observed
        calls = batch.calls(encode, {name: [each] * len(batch) for name, each in observed.items()})
        tables = self.model.program.per_row
        columns = {name: each if name in tables else copied_column(each) for name, each in batch.columns.items()}
        self.inputs = lambda row: encode.completed(row_of(columns, row) | observed)
        return self._with(calls, threads, backend)

    def close(self) -> None:
        """The encoded calls go before a call's inputs are copied, so that a long input is not held three times."""
        self.calls, (values, given) = (), self._borrowed
        values.update(self._copied(given))

    def _copied(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """A derivation reads its inputs when it is first looked at, and by then the user may have changed theirs."""
        tables = self.model.program.per_row
        return {
            name: copy.copy(each) if isinstance(each, list | np.ndarray) and name not in tables else each
            for name, each in inputs.items()
        }

    def _with(self, calls: Sequence[Encoded], threads: int | None, backend: str) -> Query:
        self.calls, self.threads = calls, thread_count(threads)
        self.is_native = self.runner.is_native(calls, check_backend(backend))
        # A single call that stays on "auto" counts towards compiling. The rows of a batch must all round alike.
        self.backend = backend if len(calls) == 1 else "numpy"
        return self

    @property
    def lengths(self) -> Integers:
        if isinstance(self.calls, CallStack):
            return self.calls.lengths
        return np.array([call.lengths for call in self.calls], np.int64).reshape(
            len(self.calls), len(self.runner.encode.inputs)
        )

    def best(self) -> Found:
        return self._walk(lambda forest, _: [choosing.best_trace(forest)], None, 1)

    def draws(self, count: int, seeds: NDArray[np.uint64]) -> Found:
        """Each call's draws depend on its seed alone."""
        return self._walk(lambda forest, row: forest.draw(count, cast(Any, Stream(seeds[row]))), seeds, count)

    def _walk(
        self, question: Callable[[Forest, int], list[Trace]], seeds: NDArray[np.uint64] | None, count: int
    ) -> Found:
        """Native code walks all the calls at once. `question` does the same for one call, with either executor."""
        if not (self.is_native and count and self.place):
            return self.found(self.each(question))
        calls = list(map(self._walked_call, range(len(self.calls)))) if self.walker.more_inputs else self.calls
        with self.runner.locating(self.calls):
            executor = cast("NativeExecutor", self.runner.executor("native"))
            mantissas, exponents, rows, spans = walk_batch(
                executor, self.searches, calls, self.threads, self.place, seeds, count
            )
        if np.isinf(mantissas).any():
            raise BadRow(int(np.isinf(mantissas).argmax()), QueryError(self._why_infinite()))
        logs, is_walked = to_logs(mantissas, exponents), spans[:, -1, 0] < spans[:, -1, 1]
        if (is_walked == (mantissas > 0)).all():
            return Found(
                rows, np.append(spans[is_walked, :, 0], len(rows)), np.repeat(is_walked.nonzero()[0], count), logs
            )
        # The ties of some calls lead round a cycle.
        return self.found(
            [
                (log, [rows[start:stop] for start, stop in own]) if done else self._ask_row(row, question, self.threads)
                for row, (log, own, done) in enumerate(zip(logs.tolist(), spans.tolist(), is_walked.tolist()))
            ]
        )

    def found(self, answers: Sequence[tuple[float, list[Trace] | None]]) -> Found:
        traces = [self.searches.layout.unpacked(trace) for _, own in answers for trace in own or ()]
        empty = np.zeros((0, self.searches.width), self.searches.dtype)
        return Found(
            traces[0] if len(traces) == 1 else np.concatenate([empty, *traces]),
            np.cumsum([0, *map(len, traces)]),
            np.repeat(np.arange(len(answers)), [len(own or ()) for _, own in answers]),
            np.array([log for log, _ in answers], float),
        )

    def each(self, question: Callable[[Forest, int], T]) -> list[tuple[float, T | None]]:
        """For each call its log weight and, unless that is -inf, the answer about its forest."""
        threads = self.threads if len(self.calls) == 1 else 1
        return in_threads(lambda row: self._ask_row(row, question, threads), len(self.calls), self.threads)

    def _ask_row(self, row: int, question: Callable[[Forest, int], T], threads: int) -> tuple[float, T | None]:
        try:
            weight, answer = self._ask(row, question, threads)
        except BadRow as bad:
            raise BadRow(row, bad.error) from None
        except PerplError as error:
            raise BadRow(row, error) from None
        if weight[0] == math.inf:
            raise BadRow(row, QueryError(self._why_infinite()))
        return wide.to_log(weight), answer

    def _ask(self, row: int, question: Callable[[Forest, int], T], threads: int) -> tuple[wide.Wide, T | None]:
        runner, searches, machines = self.runner, self.searches, self.walker.machines
        root, call = (self.place[0], *self.place[1]) if self.place else (), self._walked_call(row)
        if not self.is_native:
            (tables,) = runner.run([self.calls[row]], threads, self.backend)
            weight = self._weight(tables)
            return weight, question(ArrayForest(searches, call, root, tables), row) if 0 < weight[
                0
            ] < math.inf else None
        with runner.locating([call]), runner.finished(self.calls[row], threads) as (workspace, tables):
            if not 0 < (weight := self._weight(tables))[0] < math.inf:
                return weight, None
            if workspace not in machines:
                machines[workspace] = Machine(searches, workspace)
            return weight, question(NativeForest(searches, call, root, weight, machines[workspace]), row)

    def _walked_call(self, row: int) -> Encoded:
        """The call with all the searches' columns."""
        call = self.calls[row]
        if not self.walker.more_inputs:
            return call
        values = self.inputs(row)
        more = [(each.known or each.encode(values[each.name]))[1][0] for each in self.walker.more_inputs]
        return call._replace(columns=(*call.columns, *more))

    def _weight(self, tables: Tables) -> wide.Wide:
        table = self.place and (tables.get(self.place[0]) or self.runner.bound.tables.get(self.place[0]))
        return wide.entry(table, self.place[1]) if self.place and table else wide.ZERO

    def no_derivation(self) -> PerplError:
        resolved, value = self.model.resolved, self.value
        result = "" if value is ALL else f" of {show_value(value, resolved.interface.result_type, resolved.types)}"
        return QueryError(
            f"there is no derivation{result}{' for this input' * bool(self.model.inputs)}: the weight is 0"
        )

    def _why_infinite(self) -> str:
        bound = self.runner.bound
        if bound.semiring == "sum":
            return "there is no posterior to sample from: the total weight is infinite"
        tensors = bound.plan.tensors
        is_given = any(
            np.isinf(table.mantissas).any() for number, table in bound.tables.items() if tensors[number].source
        )
        if is_given or row_tables(bound.plan) or any(term.weight == math.inf for term in bound.plan.equations):
            return "there is no best derivation: one has an infinite weight, or a cycle gains weight each time round"
        return "there is no best derivation: a cycle gains weight, so going round it once more is always better"
