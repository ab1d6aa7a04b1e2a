"""Any extern can be bound, or come with a call or a row, and the answer is the same."""

import concurrent.futures
import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import perplc
from api_programs import BAG, CFG, RULES
from perplc import DataError, Log, Scores
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch

CRF = """
extern data Tag; extern start : Tag; extern step : Tag -> Tag;
extern n : Int; extern emit : Fin n -> Tag -> ();
define label i tag = let () = emit i tag in if i + 1 == n then () else label (i + 1) (step tag);
label 0 start
"""
TREE = """
data Tree = Leaf Int | Fork Tree Tree;
extern tree : Tree; extern w : List Bool;
define count t = case t of
  | Leaf k -> if at w k then factor 3 in () else ()
  | Fork a b -> let () = count a in count b;
count tree
"""
RANDOM = np.random.default_rng(0)
START, STEP, EMIT = RANDOM.uniform(size=3), RANDOM.uniform(size=(3, 3)), RANDOM.uniform(size=(5, 6, 3))
LENGTHS = [6, 1, 4, 2, 4]
PADDED = np.where(np.arange(6)[:, None] < np.array(LENGTHS)[:, None, None], EMIT, np.nan)
ROWS = [EMIT[row, :n] for row, n in enumerate(LENGTHS)]


def chain(emit):
    forward = START * emit[0]
    for scores in emit[1:]:
        forward = forward @ STEP * scores
    return forward.sum()


WEIGHTS = [*map(chain, ROWS)]


@pytest.fixture(scope="module")
def kernel():
    return perplc.compile(CRF, backend="numpy")


@pytest.fixture(scope="module")
def crf(kernel):
    return kernel.bind(start=START, step=STEP)


def test_each_extern_may_be_bound_or_given(kernel):
    externs = {"Tag": 3, "start": START, "step": STEP, "n": 4, "emit": EMIT[2]}
    for bound in [(), ("n",), ("emit",), ("Tag", "step"), ("start", "step", "n"), tuple(externs)]:
        model = kernel.bind(**{name: externs[name] for name in bound})
        rest = {name: value for name, value in externs.items() if name not in bound}
        assert model(**rest).weight() == pytest.approx(WEIGHTS[2])
    assert (kernel.inputs, model.inputs, model.open_types) == (("n",), (), {"Tag": 3})
    assert model(n=6, emit=EMIT[0]).weight() == pytest.approx(WEIGHTS[0])


def test_an_int_is_taken_from_a_shape(crf):
    assert crf(emit=ROWS[2]).weight() == crf(emit=ROWS[2], n=4).weight() == pytest.approx(WEIGHTS[2])
    assert crf.bind(emit=ROWS[2])().weight() == pytest.approx(WEIGHTS[2])
    square = perplc.compile("extern n : Int; extern t : Fin n -> Fin (n + 1); let _ = t 0 in n", backend="numpy")
    assert square(t=np.ones((2, 3))).items() == [(2, 3)]
    for model in (lambda table: square(t=table), lambda table: square.bind(t=table)()):
        with pytest.raises(DataError, match="`n` is not given, and the shapes do not agree"):
            model(np.ones((2, 4)))


@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize(
    "columns",
    [
        {"n": LENGTHS, "emit": PADDED},
        {"n": np.array(LENGTHS, np.uint8), "emit": np.asfortranarray(PADDED)[..., None]},
        {"n": LENGTHS, "emit": Log(np.log(PADDED).astype(np.float32))},
        {"emit": ROWS},
        {"emit": [row.tolist() for row in ROWS]},
        {"emit": [Log(np.log(row)) if len(row) > 2 else row.astype(np.float32) for row in ROWS]},
        {"emit": [row[::-1].copy()[::-1, :, None] if len(row) > 2 else row for row in ROWS]},
    ],
)
def test_the_forms_of_a_column(crf, columns, backend):
    assert crf.batch(columns, backend=backend).weight() == pytest.approx(WEIGHTS, rel=1e-5)


def test_tensors_are_read_in_place(crf):
    torch = pytest.importorskip("torch")
    columns = {"n": torch.tensor(LENGTHS), "emit": torch.tensor(PADDED, dtype=torch.float32, requires_grad=True)}
    assert crf.batch(columns).weight() == pytest.approx(WEIGHTS, rel=1e-5)
    assert crf(n=columns["n"][1], emit=columns["emit"][1]).weight() == pytest.approx(WEIGHTS[1], rel=1e-5)
    batch = Batch.of(model_of(crf), columns)
    calls = batch.calls(batch.model.runner().encode)
    assert calls.tables[0].addresses[0] == columns["emit"].data_ptr()
    sent = pickle.loads(pickle.dumps(calls[2:4]))
    assert [call.tables[0].values.tolist() for call in sent] == [row.astype(np.float32).tolist() for row in ROWS[2:4]]


