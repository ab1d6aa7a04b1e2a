"""`posterior` and `Derivation.array`: against each other, against the textbook, in batches and on the command line."""

import functools
import pickle
import sys

import numpy as np
import pytest

import perplc
from api_programs import CFG, RULES_TSV, command, write
from perplc.derivations.calls import walk
from perplc.queries.calls import windows
from perplc.queries.walk import answers
from small_models import SMALL

CHAIN = """
extern data Tag; extern step : Tag -> Tag; extern start : Tag; extern n : Int; extern emit : Fin n -> Tag -> ();
define label i tag = let () = emit i tag in if i + 1 == n then () else label (i + 1) (step tag);
label 0 start
"""
SPANS = """
extern n : Int; extern score : Fin (n + 1) -> Fin (n + 1) -> ();
define tree i j = let () = score i j in
  if j == i + 1 then () else let k = range (i + 1) j in let () = tree i k in tree k j;
tree 0 n
"""
SEARCH = """
extern data Node; extern entry : Node; extern next : Node -> Node; extern emit : Node -> Bool -> ();
extern w : List Bool;
define skip xs = amb (match entry xs) (case xs of [] => fail | _ :: r => factor 0.5 in skip r);
define rest xs = case xs of [] => () | _ :: r => rest r;
define match k xs = case xs of [] => fail | a :: r => let () = emit k a in amb (rest r) (match (next k) r);
skip w
"""
PAIRS = """
extern w : List Bool;
define loop rest = amb rest (amb True False :: loop rest) (factor 2 in paired (loop rest));
define paired rest = True :: loop (False :: rest);
observe loop [] == w in ()
"""
TREE = """
data Tree = Leaf | Fork Tree Tree; extern t : Tree;
define visit b s = case s of Leaf => () | Fork l r => let () = visit (amb b (factor 2 in False)) l in visit b r;
visit True t
"""
STRUCTURED = """
data Shape = Dot | Line Bool | Box Bool Bool;
define pick = amb Dot (factor 2 in Line (amb True False)) (factor 3 in Box True (amb True False));
define keep s b = (s, b); let (_, b) = keep pick (amb False True) in b
"""
DICE = "define die k = factor (k / 3) in range (-1) k; define square a = mod (a * a) 3; square (die 2 + die 3) == 1"


def numbers(*shape):
    return np.random.default_rng(shape).uniform(0.2, 1, shape)


@functools.cache
def model(text, forced=None):
    kernel = perplc.compile(text, backend="numpy", forced=forced and {"List": forced})
    tables = {"start": numbers(2), "step": numbers(2, 2), "entry": numbers(2), "next": numbers(2, 2)}
    tables |= {"emit": numbers(2, 2)} if text == SEARCH else {}
    return kernel.bind(**{name: table for name, table in tables.items() if name in kernel.parameters})


def small(name, *question):
    return SMALL[name].model, SMALL[name].inputs, *question


CASES = {
    "hmm": small("hmm", "leave", ("state", "w.start")),
    "to the end": small("hmm", "leave", ("w.end", 0)),
    "two inputs": small("align", "align", ("y.start", "x.start")),
    "ends alone": small("align", "expect", ("a", "y.end")),
    "spans": (lambda: model(PAIRS), {"w": [True, True, False, True, False]}, "paired", ("w.end", "w.start")),
    "tree": (lambda: model(TREE), {"t": ("Fork", ("Fork", "Leaf", "Leaf"), "Leaf")}, "visit", ("t.end", "b")),
    "refunctionalized": (lambda: model(SEARCH, "R"), {"w": [True, False, True]}, "match", ("w.start", "k")),
    "scores": (lambda: model(SEARCH), {"w": perplc.Scores(numbers(2, 2))}, "match", ("w.start", "k")),
    "row table": (lambda: model(CHAIN), {"n": 3, "emit": perplc.Log(numbers(4, 2) - 900)}, "label", ("i", "tag")),
    "ranges": (lambda: model(SPANS), {"score": numbers(5, 5)}, "tree", ("i", "j")),
    "structured": (lambda: model(STRUCTURED), {}, "keep", ("s", "result")),
    "arithmetic": (lambda: model(DICE), {}, "square", ("result",)),
    "no axis": small("hmm", "leave", ()),
}


