"""Each way to specialise a plan gives NumPy's answers, or none."""

import functools
import math
import re

import llvmlite.binding
import numpy as np
import pytest

import perplc
from fused_models import banded, batch_of, cfg, columns, crf, ctc, hmm, kernel, local, pair, profile, rna, spans, three
from fused_variants import answered, derivatives_agree, executor_for, walks_agree
from oracle import grids
from perplc.codegen.fused import tiles
from perplc.codegen.fused.analysis import choose_lanes
from perplc.codegen.fused.blocks import blocks_of
from perplc.codegen.fused.build import emit_fused
from perplc.codegen.fused.fusion import fused_stages
from perplc.queries.adjoints import differentiator
from perplc.queries.gradients import BY_PARAMETERS
from perplc_runtime.binding.bound import Accumulation, Effort
from perplc_runtime.fused import routine
from perplc_runtime.fused.protocol import Variant
from perplc_runtime.native.code import Target, host_target
from perplc_runtime.results.result import ALL

MIXED = (0, 1, 2, 5, 21)
ALIKE = (6,) * 7 + (3,) * 8
TINY = 2.0**-40
"""A few dozen such weights are far outside the range of a double."""

wide_ctc = functools.partial(ctc, labels=13)


def check(batch, scaling=None, across_rows=None, **options):
    runner = batch.model.runner()
    executor = executor_for(runner, scaling, across_rows, **options)
    return answered(runner, executor, batch.calls(runner.encode)), {
        each.scaling for each, n in executor.variants.used.items() if n
    }


@pytest.mark.parametrize(
    ("make", "scaling", "sizes"),
    [
        (hmm, "cell", {}),
        (hmm, "entry", {}),
        (hmm, "cell", {"states": 41}),
        (cfg, "cell", {"symbols": 2}),
        (pair, "cell", {}),
        (pair, "column", {}),
        (three, "cell", {}),
        (three, "column", {}),
        (banded, "level", {}),
        (profile, "column", {}),
        (profile, "cell", {}),
        (crf, "cell", {}),
        (ctc, "level", {}),
    ],
)
def test_exponents_reach_beyond_a_double(make, scaling, sizes):
    scale = TINY if scaling != "column" else 2.0**-6
    assert (
        check(batch_of(make, (*MIXED, 40 if scale == TINY else 130), scale, **sizes), scaling, False)[0]
        == len(MIXED) + 1
    )


@pytest.mark.parametrize(
    ("make", "scaling"),
    [(cfg, "level"), (pair, "none"), (spans, "none"), (columns, "cell"), (three, "level"), (hmm, "none")],
)
def test_lanes_across_calls(make, scaling):
    assert check(batch_of(make, ALIKE), scaling, True)[0] == len(ALIKE)


@pytest.mark.parametrize(("make", "scaling", "scale"), [(rna, "none", 1.0), (cfg, "level", 2.0**-7)])
def test_tiles_of_split_points(make, scaling, scale):
    assert check(batch_of(make, (13, 37, 90), scale), scaling, False, checked=make is rna)[0] == 3


@pytest.mark.parametrize("threads", [1, 2])
def test_stacks_of_tiles(threads, monkeypatch):
    monkeypatch.setattr(tiles, "LARGE_CHART", 0)
    batch = batch_of(cfg, (230,), 2.0**-7)
    runner = batch.model.runner()
    assert answered(runner, executor_for(runner, "level", checked=False), batch.calls(runner.encode), threads) == 1


def test_a_function_for_each_state_makes_one_loop_without_temporaries():
    runner = batch_of(three, (3,)).model.runner()
    blocks, _ = blocks_of(runner.plan, executor_for(runner).variants.sizes, ())
    choose_lanes(blocks, (), 4, None, "none")
    (group,) = (group for group in fused_stages(blocks) if group[0].grid.loops)
    assert sum(not block.is_transient for block in group) == 3 < len(group)


def test_columns_that_grow_fast_start_lower():
    """Near the edge of a long alignment, the number of paths grows by far more than 2^64 in one period."""

    def align(weights, words, n):
        model = kernel("align").bind(Letter=4, edit=weights(24))
        return model, {"x": words(n), "y": words(40)}

    assert derivatives_agree(
        batch_of(align, (500,), 3.0), functools.partial(executor_for, scaling="column", checked=False)
    )


def test_only_the_calls_that_underflow_take_a_wider_scaling():
    assert check(batch_of(hmm, (2, 60, 3), TINY)) == (3, {"none", "cell"})


def test_states_that_drift_apart_get_an_exponent_each():
    def one_way(weights, words, n):
        model, inputs = hmm(weights, words, n)
        return model.bind(step=np.triu(weights(3, 3)), emit=weights(3, 4) * [[1], [1e-3], [1e-6]]), inputs

    assert check(batch_of(one_way, (300,))) == (1, {"entry"})


