"""A quick, seeded sample of what `oracle.soak` does at length, and every case that has ever failed."""

import itertools
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, note, settings

from oracle import compare, programs
from oracle.case import Case
from oracle.queries import fractions, gradients, heaviest, scores

CASES = sorted((Path(__file__).parent / "cases").glob("*.ppl"))
QUERIES = [gradients, fractions, heaviest, scores]
"""The soak also has lattices and streams, which are slow to plan and have random tests of their own."""


def is_quick(case):
    return len(case.source) < 1000


def check(case):
    return compare.check(case, queries=[QUERIES[len(case.source) % len(QUERIES)]])


@settings(max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(programs.cases(longest=400))
def test_programs_that_hypothesis_writes_agree_with_the_interpreter(case):
    note(case.text())
    # These programs change with the constants in the source, and a query of a costly one can take a minute to plan.
    compare.check(case, variants=False)


def test_seeded_programs_agree_with_the_interpreter():
    short = (case for case in map(programs.from_seed, itertools.count()) if len(case.source) <= 700)
    seen = set().union(*map(check, itertools.islice(short, 40)))
    assert seen >= {"interpreter: exact", "interpreter: met", "-O0", "another order", "externs as literals", "nonzero"}


def test_seeded_programs_with_ints_agree_with_the_interpreter():
    cases = (programs.from_seed(seed, ints=True) for seed in itertools.count())
    short = list(itertools.islice((case for case in cases if len(case.source) <= 320), 16))
    indexed = [case for case in short if "Fin" in case.features][:2]
    seen = set().union(*(compare.check(case, variants=case in indexed) for case in short))
    assert seen >= {"interpreter: exact", "-O0", "externs as literals", "nonzero"}
    assert set().union(*(case.features for case in short)) >= {"Fin", "at", "table with each call", "weight with Ints"}


def test_random_programs_agree_natively():
    machines = filter(is_quick, (programs.from_seed(seed, stresses=2) for seed in range(1000) if seed % 10 in (2, 9)))
    natively = (case for case in machines if "native" in compare.check(case, native=True))
    assert len([next(natively) for _ in range(4)]) == 4


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_a_case_that_once_failed(path):
    case = Case.read(path.read_text(encoding="utf-8"))
    # The long ones failed in the planner, which each query and variant would run again for seconds.
    queries, variants = (QUERIES, True) if len(case.source) <= 700 else ((), "order" in path.stem)
    assert "answered" in compare.check(case, "native" in path.stem, queries, variants)