@pytest.mark.parametrize("name", CASES)
def test_a_posterior_is_the_weighted_sum_of_the_arrays_of_all_derivations(name):
    make, inputs, called, axes = CASES[name]
    kernel = make()
    found, total = kernel.posterior(called, axes, **inputs), kernel(**inputs).log_weight()
    expected = np.zeros(found.shape)
    for each in kernel.top(1000, **inputs):
        for row in each.array(called, axes).tolist():
            if -1 not in row:
                expected[tuple(row)] += np.exp(each.log_weight - total)
    assert found.any() and found == pytest.approx(expected)


STATES = "extern data Tag; extern start : Tag; extern step : Tag -> Tag; extern w : List Bool;"
PASSED_DOWN = STATES + "define go s xs = case xs of [] => s | _ :: r => go (step s) r; go start w"
PASSED_UP = STATES + "define go xs = case xs of [] => start | _ :: r => step (go r); go w"
REMEMBERED = STATES + "define go b xs = case xs of [] => () | a :: r => go (if a then b else amb a True) r; go False w"
BITS = {"w": [bit == "1" for bit in "0010111111111100101101"]}
WINDOWED = {
    "down": (lambda: model(PASSED_DOWN), BITS, "go", ("s", "w.start")),
    "from the end": (lambda: model(PASSED_DOWN), BITS, "go", ("result",)),
    "up": (lambda: model(PASSED_UP), BITS, "go", ("result", "w.end")),
    "remembered": (lambda: model(REMEMBERED), BITS, "go", ("b",)),
}


@pytest.mark.parametrize("name", CASES | WINDOWED)
def test_windows_of_a_trace_give_the_same_array_or_none(name, monkeypatch):
    make, inputs, called, axes = (CASES | WINDOWED)[name]
    derivations, found = make().sample(3, seed=0, **inputs), []
    expected = [each.array(called, axes).tolist() for each in derivations]
    by_windows = windows.array_by_windows
    monkeypatch.setattr(windows, "array_by_windows", lambda *given: found.append(by_windows(*given)) or found[-1])
    monkeypatch.setattr(answers, "ROWS_READ_TOGETHER", 0)
    for window, margin in [(1, 0), (2, 1), (3, 2), (5, 4)]:
        monkeypatch.setattr(windows, "WINDOW", window)
        monkeypatch.setattr(windows, "MARGIN", margin)
        assert [each.array(called, axes).tolist() for each in derivations] == expected
    if name in ("hmm", "row table", "down", "from the end", "up"):
        assert (found[-1] is None) == (name == "from the end")


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_an_hmm_gives_forward_backward_and_viterbi(backend):
    start, step, emit, words = numbers(3), numbers(3, 3), numbers(3, 4), np.random.default_rng(0).integers(4, size=40)
    kernel = SMALL["hmm"].model(backend).bind(State=3, Word=4, start=start, step=step, emit=emit)
    forward, backward, best = [start * emit[:, words[0]]], [np.ones(3)], [start * emit[:, words[0]]]
    for word, later in zip(words[1:], words[:0:-1]):
        forward.append(forward[-1] @ step * emit[:, word])
        best.append((best[-1][:, None] * step).max(axis=0) * emit[:, word])
        backward.insert(0, step @ (emit[:, later] * backward[0]))
    path = [best[-1].argmax()]
    for scores in best[-2::-1]:
        path.insert(0, (scores * step[:, path[0]]).argmax())
    expected = np.multiply(forward, backward) / forward[-1].sum()
    assert kernel.posterior("leave", ("w.start", "state"), w=words)[1:] == pytest.approx(expected)
    assert kernel.best(w=words).array("leave", ("state",))[:, 0].tolist() == path


def test_many_calls_have_the_values_and_spans_of_their_arrays():
    words = np.random.default_rng(0).integers(2, size=300)
    kernel = SMALL["hmm"].model()
    best, expected = kernel.best(w=words), np.zeros((2, 301))
    made = [(call.label, *call.span) for _, call in walk(best.calls)][1:]
    assert made == [(f"leave {'ST'[k]} _", *span) for k, *span in best.array("leave", (0, "w.start", "w.end")).tolist()]
    for call, count in kernel.marginals("leave", w=words).items():
        expected["ST".index(call.args[0]), call.span[0]] = count
    assert kernel.posterior("leave", ("state", "w.start"), w=words) == pytest.approx(expected)


def test_finite_values_are_numbered_in_canonical_order():
    assert model(STRUCTURED).posterior("pick", "result") * 11 == pytest.approx([1, 2, 2, 0, 0, 3, 3])
    assert model(STRUCTURED).posterior("keep", ("b",), True) == pytest.approx([0, 1])


