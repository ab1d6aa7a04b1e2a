"""Programs with Ints: their weights against plain Python, their costs, and the errors that only ranges can show."""

import functools
import itertools
import math
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc.engine.explain import growth
from perplc.pipeline import Compilation
from perplc.planner import make_plan
from perplc.planner.traced import traced_plan
from perplc_ir import plan_check, plan_json, plan_vetting, plan_walk
from perplc_ir.plan import read_columns

INDEXED = Path(__file__).parent / "indexed"
GROWTH = {
    "arcs": ("n³", "n²"),
    "banded": ("n·band", "band"),
    "columns": ("n", "n"),
    "crf": ("n", "1"),
    "ctc": ("n·frames", "n"),
    "profile": ("n·m", "n"),
    "segments": ("n·longest", "n"),
    "spans": ("n³", "n²"),
    "short_pairs": ("n·span²", "n·span"),
}


@pytest.mark.parametrize("name", GROWTH)
def test_textbook_costs(name):
    grammar = Compilation((INDEXED / f"{name}.ppl").read_text(encoding="utf-8")).fgg
    per_row = frozenset({"emit", "score", "arc"})
    plan = make_plan(grammar, per_row=per_row)
    assert (growth(plan, plan.time), growth(plan, plan.memory)) == GROWTH[name]
    assert not any(stage.knot for sweep in plan.sweeps for stage in sweep.stages)
    plan_vetting.check_plan(plan_json.loads(plan_json.dumps(plan)))
    plan_check.verify(traced_plan(grammar, per_row=per_row))


def sums(*dice):
    return Counter(map(sum, itertools.product(*dice)))


def urn(n):
    return dict.fromkeys(range(1, n + 2), 1 / (n + 1)) if n >= 0 else {}


def ruin(n):
    odds = Fraction(3, 2)
    win = 1 if n <= 2 else (odds**2 - 1) / (odds**n - 1)
    return {True: win, False: 1 - win}


def pairs(n, m=None):
    return itertools.product(range(n), range(n if m is None else m))