def test_fresh_tables_share_one_model(crf):
    assert len({model_of(crf).for_call({"emit": row})[0] for row in ROWS}) == 1
    assert len(crf.batch({"emit": []})) == len(crf.batch({"n": [], "emit": np.zeros((0, 5, 3))})) == 0


@pytest.mark.parametrize("backend", ["numpy", "native"])
@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        (
            {"n": [2, 7], "emit": EMIT[:2]},
            "index 1 .* Fin n of `emit` has length 6, which is shorter than its extent, 7",
        ),
        ({"n": [2, -1], "emit": EMIT[:2]}, "index 1 .* is -1, and cannot be negative"),
        ({"n": [2, 2], "emit": PADDED[:2]}, r"index 1 .* `emit`, at \[1, 0\]: the weight is NaN"),
        ({"emit": [EMIT[0], -EMIT[0]]}, r"index 1 .* at \[0, 0\]: the weight -0.\d+ is negative; .*Log"),
        ({"n": [2, 2, 2], "emit": EMIT[:2]}, "`n` has 3 and `emit` has 2"),
        ({"emit": [EMIT[0], EMIT[0, :, :2]]}, r"index 1 .* has shape \(6, 2\), but needs \(6, 3\)"),
        ({"emit": [EMIT[0], [["a"]]]}, "index 1 .* real numbers"),
        ({"emit": EMIT[0]}, "must have 3 axes"),
        ({"n": [2, 2.0], "emit": EMIT[:2]}, "index 1 .* an Int is a whole number"),
        ({"n": [2, 2**63], "emit": EMIT[:2]}, "index 1 .* 64 bits"),
        ({"n": 2, "emit": EMIT[:2]}, "goes to `bind`"),
        ({"n": [2]}, "`emit` .* is not given"),
    ],
)
def test_a_bad_column(crf, columns, complaint, backend):
    with pytest.raises(DataError, match=complaint):
        crf.batch(columns, backend=backend)


def test_a_bound_table_is_checked_against_its_extent(crf):
    assert crf.bind(n=4, emit=PADDED[2])().weight() == pytest.approx(WEIGHTS[2])
    with pytest.raises(DataError, match=r"at \[4, 0\]: the weight is NaN"):
        crf.bind(n=5, emit=PADDED[2])
    for model in (crf.bind(emit=ROWS[2]), crf.bind(n=4, emit=PADDED[2])):
        with pytest.raises(DataError, match="shorter than its extent, 5"):
            model(n=5)


def test_a_sparse_table_is_as_long_as_a_call_needs():
    source = "extern n : Int; extern t : Fin n -> (); let i = range 0 n in amb (t i) ()"
    model = perplc.compile(source, backend="numpy").bind(t={1: 10, 3: 100})
    assert [model().weight(), model(n=2).weight(), model(n=9).weight(), model.bind(n=5)().weight()] == [
        114,
        12,
        119,
        115,
    ]
    assert model.batch({"n": [0, 40, 3]}).weight().tolist() == [0, 150, 13]
    assert model.counts(n=10)["t"] == pytest.approx({(1, ()): 10 / 120, (3, ()): 100 / 120})


def test_a_tuple_may_have_an_axis_for_each_field():
    source = "extern data A; extern data B; extern t : (A, Maybe B) -> (); extern a : A; extern b : Maybe B; t (a, b)"
    kernel, table = perplc.compile(source, backend="numpy"), np.arange(6.0).reshape(2, 3)
    model = kernel.bind(a=[1, 10], b=[1, 100, 1000])
    expected = np.array([1, 10]) @ table @ [1, 100, 1000]
    for shape in [(6, 1), (6,), (2, 3), (2, 3, 1)]:
        given = table.reshape(shape)
        assert model.bind(t=given)().weight() == model(t=given).weight() == expected
        assert model.batch({"t": np.stack([given, 2 * given])}).weight().tolist() == [expected, 2 * expected]
        assert model.bind(t=given).grad()["t"].shape == shape
    assert kernel.bind(t=table).open_types == {"A": 2, "B": 2}
    with pytest.raises(DataError, match=r"at \[5\]: the weight is NaN"):
        model(t=np.where(table == 5, np.nan, table))