def test_reading_an_array_runs_no_more_python_for_a_longer_input():
    def steps(size):
        inputs = {"x": ["a", "b"] * size, "y": ["b", "b", "a"] * size}
        found, counted = SMALL["align"].model().best(**inputs), []
        found.array("align", ())
        sys.setprofile(lambda *_: counted.append(None))
        try:
            found.array("align", ("x.start", "y.start"))
            found.array("expect", ("a",))
        finally:
            sys.setprofile(None)
        return len(counted)

    assert steps(24) < 1.25 * steps(6)


@pytest.mark.parametrize(
    ("name", "axes", "message"),
    [
        ("leave", ("stat",), r"`stat` is not an axis of `leave`; its axes are `state` \(or 0\), `w.start` and `w.end`"),
        ("leave", ("words",), "since it is recursive or a function; its axes are `state`"),
        ("leave", (2,), "2 is not an axis"),
        ("leave", (True,), "True is not an axis"),
        ("leave", None, "None is not an axis"),
        ("leav", (), "did you mean `leave`"),
        ("step", (), "`step` is a table"),
        (3, (), "expected the name of a global"),
    ],
)
def test_a_wrong_question_is_told_the_right_ones(name, axes, message):
    hmm = SMALL["hmm"]
    with pytest.raises(perplc.QueryError, match=message):
        hmm.model().posterior(name, axes, **hmm.inputs)
    with pytest.raises(perplc.QueryError, match=message):
        hmm.model().best(**hmm.inputs).array(name, axes)


@pytest.mark.parametrize(("result", "value"), [("die 2 + die 3", 2), ("(die 2 + die 3, True)", (2, True))])
def test_a_result_that_holds_an_int_can_be_conditioned_on(result, value):
    kernel = model(DICE[: DICE.index("define square")] + result)
    assert kernel.posterior("die", "k") == pytest.approx([0, 0, 1, 1])
    assert {call.label: count for call, count in kernel.marginals("die", value).items()} == pytest.approx(
        {"die 2 = 0": 0.5, "die 2 = 1": 0.5, "die 3 = 1": 0.5, "die 3 = 2": 0.5}
    )
    assert {each.value for each in kernel.top(12)} == set(dict(kernel().items()))
    assert sorted(each.array("die", "result").tolist() for each in kernel.top(9, value)) == [[[0], [2]], [[1], [1]]]


def test_a_negative_int_is_in_arrays_and_marginals_but_is_no_index():
    assert {row[0] for each in model(DICE).top(12) for row in each.array("die", "result").tolist()} == {-1, 0, 1, 2}
    assert {call.result for call in model(DICE).marginals("die")} == {-1, 0, 1, 2}
    with pytest.raises(perplc.QueryError, match="`result` can be -1"):
        model(DICE).posterior("die", "result")


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_a_batch_answers_as_its_rows_do(backend):
    emit, lengths = numbers(4, 5, 2), [5, 2, 3, 1]
    emit[2, 1], emit[1, 2:] = 0, np.nan
    kernel = model(CHAIN).bind(backend=backend)
    rows = kernel.each({"n": lengths, "emit": emit}, threads=2)
    best, top, drawn = rows.best(), rows.top(3), rows.sample(4, seed=0)
    posteriors = kernel.each({"n": lengths, "emit": emit}, backend="numpy").posterior("label", ("i", "tag"))
    assert best[2] is top[2] is drawn[2] is posteriors[2] is None
    assert drawn == model(CHAIN).each({"n": lengths, "emit": emit}, threads=1).sample(4, seed=0)
    for row in (0, 1, 3):
        inputs = {"n": lengths[row], "emit": emit[row]}
        alone = {each: each for each in model(CHAIN).top(32, **inputs)}
        assert [best[row], *top[row][1:]] == list(alone)[:3]
        assert posteriors[row] == pytest.approx(model(CHAIN).posterior("label", ("i", "tag"), **inputs))
        for each in [best[row], *drawn[row]]:
            path = each.array("label", ("i", "tag"))
            assert each.calls == alone[each].calls and each.log_weight == pytest.approx(alone[each].log_weight)
            assert np.argwhere(each.counts["emit"]).tolist() == path.tolist()
    emit[3, 0, 0] = -1
    with pytest.raises(perplc.DataError, match="at index 3 of the batch, in the table for `emit`"):
        rows.best()


