"""`best`, `top` and `sample`: run a model's traced plan once, and walk down from the entry that the query is about.

For a result of finite type that is the root, or the output's entry for one value. One of recursive type goes through
a conditioning pass first, and so has a plan for all values and another for a given one.
"""

from __future__ import annotations

import copy
import math
import weakref
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from perplc.engine.program import PlanMaker, Program
from perplc.engine.runner import Runner, check_backend
from perplc.queries.view import View
from perplc.queries.walk import choosing
from perplc.queries.walk.arrays import ArrayForest
from perplc.queries.walk.derivation import Derivation, Setting
from perplc.queries.walk.forest import Entry, Forest
from perplc.queries.walk.native import Machine, NativeForest
from perplc.queries.walk.searches import Searches
from perplc.rewrites import conditioning
from perplc_ir.interface import CANDIDATES
from perplc_ir.plan import Plan, Semiring, read_columns
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.results.outputs import Outputs, Tables
from perplc_runtime.results.result import ALL, read_value
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.names import is_integer, quote
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.types import Types
from perplc_runtime.weights import wide

if TYPE_CHECKING:
    from perplc.engine.model import Model
    from perplc_runtime.native.workspace import Workspace

TRACED, TRACED_VALUE = "traced", "traced value"
DERIVATION_BYTES = 400
"""What even the shortest derivation takes."""

T = TypeVar("T")
Seed = int | np.random.Generator | None


def best(model: Model, view: View, value: Any, inputs: Mapping[str, Any]) -> Derivation:
    query = _Query(model, view, "max", value, inputs)
    trace = query.ask(choosing.best_trace)
    return Derivation(query.setting, trace, query.log_weight)


def top(model: Model, view: View, count: int, value: Any, inputs: Mapping[str, Any]) -> list[Derivation]:
    if (count := _count(count)) == 1:
        return [best(model, view, value, inputs)]
    query = _Query(model, view, "max", value, inputs)

    def listed(forest: Forest) -> list[Derivation]:
        found, size = [], 0
        for loss, trace in choosing.ranked_traces(forest, count):
            found.append(Derivation(query.setting, trace, query.log_weight - loss))
            check_memory(size := size + trace.nbytes + 8 * DERIVATION_BYTES, "keeping these derivations")
        return found

    return query.ask(listed)


def sample(model: Model, view: View, count: int, value: Any, seed: Seed, inputs: Mapping[str, Any]) -> list[Derivation]:
    check_memory((count := _count(count)) * DERIVATION_BYTES, "drawing this many samples")
    generator, query = _generator(seed), _Query(model, view, "sum", value, inputs)
    return [Derivation(query.setting, trace) for trace in query.ask(lambda forest: forest.draw(count, generator))]


def build(program: Program) -> None:
    """Make the plans and the native code of all three queries."""
    for name in [TRACED, TRACED_VALUE][: 1 + bool(program.plan().interface.unfolded)]:
        if program.plan(name, _maker(name)).sweeps:
            program.code(name, "max")
            program.code(name, "sum")


def _count(count: Any) -> int:
    if not is_integer(count) or count < 0:
        raise DataError(f"the number of derivations must be a whole number, not {quote(count)}")
    return int(count)


def _generator(seed: Any) -> np.random.Generator:
    if not (seed is None or isinstance(seed, np.random.Generator) or (is_integer(seed) and seed >= 0)):
        raise DataError(f"a seed must be a whole number, a NumPy Generator or None, not {quote(seed)}")
    return np.random.default_rng(seed)


def _maker(name: str) -> PlanMaker:
    def make(program: Program) -> Plan:
        from perplc.planner.traced import traced_plan
        from perplc_ir.plan_check import verify

        compilation = program.compilation
        grammar = compilation.fgg
        if grammar.unfolds:
            grammar = conditioning.summed(grammar) if name == TRACED else conditioning.observed(grammar)
        return compilation.run("trace", verify, lambda: traced_plan(grammar, compilation.options.optimize))

    return make