def test_a_fin_inside_a_datatype():
    source = "extern n : Int; extern t : Fin n -> Maybe (Fin n); t (n - 1)"
    kernel, tables = perplc.compile(source, backend="numpy"), [np.array([[1.0, 2]]), np.arange(6.0).reshape(2, 3)]
    expected = [{"Nothing": 1, ("Just", 0): 2}, {"Nothing": 3, ("Just", 0): 4, ("Just", 1): 5}]
    assert [dict(result) for result in kernel.batch({"t": tables})] == expected
    assert [dict(kernel.bind(t=table)()) for table in tables] == expected


def test_tables_in_other_forms_may_come_with_a_call():
    model = perplc.compile(CFG, backend="numpy").bind(rule=RULES)
    assert model(w="a", start="S").weight() == model(w="a", start={"S": 1}).weight() == 0.6
    assert model.batch({"w": ["a"] * 3, "start": ["S", {"S": 2}, [3]]}).weight() == pytest.approx([0.6, 1.2, 1.8])
    assert model.tables == {"rule": RULES}


def test_a_bound_input_is_copied_and_stored(tmp_path):
    tree = ["Fork", ["Leaf", 2], ["Fork", ["Leaf", 0], ["Leaf", 2]]]
    model = perplc.compile(TREE, backend="numpy").bind(tree=tree)
    tree[1][1] = 1
    model.save(tmp_path / "tree.kernel")
    columns = {"w": [*map(list, itertools.product([False, True], repeat=3)), [True]]}
    for each in (model, pickle.loads(pickle.dumps(model)), perplc.load_kernel(tmp_path / "tree.kernel", "numpy")):
        assert each.batch(columns).weight().tolist() == [1, 9, 1, 9, 3, 27, 3, 27, 0]
    assert model(tree="Leaf 0", w=[True]).weight() == 3
    assert model.bind(w=Scores([[0.5, 0.5]] * 3), tree="Leaf 1")().weight() == 2
    for _ in range(5000):
        tree = ("Fork", ("Leaf", 0), tree)
    assert pickle.loads(pickle.dumps(model.bind(tree=tree))).inputs == ("w",)
    with pytest.raises(DataError, match=r"in the input `tree`.*32 bits"):
        model(tree=("Leaf", 2**31), w=[])


def test_ints_in_inputs_and_results():
    source = "extern xs : List Int; extern k : Int; let i = range 0 (len xs) in Just (at xs i - k)"
    model, expected = perplc.compile(source, backend="numpy"), [(("Just", -5), 2), (("Just", 5), 1)]
    for given in ([-3, 7, -3], np.array([-3, 7, -3], np.int8), "-3 7 -3", "[-3, 7, -3]"):
        assert model(xs=given, k=2).items() == expected
    results = model.batch({"xs": [[-3, 7, -3], [], [1]], "k": ["2", 0, -1]})
    assert [result.items() for result in results] == [expected, [], [(("Just", 2), 1)]]
    assert (results[0].weight("Just (-5)"), repr(results[0])) == (2, "Result({Just (-5): 2, Just 5: 1})")
    with pytest.raises(perplc.QueryError, match="infinitely many values"):
        results.array()


def test_exact_takes_tables_with_the_call(kernel):
    result = kernel.exact(start=[0.1, 0.9], step=np.eye(2), emit=[[0.5, 0.25]] * 2)
    assert result.weight() == Fraction(1, 40) + Fraction(9, 160)


def test_binding_anew_keeps_the_other_tables_and_what_follows_from_them():
    first = model_of(perplc.compile(CFG, backend="numpy").bind(rule=RULES, start="S"))
    before, second = first.runner().bound.tables, first.bind({"start": {"S": 2}})
    assert second.resolved.blocks["rule"] is first.resolved.blocks["rule"]
    changed = [number for number, table in second.runner().bound.tables.items() if table is not before[number]]
    assert 0 < len(changed) < len(before) / 2


def test_results_as_arrays():
    source = BAG.replace("all w\n", "let () = all w in amb (factor 2 in (True, Just emit)) (False, Nothing)")
    model = perplc.compile(source, backend="numpy").bind(emit=[0.5, 0.25])
    row = np.array([1, 0, 0, 0, 1, 0.5])
    assert model(w=[0]).array().tolist() == (row / 2).tolist()
    assert model(w=[0]).normalized().array() == pytest.approx(row / row.sum())
    results = model.batch({"w": [[], [1], [0] * 2000]})
    assert results.array().tolist() == [row.tolist(), (row / 4).tolist(), [0] * 6]
    assert results.log_array()[2, 4] == results[2].log_array()[4] == pytest.approx(2000 * math.log(0.5))
    assert perplc.compile("define b = amb True False; let x = b in (x, x)")().array().tolist() == [1, 0, 0, 1]