@pytest.mark.parametrize("scaling", ["cell", "entry"])
def test_a_banded_table_runs_along_its_diagonals(scaling):
    def band(weights, words, n):
        model, inputs = hmm(weights, words, n, 14)
        step = weights(14, 14) * sum(np.eye(14, k=k) for k in ((0, 1) if scaling == "entry" else (-1, 0, 1)))
        return model.bind(step=step, emit=weights(14, 4) * 0.5 ** np.arange(14)[:, None]), inputs

    batch = batch_of(band, (*MIXED, 150))
    assert check(batch, scaling, False)[0] == len(batch)
    assert derivatives_agree(
        batch, functools.partial(executor_for, scaling=scaling, across_rows=False), skips_zeros=True
    )
    assert walks_agree(batch)


@pytest.mark.parametrize(("scaling", "lengths", "across_rows"), [("level", MIXED, False), ("cell", ALIKE, True)])
def test_a_scan_needs_no_solver(scaling, lengths, across_rows):
    batch = batch_of(local, lengths)
    assert any(stage.scan for sweep in batch.model.plan.sweeps for stage in sweep.stages)
    assert check(batch, scaling, across_rows)[0] == len(batch)
    assert across_rows or derivatives_agree(batch, functools.partial(executor_for, scaling=scaling))
    assert across_rows or walks_agree(batch)


def test_a_term_far_below_its_neighbour_counts_where_that_is_multiplied_by_zero():
    def unequal(weights, words, n):
        model, inputs = pair(weights, words, n)
        return model.bind(both=np.eye(4)[..., None], alone=2.0**-380 * weights(4, 1)), inputs

    assert check(batch_of(unequal, (9, 12)), "cell")[0] == 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_row_tables_of_logarithms_with_any_strides(dtype):
    def logs(table):
        table = np.asfortranarray(np.where(table < 0.12, -math.inf, 400 * np.log(table) / 8), dtype)
        return perplc.Log(table)

    assert check(batch_of(crf, MIXED, convert=logs, tags=5), "cell")[0] == len(MIXED)


@pytest.mark.parametrize(("is_log", "unusual"), [(False, [math.nan, -1, 1e-310, math.inf]), (True, [math.nan, 800])])
def test_an_unusual_entry_is_left_to_the_generic_executor(is_log, unusual):
    entries = iter([0.5, *unusual])

    def spoil(table):
        table[-1, 2] = next(entries)
        return perplc.Log(table) if is_log else table

    batch = batch_of(crf, [4] * (1 + len(unusual)), convert=spoil, tags=17)
    runner = batch.model.runner()
    left = executor_for(runner, "none").run(batch.calls(runner.encode), 1, Effort(0))[1]
    assert left.tolist() == list(range(1, 1 + len(unusual)))


@pytest.mark.parametrize(
    ("make", "lengths", "scaling", "across_rows", "options"),
    [
        (hmm, (*MIXED, 40), "cell", False, {}),
        (crf, MIXED, "none", False, {"dtype": np.float32, "times_weight": False}),
        (cfg, (1, 2, 45), "level", False, {"threads": 2}),
        (pair, MIXED, "cell", False, {}),
        (pair, (*MIXED, 18, 19, 20, 45), "column", False, {}),
        (profile, (*MIXED, 60), "column", False, {}),
        (spans, ALIKE, "none", True, {}),
        (three, (*MIXED, 45), "column", False, {}),
        (ctc, MIXED, "level", False, {}),
        (wide_ctc, (*MIXED, 40), "level", False, {}),
        (wide_ctc, ALIKE, "none", True, {}),
        (ctc, MIXED, "cell", False, {"skips_zeros": True}),
    ],
)
def test_sums_of_derivatives(make, lengths, scaling, across_rows, options):
    batch = batch_of(make, lengths, {"none": 1.0, "column": 2.0**-3}.get(scaling, 2.0**-9))
    assert derivatives_agree(
        batch, functools.partial(executor_for, scaling=scaling, across_rows=across_rows), **options
    )


@pytest.mark.skipif(not host_target().triple.startswith("x86"), reason="SSE2 is for x86")
def test_vectors_of_two_lanes():
    assert check(batch_of(rna, (50,)), "level", target=Target(host_target().triple, "x86-64", ""))[0] == 1