class _Walker:
    """What all queries on one runner share. `more_inputs` encode the columns that no step reads."""

    def __init__(self, runner: Runner, types: Types) -> None:
        self.searches = Searches(runner.bound)
        more = self.searches.columns[len(read_columns(runner.plan)) :]
        inputs = runner.plan.interface.inputs
        self.more_inputs = [InputEncoder(inputs[number], [column], types) for number, column in more]
        self.machines: weakref.WeakKeyDictionary[Workspace, Machine] = weakref.WeakKeyDictionary()


class _Query:
    """One question about one call. `log_weight` is that of the entry it starts from, once the plan has run."""

    def __init__(self, model: Model, view: View, semiring: Semiring, value: Any, inputs: Mapping[str, Any]) -> None:
        interface, types = model.interface, model.resolved.types
        is_observed = value is not ALL and bool(interface.unfolded)
        name = TRACED_VALUE if is_observed else TRACED
        self.model, self.log_weight = model, math.nan
        self.runner = runner = model.runner(name, _maker(name), semiring)
        self.walker = model.cached((name, semiring), lambda: _Walker(runner, types))

        given: dict[str, Any] = {
            name: copy.copy(each) if isinstance(each, list | np.ndarray) else each for name, each in inputs.items()
        }
        self.threads, backend = runner.take_options(given, model.backend)
        self.backend = check_backend(backend)
        if value is not ALL:
            outputs = model.cached("outputs", lambda: Outputs(model.plan, {}, types))
            code = read_value(value, outputs, lambda each: types.code(each, interface.result_type))
            value = types.from_code(code, interface.result_type)
        self.place = (runner.plan.kept[0], ()) if value is ALL or is_observed else runner.outputs.place(value)
        values = runner.encode.completed({**given, conditioning.VALUE: value} if is_observed else given)
        self.call = runner.encode.encoded(values)
        more = [(each.known or each.encode(values[each.name]))[1][0] for each in self.walker.more_inputs]
        self.columns = (*self.call.columns, *more)
        encoders = {each: values[each.name] for each in runner.encode.inputs if each.name in (*given, CANDIDATES)}
        self.setting = Setting(model, view, self.walker.searches, encoders, value)

    def ask(self, question: Callable[[Forest], T]) -> T:
        """Run the plan, and put a question to its forest."""
        runner, searches, machines = self.runner, self.walker.searches, self.walker.machines
        if not runner.is_native([self.call], self.backend):
            (tables,) = runner.run([self.call], self.threads, self.backend)
            columns = dict(zip(searches.columns, self.columns))
            return question(ArrayForest(searches, self.call.lengths, self._root(tables)[0], columns, tables))
        with runner.finished(self.call, self.threads) as (workspace, tables):
            if workspace not in machines:
                machines[workspace] = Machine(searches, workspace)
            try:
                call = Encoded(self.call.lengths, self.columns)
                return question(NativeForest(searches, call, *self._root(tables), machines[workspace]))
            except QueryError as error:
                failure = error
        # Raised inside, it would cost the workspace; and in a corpus many lines may have no derivation.
        raise failure

    def _root(self, tables: Tables) -> tuple[Entry, wide.Wide]:
        table = self.place and (tables.get(self.place[0]) or self.runner.bound.tables.get(self.place[0]))
        weight = wide.entry(table, self.place[1]) if self.place and table else wide.ZERO
        if not self.place or weight[0] in (0, math.inf):
            raise QueryError(self._why_infinite() if weight[0] else self._why_none())
        self.log_weight = wide.to_log(weight)
        return (self.place[0], *self.place[1]), weight

    def _why_none(self) -> str:
        resolved, value = self.model.resolved, self.setting.value
        result = "" if value is ALL else f" of {show_value(value, resolved.interface.result_type, resolved.types)}"
        return f"there is no derivation{result}{' for this input' * bool(self.model.inputs)}: the weight is 0"

    def _why_infinite(self) -> str:
        bound = self.runner.bound
        if bound.semiring == "sum":
            return "there is no posterior to sample from: the total weight is infinite"
        sources = (bound.tables[number] for number, tensor in enumerate(bound.plan.tensors) if tensor.source)
        is_given = any(np.isinf(table.mantissas).any() for table in sources)
        if is_given or any(term.weight == math.inf for term in bound.plan.equations):
            return "there is no best derivation: one has an infinite weight, or a cycle gains weight each time round"
        return "there is no best derivation: a cycle gains weight, so going round it once more is always better"