@pytest.fixture(scope="module", params=["here", "threads", "processes"])
def executor(request):
    if request.param == "here":
        yield None
        return
    kinds = {"threads": concurrent.futures.ThreadPoolExecutor, "processes": concurrent.futures.ProcessPoolExecutor}
    with kinds[request.param](2) as pool:
        yield pool


def test_each_answers_as_single_calls_do(crf, executor):
    padded = PADDED.copy()
    padded[3, 1] = 0
    rows = crf.each({"n": LENGTHS, "emit": padded}, executor=executor)
    calls = [{"emit": padded[row, :n]} for row, n in enumerate(LENGTHS)]

    def singly(query):
        return [None if row == 3 else query(**call) for row, call in enumerate(calls)]

    def paths(derivations):
        return derivations and [each.array("label", ("tag",)).tolist() for each in derivations]

    assert rows.log_weight() == pytest.approx([crf(**call).log_weight() for call in calls])
    assert rows.entropy() == pytest.approx(np.array(singly(crf.entropy), float), nan_ok=True)
    assert [paths(each and [each]) for each in rows.best()] == singly(lambda **call: paths([crf.best(**call)]))
    assert [*map(paths, rows.top(2))] == singly(lambda **call: paths(crf.top(2, **call)))
    assert [*map(paths, rows.sample(3, seed=1))] == [
        *map(paths, crf.each({"emit": [c["emit"] for c in calls]}).sample(3, seed=1))
    ]
    counts, single_counts = rows.counts(), singly(crf.counts)
    assert counts["step"] == pytest.approx(sum(each["step"] for each in single_counts if each))
    assert counts["emit"].shape == padded.shape and not counts["emit"][3].any() and not counts["emit"][1, 1:].any()
    assert rows.grad()["emit"][2, :4] == pytest.approx(single_counts[2]["emit"] / ROWS[2])
    posteriors = rows.posterior("label", ("i", "tag"))
    assert posteriors[3] is None
    assert posteriors[2][:4] == pytest.approx(single_counts[2]["emit"])


def test_each_names_a_bad_row(crf, executor):
    rows = crf.each({"n": [6, 1, 4, 3, 4], "emit": PADDED}, executor=executor)
    for query in (rows.log_weight, rows.best, rows.counts, rows.entropy, lambda: rows.posterior("label", ("tag",))):
        with pytest.raises(DataError, match=r"at index 3 of the batch, .*`emit`, at \[2, 0\]"):
            query()


def test_numerals_beside_an_array_are_indices():
    kernel = perplc.compile("extern data S; extern start : S; extern stop : S -> (); stop start")
    assert kernel.bind(start=[1, 10], stop={"1": 2, "0": 3})().weight() == 23
    assert kernel.bind(start=[1, 10], stop={"1984": 2, "0": 3}).open_types == {"S": ("1984", "0")}
    assert kernel.bind(start={"1": 1}, stop={"1": 2, "0": 3}).open_types == {"S": ("1", "0")}


def test_a_built_kernel_file_has_the_plan_for_tables_that_come_with_the_call(crf, tmp_path, monkeypatch):
    perplc.compile(CRF, backend="numpy").bind(**crf.tables).build().save(tmp_path / "crf.kernel")
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr("perplc.engine.program.start_compilation", None)
    monkeypatch.setattr("perplc.codegen.build.compile_plan", None)
    assert perplc.load_kernel(tmp_path / "crf.kernel")(emit=ROWS[0]).weight() == pytest.approx(WEIGHTS[0])


def test_a_batch_with_a_weight_that_mentions_ints():
    source = "extern n : Int; extern w : List Bool; let i = range 0 n in observe at w i in factor ((2 - i) / n) in ()"
    model = perplc.compile(source, backend="numpy")
    columns = {"n": [2, 4, 2, 1, 4], "w": [[1, 1], [1, 0, 1, 0], [0, 1], [1], [0, 1, 0, 0]]}
    assert model.batch(columns).weight() == pytest.approx([1.5, 0.5, 0.5, 2, 0.25])
    columns["w"][4][3] = 1
    with pytest.raises(DataError, match=r"error: at index 4 of the batch, .* meets a negative weight") as caught:
        model.batch(columns)
    assert "factor ((2 - i) / n)" in str(caught.value)
    product = perplc.compile("extern a : Int; extern b : Int; let _ = range 0 (a * b) in ()", backend="numpy")
    assert product.batch({"a": [2, 3, 2, -1], "b": [5, 3, 5, 4]}).weight().tolist() == [10, 9, 10, 0]
    with pytest.raises(DataError, match="at index 1 of the batch, an Int overflows 64 bits"):
        product.batch({"a": [2, 2**40], "b": [5, 2**40]})