@pytest.mark.parametrize(
    ("target", "instruction"),
    [
        (Target("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), r"vfmadd\w+pd.*zmm"),
        (Target("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2,+fma"), r"vfmadd\w+pd.*ymm"),
        (Target("x86_64-unknown-linux-gnu", "x86-64", ""), r"mulpd"),
        (Target("aarch64-unknown-linux-gnu", "generic", "+neon"), r"fmla\s+v\d+\.2d"),
    ],
)
def test_every_target_gets_vector_code(target, instruction):
    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    runner = batch_of(banded, (3,)).model.runner()
    assert re.search(
        instruction, emit_fused(runner.plan, executor_for(runner).variants.sizes, Variant("none"), target, True)
    )


@pytest.mark.parametrize(
    ("make", "scaling", "scale", "length"),
    [(pair, "column", 2.0**-6, 130), (rna, "level", 2.0**-7, 90), (banded, "level", TINY, 40), (ctc, "cell", TINY, 40)],
)
def test_threads_that_share_a_call_change_no_bit(make, scaling, scale, length):
    batch = batch_of(make, (length,), scale)
    runner = batch.model.runner()
    executor, calls = executor_for(runner, scaling, checked=make is ctc), batch.calls(runner.encode)
    assert answered(runner, executor, calls, threads=3) == 1
    alone, shared = (executor.run(calls, threads, Effort(100))[0][0] for threads in (1, 2))
    assert [each.logs().tolist() for each in alone.values()] == [each.logs().tolist() for each in shared.values()]
    assert {variant.in_threads for variant in executor.variants.used} == {False, True}


def test_repeatable_sums_do_not_depend_on_what_ran_before():
    """The executor learns in its first run that these calls cannot share lanes."""
    batch = batch_of(crf, ALIKE[::-1])
    runner = differentiator(batch.model, BY_PARAMETERS, ALL, at_zeros=False)
    executor, calls, effort = executor_for(runner), batch.calls(runner.encode), Effort(0, is_repeatable=True)
    first, second = (executor.accumulate(calls, 1, Accumulation(), effort).sums for _ in range(2))
    assert first
    assert all(np.array_equal(first[number].mantissas, second[number].mantissas) for number in first)


def test_threads_give_up_together():
    batch = batch_of(pair, (60,), TINY)
    runner = batch.model.runner()
    assert answered(runner, executor_for(runner, "none"), batch.calls(runner.encode), threads=3) == 0


@pytest.fixture
def with_checkpoints(monkeypatch):
    monkeypatch.setattr(routine, "LARGEST_WITHOUT_CHECKPOINTS", 0)


@pytest.mark.parametrize(
    ("make", "scaling"), [(hmm, "cell"), (pair, "cell"), (pair, "column"), (banded, "level"), (crf, "cell")]
)
def test_derivatives_from_checkpoints(make, scaling, with_checkpoints):
    executors = []

    def executor_of(runner):
        executors.append(executor_for(runner, scaling, False, checked=make not in (hmm, crf)))
        return executors[0]

    scale = 2.0**-3 if scaling == "column" else 2.0**-9
    assert derivatives_agree(batch_of(make, (*MIXED, 24, 25, 26, 70), scale), executor_of)
    assert [variant.checkpoints for variant in executors[0].variants.used] == [True]


@pytest.mark.parametrize(
    ("make", "lengths", "has_checkpoints"),
    [(hmm, (*MIXED, 25, 70), True), (pair, (*MIXED, 50), True), (pair, ALIKE, False), (cfg, MIXED, False)],
)
def test_best_derivations(make, lengths, has_checkpoints, monkeypatch):
    monkeypatch.setattr(routine, "LARGEST_WITHOUT_CHECKPOINTS", 0 if has_checkpoints else 1 << 30)
    assert {variant.checkpoints for variant in walks_agree(batch_of(make, lengths))} == {has_checkpoints}


@pytest.mark.parametrize(("count", "largest"), [(None, 1 << 30), (2, 1 << 30), (None, 0)])
def test_a_walk_reads_the_exponents_of_each_period(count, largest, monkeypatch):
    monkeypatch.setattr(routine, "LARGEST_WITHOUT_CHECKPOINTS", largest)
    batch = batch_of(pair, (*MIXED, 19, 20, 80), 2.0**-6)
    assert walks_agree(batch, count, functools.partial(executor_for, scaling="column"))


@pytest.mark.parametrize(("make", "lengths"), [(hmm, (*MIXED, 300)), (rna, MIXED), (spans, ALIKE)])
def test_samples_are_those_that_numpy_draws(make, lengths):
    assert walks_agree(batch_of(make, lengths, 2.0**-4), 3)


@pytest.mark.parametrize(("make", "sizes"), [(crf, {"tags": 5}), (spans, {})])
@pytest.mark.parametrize(("mask", "count"), [(-1e4, 2), (-1e9, 2), (-700.0, 0)])
def test_masks_are_left_out_only_where_that_is_harmless(make, sizes, mask, count):
    """The last row has only masked derivations. With the mildest mask, other weights could make up for one."""
    lengths = iter([9, 12, 3])

    def masked(table):
        logs = np.log(table) + 5
        logs[..., 0], logs.flat[-1] = mask, 100
        return perplc.Log(np.full_like(logs, mask) if next(lengths) == 3 else logs)

    batch = batch_of(make, (9, 12, 3), convert=masked, **sizes)
    assert check(batch, ["level", "cell"], False)[0] == count


def test_a_bound_table_may_have_masks():
    def masked(weights, words, n):
        model, inputs = hmm(weights, words, n)
        return model.bind(step=perplc.Log(np.where(np.eye(3), -1e4, np.log(weights(3, 3))))), inputs

    assert derivatives_agree(batch_of(masked, MIXED), functools.partial(executor_for, scaling="none"))


def test_random_grids():
    assert all(map(grids.check, range(2)))