WEIGHTS = {
    "walk": (
        "define walk t x = if t == n then x else walk (t + 1) (amb (x + 1) (x - 1))\nwalk 0 0",
        lambda n: sums(*[(1, -1)] * n) if n >= 0 else {},
    ),
    "dice": (
        "define roll k = if k <= 0 then 0 else range 1 4 + roll (k - 1)\nroll n",
        lambda n: sums(*[(1, 2, 3)] * n),
    ),
    "up to either sign": (
        "define f i = if i >= n then i else factor 2 in f (i + 1)\nf 1",
        lambda n: {max(n, 1): 2 ** max(n - 1, 0)},
    ),
    "product": ("range (-2) n * range 0 n", lambda n: Counter((a - 2) * b for a, b in pairs(n + 2, n))),
    "division": (
        "let a = range (-3) 4 in let b = range (-2) n in (div a b, mod a b)",
        lambda n: Counter(divmod(a - 3, b - 2) for a, b in pairs(7, n + 2) if b != 2),
    ),
    "square bound": ("mod (range 0 (n * n)) 3", lambda n: Counter(k % 3 for k in range(n * n))),
    "urn": (
        "define urn red black = if red + black == n + 2 then red else\n"
        "  if bernoulli (red / (red + black)) then urn (red + 1) black else urn red (black + 1)\nurn 1 1",
        urn,
    ),
    "ruin": (
        "define play purse = if purse <= 0 then False else if purse >= n then True else\n"
        "  if bernoulli 0.4 then play (purse + 1) else play (purse - 1)\nplay 2",
        ruin,
    ),
    "halves": (
        "define go k = if k <= 1 then () else let () = go (div k 2) in factor 2 in go (k - div k 2)\ngo n",
        lambda n: {(): 2 ** max(n - 1, 0)},
    ),
    "rows and columns": (
        "define f i j = if i == n then () else if j == n then f (i + 1) 0 else factor 0.5 in f i (j + 1)\nf 0 0",
        lambda n: {(): 0.5 ** (n * n)} if n >= 0 else {},
    ),
    "nested uniform": (
        "let a = uniform 0 n in uniform 0 (a + 1)",
        lambda n: {b: sum(1 / n / (a + 1) for a in range(b, n)) for b in range(n)},
    ),
    "sum of three": (
        "let i = range 0 n in let j = range 0 n in let k = range 0 n in i + j >= k",
        lambda n: Counter(i + j >= k for i, j, k in itertools.product(range(n), repeat=3)),
    ),
    "unrolled": (
        "define fib (k: Int) : Int = if k < 2 then k else fib (k - 1) + fib (k - 2)\nfib 9 + n",
        lambda n: {34 + n: 1},
    ),
    "dice with n sides": (
        "define roll k (total: Int) = if k == 0 then total else roll (k - 1) (total + range (-1) n)\nroll n 0",
        lambda n: sums(*[range(-1, n)] * n) if n >= 0 else {},
    ),
    "literal": (
        "define sum (xs: List Int) : Int = case xs of [] => n | x :: r => amb (x + sum r) (sum r)\nsum [3, -2, 8]",
        lambda n: sums((n,), (0, 3), (0, -2), (0, 8)),
    ),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_and_cells(name):
    text, expected = WEIGHTS[name]
    model = perplc.compile("extern n : Int\n" + text, backend="numpy")
    runner = model_of(model).runner()
    for n in (-3, 0, 1, 2, 5):
        assert dict(model(n=n).items()) == pytest.approx({value: w for value, w in expected(n).items() if w})
        plan_walk.check_cells(runner.plan, runner.encode({"n": n}).lengths, {})


@pytest.mark.parametrize(
    "text",
    [
        "define sum (xs: List Int) : Int = case xs of [] => 0 | x :: r => amb (x + sum r) (sum r)\nsum w",
        "define sum (k: Int) xs = case xs of [] => k | x :: r => sum (amb k (k + x)) r\nsum 0 w",
    ],
)
def test_the_sum_of_an_input_is_bounded_by_its_length_and_its_extremes(text):
    model = perplc.compile("extern w : List Int\n" + text, backend="numpy")
    for w in ([], [5], [-4, -4, -1], [3, -7, 0, 9, 9]):
        assert dict(model(w=w).items()) == sums(*((0, x) for x in w))
    assert model.best(sum(w), w=w).log_weight == 0


def test_the_depth_of_a_tree_is_bounded_by_its_size():
    text = "data T = L | F T T\nextern t : T\n"
    text += "define depth (t: T) : Int = case t of L => 0 | F a b => 1 + max (depth a) (depth b)\ndepth t"
    tree = ("F", ("F", "L", ("F", "L", "L")), "L")
    assert dict(perplc.compile(text, backend="numpy")(t=tree).items()) == {3: 1}


def test_a_long_sum_is_added_up_in_pairs():
    model = perplc.compile(" + ".join(["range 0 2"] * 30), backend="numpy")
    assert dict(model().items()) == {k: math.comb(30, k) for k in range(31)}
    assert model_of(model).plan.time[0].coefficient < 10_000


def test_a_band_matches_plain_loops():
    rng = np.random.default_rng(0)
    delete, insert, replace = rng.random(3), rng.random(3), rng.random((3, 3))
    model = perplc.load_kernel(INDEXED / "banded.ppl", backend="numpy")
    model = model.bind(Letter=3, delete=delete, insert=insert, replace=replace)
    runner = model_of(model).runner()
    for band, n, m in [(-1, 2, 2), (0, 3, 3), (1, 4, 5), (2, 7, 5), (2, 7, 2), (9, 0, 3)]:
        x, y = rng.integers(3, size=n), rng.integers(3, size=m)

        @functools.cache
        def align(i, j, band=band, x=x, y=y):
            if abs(i - j) > band or (i, j) == (len(x), len(y)):
                return float(abs(i - j) <= band)
            total = delete[x[i]] * align(i + 1, j) if i < len(x) else 0
            total += insert[y[j]] * align(i, j + 1) if j < len(y) else 0
            return total + (replace[x[i], y[j]] * align(i + 1, j + 1) if i < len(x) and j < len(y) else 0)

        assert model(band=band, x=x, y=y).weight() == pytest.approx(align(0, 0))
        call = runner.encode({"band": band, "x": x, "y": y})
        plan_walk.check_cells(runner.plan, call.lengths, dict(zip(read_columns(runner.plan), call.columns)))


def test_short_pairs_match_plain_loops():
    rng = np.random.default_rng(0)
    pair, w = rng.random((4, 4)), rng.integers(4, size=9)
    model = perplc.load_kernel(INDEXED / "short_pairs.ppl", backend="numpy").bind(Base=4, pair=pair)

    @functools.cache
    def fold(i, j, span):
        ends = (k for k in range(i + 1, j) if k - i <= span)
        return i == j or fold(i + 1, j, span) + sum(
            pair[w[i], w[k]] * fold(i + 1, k, span) * fold(k + 1, j, span) for k in ends
        )

    assert [model(w=w, span=s).weight() for s in (-1, 1, 3, 20)] == pytest.approx(
        [fold(0, 9, s) for s in (-1, 1, 3, 20)]
    )


def test_a_row_table_holds_logarithms_of_any_size():
    model = perplc.load_kernel(INDEXED / "crf.ppl", backend="numpy").bind(Tag=2, start=np.ones(2), step=np.ones((2, 2)))
    logs = np.array([[9e4, 9e4 + 1], [-3e5, -1e13], [0.5, -np.inf]], np.float32)
    assert model(emit=perplc.Log(logs)).log_weight() == pytest.approx(np.logaddexp(9e4, 9e4 + 1) - 3e5 + 0.5, rel=1e-14)


def test_a_formula_is_exact():
    model = perplc.compile("extern n : Int\nlet k = range 0 4 in factor (0.3 - k / n) in k", backend="numpy")
    assert [value for value, _ in model(n=10).items()] == [0, 1, 2]
    assert model.exact(n=10).weight() == Fraction(3, 5)


@pytest.mark.parametrize(
    ("text", "n", "complaint"),
    [
        ("define wait (tries: Int) = amb tries (wait (tries + 1))\nwait n", 0, "2:8: .*`tries` has no finite range"),
        ("define down (k: Int) = amb k (down (k - 1))\ndown n", 0, "observe k >= -1000"),
        ("let k = range 0 n in\nfactor (2 - k) in k", 4, "3:.* meets a negative weight(.|\n)*is -1 where its Int is 3"),
        ("let k = range 0 n in\nfactor (1 / k) in k", 4, "3:.* meets an undefined weight"),
        ("let k = range n (n + 2) in\nk * k * k > 0", 1 << 30, "overflows 64 bits"),
        ("n + n", (1 << 63) - 1, "overflows 64 bits"),
        ("range 0 n", 10**13, "too large for memory"),
        ("define f k = if k == 0 then () else f (k - 1)\nf n", 10**17, "`k` runs from 0 to"),
    ],
)
def test_errors_are_located(text, n, complaint):
    with pytest.raises(perplc.PerplError, match=complaint):
        perplc.compile("extern n : Int\n" + text, backend="numpy")(n=n)


def test_a_bad_weight_is_harmless_where_no_run_of_nonzero_weight_meets_it():
    text = "extern keep : Fin 4 -> ()\nlet k = range 0 4 in factor (2 - k) in keep k"
    model = perplc.compile(text, backend="numpy")
    assert model(keep=np.array([1.0, 1, 1, 0])).weight() == 3
    with pytest.raises(perplc.PerplError, match="negative"):
        model(keep=np.array([1.0, 1, 1, 1e-300]))
