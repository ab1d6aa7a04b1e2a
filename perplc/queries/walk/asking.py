"""`best`, `top` and `sample`: run a model's traced plan once, and walk down from the entry that the query is about.

For a result of finite type that is the root, or the output's entry for one value. One of recursive type goes through
a conditioning pass first, and so has a plan for all values and another for a given one.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from perplc.program import PlanMaker, Program
from perplc.queries import conditioning
from perplc.queries.walk import choosing
from perplc.queries.walk.derivation import Derivation, Setting
from perplc.queries.walk.forest import Entry, Forest
from perplc.queries.walk.searches import Searches
from perplc.queries.walk.traces import Trace
from perplc.runner import Runner, check_backend
from perplc_ir.plan import Plan, Semiring, read_columns
from perplc_runtime import wide
from perplc_runtime.bound import Encoded
from perplc_runtime.errors import DataError, QueryError
from perplc_runtime.inputs import InputEncoder
from perplc_runtime.limits import check_memory
from perplc_runtime.names import is_integer, quote
from perplc_runtime.outputs import Outputs, Tables
from perplc_runtime.results import ALL, read_value
from perplc_runtime.value_text import show_value
from perplc_runtime.values import Types

if TYPE_CHECKING:
    from perplc.kernel import Kernel
    from perplc.queries.walk.native import NativeWalker

TRACED, TRACED_VALUE = "traced", "traced value"
DERIVATION_BYTES = 400
"""What even the shortest derivation takes."""

Seed = int | np.random.Generator | None


def best(model: Kernel, value: Any, inputs: Mapping[str, Any]) -> Derivation:
    query = _Query(model, "max", value, inputs)
    (trace,) = query.walk_natively(1, None) or [query.best()]
    return Derivation(query.setting, trace, query.log_weight)


def top(model: Kernel, count: int, value: Any, inputs: Mapping[str, Any]) -> list[Derivation]:
    if _count(count) == 1:
        return [best(model, value, inputs)]
    query = _Query(model, "max", value, inputs)
    found, size = [], 0
    for loss, rows in choosing.ranked(*query.forest(), int(count)):
        found.append(Derivation(query.setting, trace := np.array(rows, np.int32), query.log_weight - loss))
        check_memory(size := size + trace.nbytes + 4 * DERIVATION_BYTES, "listing these derivations")
    return found


def sample(model: Kernel, count: int, value: Any, seed: Seed, inputs: Mapping[str, Any]) -> list[Derivation]:
    check_memory(_count(count) * DERIVATION_BYTES, "drawing this many samples")
    generator, query = _generator(seed), _Query(model, "sum", value, inputs)
    traces = query.walk_natively(int(count), generator) or query.draw(int(count), generator)
    return [Derivation(query.setting, trace) for trace in traces]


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
        from perplc.queries.walk.traced import traced_plan
        from perplc_ir.plan_check import verify

        compilation = program.compilation
        grammar = compilation.fgg
        if grammar.unfolds:
            grammar = conditioning.summed(grammar) if name == TRACED else conditioning.observed(grammar)
        return compilation.run("trace", verify, lambda: traced_plan(grammar, compilation.options.optimize))

    return make


class _Walker:
    """What all queries on one runner share. A search may read columns that no step does: those of `more_inputs`."""

    def __init__(self, runner: Runner, types: Types) -> None:
        self.searches = Searches(runner.bound)
        planned = read_columns(runner.plan)
        more = sorted(self.searches.read_columns().difference(planned))
        self.columns = (*planned, *more)
        self.more_inputs = [
            InputEncoder(runner.plan.interface.inputs[number], [column], types) for number, column in more
        ]

    @cached_property
    def native(self) -> NativeWalker:
        from perplc.queries.walk.native import NativeWalker

        return NativeWalker(self.searches, self.columns)


class _Query:
    """One question about one call. `log_weight` is that of the entry it starts from, once the plan has run."""

    def __init__(self, model: Kernel, semiring: Semiring, value: Any, inputs: Mapping[str, Any]) -> None:
        interface, types = model.interface, model.resolved.types
        is_observed = value is not ALL and bool(interface.unfolded)
        name = TRACED_VALUE if is_observed else TRACED
        self.model, self.log_weight = model, math.nan
        self.runner = runner = model.runner(name, _maker(name), semiring)
        self.walker = model.cached((name, semiring), lambda: _Walker(runner, types))

        given = {
            name: copy.copy(each) if isinstance(each, list | np.ndarray) else each for name, each in inputs.items()
        }
        self.threads = None if "threads" in runner.encode.names else given.pop("threads", None)
        backend = model.backend if "backend" in runner.encode.names else given.pop("backend", model.backend)
        self.backend = check_backend(backend)
        if value is not ALL:
            outputs = model.cached("outputs", lambda: Outputs(model.plan, {}, types))
            code = read_value(value, outputs, lambda each: types.code(each, interface.result_type))
            value = types.from_code(code, interface.result_type)
        self.place = (runner.plan.kept[0], ()) if value is ALL or is_observed else runner.outputs.place(value)
        values = {**given, conditioning.VALUE: value} if is_observed else given
        self.call = runner.encode(values)
        more = [(each.known or each.encode(values[each.name]))[1][0] for each in self.walker.more_inputs]
        self.columns = (*self.call.columns, *more)
        encoders = {each: given[each.name] for each in runner.encode.inputs if each.name in given}
        self.setting = Setting(model, self.walker.searches, encoders, value)

    def walk_natively(self, count: int, generator: np.random.Generator | None) -> list[Trace]:
        """The best derivation, or with a generator `count` draws. None at all if the work is left to NumPy."""
        runner = self.runner
        if not (self.place and runner.is_native([self.call], self.backend)):
            return []
        with runner.finished(self.call, self.threads) as (workspace, tables):
            try:
                root, weight = self._root(tables)
            except QueryError as error:
                failure = error
            else:
                call = Encoded(self.call.lengths, self.columns)
                return self.walker.native.walk(workspace, call, root, weight, count, generator)
        raise failure

    def forest(self) -> tuple[Forest, Entry]:
        (tables,) = self.runner.run([self.call], self.threads, self.backend)
        columns = dict(zip(self.walker.columns, self.columns))
        return Forest(self.walker.searches, self.call.lengths, columns, tables), self._root(tables)[0]

    def best(self) -> Trace:
        forest, root = self.forest()
        return np.array(choosing.expand(root, choosing.Best(forest)), np.int32)

    def draw(self, count: int, generator: np.random.Generator) -> list[Trace]:
        forest, root = self.forest()
        sampler, traces, size = choosing.Sampler(forest, generator), [], 0
        for _ in range(count):
            traces.append(np.array(choosing.expand(root, sampler), np.int32))
            check_memory(size := size + traces[-1].nbytes, "drawing this many samples")
        return traces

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