def test_a_batch_of_lists_has_each_rows_own_spans():
    kernel, column = SMALL["align"].model(), [["a"], [], ["b", "a", "b"]]
    rows = kernel.each({"x": column, "y": column[::-1]})
    for x, y, best, found in zip(column, column[::-1], rows.best(), rows.posterior("align", ("x.start", "y.start"))):
        assert str(best) == str(kernel.best(x=x, y=y)) and best.calls[0].spans == {"x": (0, len(x)), "y": (0, len(y))}
        assert found == pytest.approx(kernel.posterior("align", ("x.start", "y.start"), x=x, y=y))


def test_a_pickled_derivation_has_every_part_and_no_table():
    kernel = (
        SMALL["hmm"].model().bind(State=2, Word=50_000, start=numbers(2), step=numbers(2, 2), emit=numbers(2, 50_000))
    )
    found = kernel.sample(3, w=[4, 7, 4], seed=0)[2]
    content = pickle.dumps(found)
    copy = pickle.loads(pickle.dumps(pickle.loads(content)))
    assert len(content) < 10_000 and copy == found and (copy.calls, copy.used) == (found.calls, found.used)
    assert copy.counts["emit"].sum() == 3 and str(copy) == str(found)
    assert copy.array("leave", ("state", "w.start")).tolist() == [
        [call.args[0], call.span[0]] for _, call in walk(found.calls) if call.name == "leave"
    ]


@pytest.fixture
def parser(tmp_path):
    rules = write(tmp_path / "rules.tsv", RULES_TSV)
    return write(tmp_path / "cfg.ppl", CFG), "--param", f"rule={rules}", "--param", "start=S", "--backend", "numpy"


def test_arrays_on_the_command_line(parser, tmp_path):
    asked, spans = ("--array", "gen:w.start,w.end"), [[0, 2], [0, 1], [1, 2]]
    assert command("best", *parser, "--input=w=a a", *asked).out == "# w.start\tw.end\n0\t2\n0\t1\n1\t2\n"
    assert command("best", *parser, "--input=w=a a", *asked, "--json").objects == [{"array": spans}]
    command("sample", *parser, "--input=w=a a", *asked, "-n2", "-o", tmp_path / "draws.tsv")
    assert np.loadtxt(tmp_path / "draws.tsv").tolist() == [[draw, *span] for draw in (0, 1) for span in spans]
    corpus = write(tmp_path / "corpus.txt", "a\nz\na a\n")
    done = command("best", *parser, f"--corpus=w={corpus}", *asked, "-o", tmp_path / "paths.npy")
    assert done.status == 1 and "corpus.txt:2" in done.err
    assert np.load(tmp_path / "paths.npy").tolist() == [[0, 0, 1], *([2, *span] for span in spans)]


def test_posteriors_on_the_command_line(parser, tmp_path):
    asked, expected = ("--posterior", "gen:w.start,w.end"), [[0, 1, 0.5, 1], [0, 0, 1, 0.5], [0, 0, 0, 1], [0] * 4]
    for name, load in (("spans.npy", np.load), ("spans.tsv", np.loadtxt)):
        assert not command("counts", *parser, "--input=w=a a a", *asked, "-o", tmp_path / name).out
        assert load(tmp_path / name) == pytest.approx(np.array(expected))
    corpus = f"--corpus=w={write(tmp_path / 'corpus.txt', 'a' + chr(10) + 'a a a')}"
    command("counts", *parser, corpus, *asked, "-o", tmp_path / "all.npy")
    assert np.load(tmp_path / "all.npy") == pytest.approx(np.array([np.pad([[0, 1]], ((0, 3), (0, 2))), expected]))
    lines = command("counts", *parser, corpus, *asked).out.splitlines()
    assert lines[0] == "# record\tw.start\tw.end\tcount" and np.loadtxt(lines)[0] == pytest.approx([0, 0, 1, 1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--posterior=gen:y"], "its axes are `x` (or 0), `w.start` and `w.end`"),
        (["--posterior=gen:x,"], "expected a global and its axes"),
        (["--posterior=gen:x", "-o", "counts.txt"], "end its name with .npy or .tsv"),
        (["--posterior=gen:x", "--entropy"], "--posterior prints only its array"),
        (["-o", "counts.npy"], "-o is for --posterior"),
    ],
)
def test_mistakes_on_the_command_line(parser, flags, message):
    done = command("counts", *parser, "--input=w=a", *flags)
    assert done.status and message in done.err
