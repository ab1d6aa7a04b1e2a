"""Lattices wherever a list goes: in batches, on workers, bound, in training; and what is wrong with bad ones."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import perplc
from perplc import DataError, Lattice

UNIGRAM = """
extern data Word
extern emit : Word
extern w : List Word
define all words = case words of [] => () | word :: more => observe emit == word in all more
"""
EMIT = {"a": 0.5, "b": 0.25, "<unk>": 0.125}
FORK = Lattice([(0, 1, "a", 0.5), (0, 1, "b", 0.5), (1, 2, None, 0.5), (1, 2, "a", 0.25)], final={2: 2.0})
LOOP = Lattice([(0, 0, "a", 0.5)], final=[0])
FORK_WEIGHT, LOOP_WEIGHT = 0.375 * 0.625 * 2, 4 / 3


def unigram(main="all w"):
    return perplc.compile(UNIGRAM + main, "numpy").bind(emit=EMIT)


def test_defaults_and_attributes():
    lattice = Lattice([("s", "t", "a"), ("t", "u", None, 2), ("x", "u", "b", Fraction(1, 2))], start="s")
    assert lattice.arcs == [("s", "t", "a", 1.0), ("t", "u", None, 2.0), ("x", "u", "b", 0.5)]
    assert (lattice.start, lattice.final, lattice.states) == ("s", {"u": 1.0}, ["s", "t", "u"])
    assert repr(lattice) == "<Lattice of 4 states and 3 arcs>"
    assert unigram()(w=pickle.loads(pickle.dumps(lattice))).weight() == 1


def test_a_lattice_with_no_path_weighs_0():
    for lattice in (Lattice([(0, 1, "a")], final=[2]), Lattice([], final=[]), Lattice([(0, 0, "a")], final={})):
        assert unigram()(w=lattice).weight() == 0
        assert unigram("len w")(w=lattice).weight() == 0
        assert unigram().each({"w": [lattice, FORK]}).best()[0] is None
        with pytest.raises(perplc.QueryError, match="the weight is 0"):
            unigram().best(w=lattice)
    assert unigram()(w=Lattice([])).weight() == 1


def test_cycles_are_summed_and_may_diverge():
    assert unigram().exact(w=LOOP).weight() == Fraction(4, 3)
    assert unigram().exact(w=FORK).weight() == Fraction(FORK_WEIGHT)
    assert [each.inputs["w"] for each in unigram().top(3, w=LOOP)] == [[], ["a"], ["a", "a"]]
    assert unigram()(w=Lattice([(0, 0, None, 1.0)], final=[0])).weight() == math.inf


def test_each_mention_draws_a_path_of_its_own():
    twice = unigram("let () = all w in all w")
    assert twice(w=FORK).weight() == pytest.approx(FORK_WEIGHT**2)
    drawn = twice.sample(30, w=FORK, seed=0)
    assert all(len(each.paths["w"]) == 2 for each in drawn)
    assert any(first != second for first, second in (each.paths["w"] for each in drawn))
    assert twice.best(w=Lattice([(0, 1, "a")])).paths == {"w": [[0], [0]]}
    never = unigram("()").best(w=FORK)
    assert (never.weight, never.inputs, never.paths) == (1, {}, {"w": []})


def test_a_batch_may_mix_lists_and_topologies():
    model, rows = unigram(), [["a", "b"], FORK, LOOP, "a"]
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            each = model.each({"w": rows}, executor=executor)
            assert each.weight() == pytest.approx([0.125, FORK_WEIGHT, LOOP_WEIGHT, 0.5])
            assert [best.inputs["w"] for best in each.best()] == [["a", "b"], ["a"], [], ["a"]]
            counts = [row.tolist() for row in each.counts()["w"]]
            assert counts == [[1, 1], pytest.approx([2 / 3, 1 / 3, 0.8, 0.2]), pytest.approx([1 / 3]), [1]]
    with pytest.raises(DataError, match="at index 1 of the batch, in the input `w`: arc 1: `c` is not a value"):
        model.batch({"w": [FORK, Lattice([(0, 1, "a"), (0, 1, "c")])]})
    with pytest.raises(DataError, match=r"at index 0 of the batch.*both `Scores` and lattices"):
        model.batch({"w": [perplc.Scores([{"a": 1}]), FORK]})


def test_logarithms_may_be_of_any_size():
    lattice = Lattice([(0, 1, "a", -5000.0), (0, 1, "b", -5000.0), (0, 1, "a", -math.inf)], final={1: 9.0}, log=True)
    assert unigram()(w=lattice).log_weight() == pytest.approx(math.log(0.75) - 4991)
    assert unigram().grad(w=lattice)["w"] == pytest.approx([2 / 3, 1 / 3, 0])
    assert unigram().batch({"w": [FORK, lattice]}).weight()[0] == pytest.approx(FORK_WEIGHT)
    with pytest.raises(DataError, match="only some rows of `w`"):
        unigram().each({"w": [FORK, lattice]}).grad()
    with pytest.raises(DataError, match="the lattice for `w` holds logarithms"):
        unigram().exact(w=lattice)


def test_the_gradient_is_right_at_an_arc_of_weight_0():
    assert unigram().grad(w=Lattice([(0, 1, "a", 0.5), (0, 1, "b", 0)]))["w"] == pytest.approx([2, 1])


def test_a_bound_lattice_is_kept_in_files_and_pickles(tmp_path):
    bound = unigram().bind(w=FORK)
    bound.save(tmp_path / "model.kernel")
    for model in (bound, perplc.load_kernel(tmp_path / "model.kernel"), pickle.loads(pickle.dumps(bound))):
        assert model(backend="numpy").weight() == pytest.approx(FORK_WEIGHT)
        assert model(w=["a"], backend="numpy").weight() == 0.5
    best = pickle.loads(pickle.dumps(bound.best()))
    assert (best.inputs, best.paths, best.used["w"]) == ({"w": ["a"]}, {"w": [[0, 2]]}, {0: 1, 2: 1})
    with pytest.raises(DataError, match="arc 0: `c` is not a value of Word"):
        unigram().bind(w=Lattice([(0, 1, "c")]))


def test_unknown_words_and_ambiguous_codes():
    model = unigram().reading(unknown="<unk>", ambiguous={"N": "ab"})
    lattice = Lattice([(0, 1, "zebra"), (1, 2, "N"), (1, 2, None, 0.25)])
    assert model(w=lattice).weight() == pytest.approx(0.125)
    assert model.counts(w=lattice)["w"] == pytest.approx([1, 0.75, 0.25])
    assert model.best(w=lattice).inputs["w"] == ["zebra", "a"]
    assert model.batch({"w": [lattice, ["N", "N"]]}).weight() == pytest.approx([0.125, 0.75**2])


def test_scores_and_lists_are_among_the_inputs_of_a_derivation():
    assert unigram().best(w=perplc.Scores([{"a": 0.1, "b": 0.9}, {"a": 1}])).inputs == {"w": ["b", "a"]}
    assert unigram().best(w=["b"]).inputs == {"w": ["b"]}


def test_elements_may_be_structured_or_hold_ints():
    source = """
    extern w : List (Maybe (Bool, Int))
    define total (xs : List (Maybe (Bool, Int))) : Int =
        case xs of [] => 0 | Nothing :: more => total more | Just (_, k) :: more => k + total more
    total w
    """
    lattice = Lattice(
        [(0, 1, ("Just", (True, -3)), 0.5), (0, 2, "Nothing", 2), (1, 2, ("Just", (False, 9))), (0, 1, None)]
    )
    model = perplc.compile(source, "numpy")
    assert dict(model(w=lattice).items()) == {0: 2, 6: 0.5, 9: 1}
    assert model.best(6, w=lattice).inputs["w"] == [("Just", (True, -3)), ("Just", (False, 9))]
    assert model.batch({"w": [lattice, [("Just", (True, 9))]]}).weight(9).tolist() == [1, 1]


def test_two_lattices():
    source = "data Letter = A | B\nextern x : List Letter\nextern y : List Letter\nx == y"
    x, y = Lattice([(0, 0, "A", 0.5), (0, 1, "B")]), Lattice([(0, 1, "A", 3), (0, 1, None), (1, 2, "B")])
    model = perplc.compile(source, "numpy")
    assert dict(model(x=x, y=y).items()) == pytest.approx({True: 2.5, False: 5.5})
    assert model.best(True, x=x, y=y).inputs == {"x": ["A", "B"], "y": ["A", "B"]}


def test_len_and_at_need_the_paths_to_line_up():
    model = unigram("define from i = if i == len w then () else (observe emit == at w i in from (i + 1))\nfrom 0")
    sausage = Lattice([(0, 1, "a", 0.5), (0, 1, "b", 0.5), (1, 2, "b")], final={2: 3})
    assert model(w=sausage).weight() == pytest.approx(unigram()(w=sausage).weight())
    assert model(w=Lattice([(0, 1, "a", 0.5)], final={1: 3})).weight() == 0.75
    assert (model.best(w=sausage).inputs, model.best(w=sausage).paths) == ({"w": ["a", "b"]}, {"w": [[0, 2]]})
    with pytest.raises(perplc.CompileError, match="takes `len w` or `at w i`, so `w` cannot be this lattice"):
        model(w=FORK)


def test_a_table_that_comes_with_the_call_may_give_the_vocabulary():
    kernel, lattice = perplc.compile(UNIGRAM + "all w", "numpy"), Lattice([(0, 1, 0), (0, 1, 1)])
    assert kernel(w=lattice, emit=np.array([0.5, 0.25])).weight() == 0.75
    assert kernel.batch({"w": [lattice, [1]], "emit": np.eye(2) * 3}).weight().tolist() == [3, 3]


def test_training():
    fitted = perplc.fit(unigram(), {"w": [FORK, ["b"]]}, iterations=1, progress=False)
    counts = np.array([2 / 3 + 0.2, 1 / 3 + 1, 0])
    assert list(fitted.tables["emit"].values()) == pytest.approx(counts / counts.sum())
    kernel = perplc.compile(UNIGRAM + "all w", "numpy")
    fresh = perplc.fit(kernel, {"w": [FORK]}, iterations=1, random=["emit"], progress=False)
    assert fresh.model.open_types == {"Word": ("a", "b")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("file.txt",), "`Lattice.read` reads a file"),
        (([(0, 1, "a"), (0, 1)],), r"arc 1 must be \(source, target, element, weight\)"),
        (([(0, 1, "a", 1.0), (0, 1, "a", -2.0)],), "arc 1: the weight -2.0 is negative; for logarithms, give log=True"),
        (([(0, 1, "a", math.nan)],), "arc 0: the weight is NaN"),
        (([(0, 1, "a", "0.5")],), "arc 0: a weight must be a number"),
        (([(0, [1], "a")],), "arc 0: its states and its element must be hashable"),
        (([("s", "t", "a")],), "the start state 0 is in no arc"),
        (([(0, 0, "a")],), "say which states are `final`"),
        (([(0, 1, "a")], 0, {1: -1}), "the final state 1: the weight -1"),
    ],
)
def test_a_bad_lattice_is_told_where(arguments, message):
    with pytest.raises(DataError, match=message):
        Lattice(*arguments)


def test_only_a_list_can_be_a_lattice():
    with pytest.raises(DataError, match="in the input `n`: a lattice stands for a list"):
        perplc.compile("extern n : Nat\neven n", "numpy")(n=FORK)
