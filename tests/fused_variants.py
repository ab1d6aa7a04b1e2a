"""Run calls on one chosen variant of specialised code, and compare its answers with NumPy's."""

import math

import numpy as np

from perplc.codegen.fused.build import compile_fused
from perplc.codegen.fused.sums import table_of
from perplc.queries.adjoints import differentiator
from perplc.queries.gradients import BY_PARAMETERS
from perplc.queries.walk.query import Query
from perplc.queries.walk.specialised import walk_from
from perplc_runtime.binding.bound import Accumulation, Effort
from perplc_runtime.fused.executor import FusedExecutor
from perplc_runtime.fused.protocol import SCALINGS
from perplc_runtime.native.code import host_target
from perplc_runtime.results.result import ALL
from perplc_runtime.weights.table import Table


def executor_for(runner, scaling=None, across_rows=None, target=None, checked=True):
    """It has only the scalings and the direction of the lanes that are given."""
    scalings = [scaling] if isinstance(scaling, str) else scaling or SCALINGS

    def code_for(sizes, variant, may_compile):
        if variant.scaling in scalings and across_rows in (None, variant.across_rows):
            return compile_fused(runner.plan, sizes, variant, target or host_target(), checked)
        return None

    return FusedExecutor(runner.bound, code_for)


def logs(tables, number, shape):
    return tables[number].dense().logs() if number in tables else np.full(shape, -math.inf)


def answered(runner, executor, calls, threads=1):
    """How many of the calls the executor answers. Each answer must be NumPy's."""
    found, left = executor.run(calls, threads, Effort(10 * threads - 10))
    rows = sorted(set(range(len(calls))) - set(left.tolist()))
    for row, expected in zip(rows, runner.run([calls[row] for row in rows], 1, "numpy"), strict=True):
        assert expected.keys() <= found[row].keys()
        for number, table in found[row].items():
            np.testing.assert_allclose(table.logs(), logs(expected, number, table.shape), rtol=1e-12, atol=1e-11)
    return len(rows)


def derivatives_agree(batch, executor_of, threads=1, dtype=np.float64, times_weight=True, skips_zeros=False):
    """Whether the executor sums the batch's derivatives. If it does, they must be NumPy's."""
    runner = differentiator(batch.model, BY_PARAMETERS, ALL, at_zeros=not times_weight)
    calls, names = batch.calls(runner.encode), sorted(batch.model.program.per_row)
    scales = 0.5 + np.arange(len(calls)) % 3

    def summed(accumulate):
        into, arrays = batch.zeros(runner.encode, calls, names, dtype)
        weighted = frozenset(into if times_weight else ())
        return accumulate(Accumulation(None, scales, into, weighted, None, skips_zeros)), arrays

    found, columns = summed(lambda how: executor_of(runner).accumulate(calls, threads, how, Effort(10)))
    if found is None:
        return False
    expected, expected_columns = summed(lambda how: runner.accumulate(calls, 1, "numpy", how))
    weights = [Table((len(calls),), each.mantissas, each.exponents).logs() for each in (found, expected)]
    np.testing.assert_allclose(*weights, rtol=1e-12, atol=1e-11)
    for number, table in expected.sums.items():
        ours = found.sums[number].floats() if number in found.sums else np.zeros(table.shape)
        # A large sum is kept only at the entries that its table has.
        ours = ours if table.coordinates is None else ours[tuple(table.coordinates.T)]
        about = table_of(runner.plan, number) if skips_zeros and table.coordinates is None else None
        about = runner.plan.tensors[number].mask if about is None and table.coordinates is None else about
        is_needed = runner.bound.tables[about].dense().mantissas > 0 if about is not None else ...
        np.testing.assert_allclose(ours[is_needed], table.floats()[is_needed], rtol=1e-10, atol=1e-250)
    for name in names:
        for ours, theirs in zip(columns[name], expected_columns[name], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10 if dtype == np.float64 else 1e-6, atol=1e-250)
    return True


def walks_agree(batch, count=None, executor_of=executor_for):
    """The variants that found the batch's best derivations or samples, which must be NumPy's."""
    query = Query(batch.model, "sum" if count else "max", ALL).of_batch(batch, 1, "numpy")
    draws = (np.arange(len(batch), dtype=np.uint64) + 2**63, count) if count else None
    if not query.runner.bound.live or query.runner.plan.tensors[query.place[0]].stage != "input":
        return []
    walk, executor = walk_from(query.searches, query.place[0]), executor_of(query.runner)
    calls = [*map(query._walked_call, range(len(batch)))]
    if walk is None or (found := executor.walk(calls, 1, walk, query.place[1], draws, Effort(0))) is None:
        return []
    mantissas, exponents, rows, spans = found
    expected = query.draws(count, draws[0]) if draws else query.best()
    np.testing.assert_allclose(Table((len(calls),), mantissas, exponents).logs(), expected.log_weights, atol=1e-11)
    assert query.searches.layout.unpacked(rows.view(query.searches.record)[:, 0]).tolist() == expected.rows.tolist()
    assert spans[np.unique(expected.owners), :, 1].reshape(-1).tolist() == expected.bounds[1:].tolist()
    return [variant for variant, count in executor.variants.used.items() if count]
