"""What a stream keeps and does for each push, what it refuses, and the command."""

import copy
import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import perplc
import stream_models as models
from api_programs import command, write
from stream_models import kernel

ANIMALS = "S -> 'dogs' V [0.75] | 'cats' V [0.25]\nV -> 'bark' [0.5] | 'chase' S [0.5]\n"
PEEKING = """
extern w : List Bool
define skip words = case words of [] => [] | a :: more => if a then skip more else a :: more
define go words = case skip words of [] => () | _ :: more => factor 0.5 in go more
go w
"""


def held(state):
    """The bytes of all the live columns of a state's model."""
    return state._parser.memory


def most_work(state, elements):
    """The most completions that one push makes."""
    cells = []
    for element in elements:
        state = state.push(element)
        cells.append(state._parser._engine.completions)
    return state, max(cells)


def test_a_long_stream_of_an_hmm_neither_underflows_nor_grows():
    model = models.hmm().bind(backend="native")
    words = np.random.default_rng(0).integers(2, size=3000)
    state = model.stream().extend(words[:10])
    before = held(state)
    state = state.extend(words[10:])
    assert held(state) == before and state.length == 3000
    assert state.log_end() < -2000
    assert state.log_end() == pytest.approx(model(w=words, backend="numpy").log_weight(), rel=1e-12)


def test_an_hmm_that_is_written_as_a_grammar_does_not_grow_either(tmp_path):
    rules = "".join(f"{x} -> 'a' P [0.3] | 'a' Q [0.2] | 'b' Q [0.4] | 'b' [0.1]\n" for x in "PQ")
    state = models.grammar(tmp_path, rules).stream(backend="native").extend("a b a")
    before = held(state)
    state, work = most_work(state, "ba" * 200)
    assert held(state) == before and work <= 2


@pytest.mark.parametrize("text", ['["' + "x" * 2000, "[" + '{"a":[1,20]},' * 150], ids=["string", "array"])
def test_json_takes_constant_work_and_keeps_only_what_is_open(tmp_path, text):
    state, work = most_work(models.grammar(tmp_path, models.json_grammar()).stream(backend="native"), text)
    assert state.allowed().any() and work < 12 and held(state) < 10_000


def test_a_beam_shares_its_history_and_gives_it_all_back():
    model = models.cfg(3).bind(backend="native")
    empty = model.stream()
    start = held(empty)
    trunk = empty.extend("a b " * 50)
    whole, weight = held(empty), trunk.log_end()
    beam = [trunk.push("ab"[k % 2]) for k in range(100)]
    assert held(empty) < 4 * whole and trunk.log_end() == weight
    del trunk
    assert beam[0].log_end() == pytest.approx(model(w="a b " * 50 + "a", backend="numpy").log_weight())
    del beam
    assert held(empty) == start


def test_deep_nesting_is_freed_without_recursion(tmp_path):
    empty = models.grammar(tmp_path, "S -> '(' S ')' | 'x'").stream(backend="native")
    start = held(empty)
    assert empty.extend(["("] * 30_000).push("x").extend([")"] * 30_000).log_end() == 0
    assert empty.extend(["("] * 30_000).allowed().sum() == 2
    assert held(empty) == start


def test_the_limit_on_memory_is_an_error_and_the_stream_survives(tmp_path):
    model = models.grammar(tmp_path, "S -> '(' S ')' | 'x'")
    try:
        perplc.set_limits(memory=2_000_000)
        empty = model.stream(backend="native")
        with pytest.raises(perplc.LimitError, match="limit on memory"):
            empty.extend(["("] * 30_000)
    finally:
        perplc.set_limits(memory=None)
    assert empty.extend(["("] * 30_000).length == 30_000


def test_threads_share_states_and_rows():
    model = models.cfg(6).bind(backend="native")
    rows = list(np.random.default_rng(0).integers(2, size=(60, 12)))
    alone = [model.prefixes(w=row) for row in rows]
    assert_allclose(model.each({"w": rows}, threads=3).prefixes(), alone, rtol=0)
    empty = model.stream()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda row: empty.extend(row).log_weight, rows)) == [logs[-1] for logs in alone]
        assert_allclose(model.each({"w": rows}, executor=pool).prefixes(), alone, rtol=0)
    assert model.each({"w": []}).prefixes() == []


def test_a_saved_kernel_streams(tmp_path):
    model = models.hmm()
    wanted = model.prefixes(w="a b")
    model.save(tmp_path / "hmm.kernel")
    assert_allclose(perplc.load_kernel(tmp_path / "hmm.kernel", "numpy").prefixes(w="a b"), wanted)
    assert_allclose(model.bind(w="a b").prefixes(), wanted)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("extern w : List Bool; observe w == [] || w == [True] in ()", "can mention it twice"),
        ("extern w : List Bool; observe len w < 3 in ()", "line 1 mentions it with `len` or `at`"),
        ("extern w : Nat; even w", "`w` has type Nat"),
        ("extern v : List Bool; null v", "no input `w`"),
        (PEEKING, "puts back what it has read, so it cannot have a stream of `w`"),
        (models.COUNTER.replace("observe depth < deepest in", ""), "a prefix has lists of every length"),
    ],
    ids=["twice", "len", "Nat", "no such input", "looking ahead", "unbounded counter"],
)
def test_a_program_that_cannot_be_streamed_is_told_why(source, message):
    with pytest.raises(perplc.PerplError, match=message):
        kernel(source).stream("w")


def test_a_mention_in_each_branch_is_one_mention():
    model = kernel("extern w : List Bool; amb (observe w == [True] in ()) (observe w == [True, False] in ())")
    assert_allclose(np.exp(model.prefixes(w=[True, False, False])), [2, 2, 1, 0])


def test_bad_calls_are_told_what_is_wrong():
    model, pairs = models.hmm(), kernel("examples/models/pair_hmm.ppl")
    state = model.stream()
    assert copy.deepcopy([state])[0] is state
    for call, message in [
        (lambda: state.push("c"), "in the input `w`: `c` is not a value of Word"),
        (lambda: state.push(["a"]), "is not a value of Word"),
        (lambda: state.push(2), "is not a value of Word"),
        (lambda: pickle.dumps(state), "cannot be pickled"),
        (lambda: model.prefixes(), "`w` is not given"),
        (lambda: model.prefixes(w="a", v="a"), "no input `v`"),
        (lambda: model.prefixes(w=perplc.Scores([[1, 1]])), "cannot be Scores"),
        (lambda: model.stream("w", w="a"), "is streamed, so it cannot be given"),
        (lambda: model.stream(backend="gpu"), "the backend must be"),
        (lambda: model.each({"w": ["a", ["c"]]}).prefixes(), "at index 1 of the batch, in the input `w`"),
        (lambda: pairs.prefixes(x="a", y="a"), r'as in prefixes\("y", ...\)'),
        (lambda: pairs.stream("y", x="a"), "not given"),
        (lambda: kernel(models.COUNTER).stream(), "`deepest` : Int is not given"),
    ]:
        with pytest.raises(perplc.PerplError, match=message):
            call()


def test_a_negative_weight_that_some_list_meets_is_an_error():
    model = kernel(models.COUNTER.replace("1 / (depth + 2)", "(1 - depth) / 4"))
    assert math.isfinite(model.stream(deepest=2).log_weight)
    with pytest.raises(perplc.PerplError, match="meets a negative weight"):
        kernel(models.COUNTER.replace("1 / (depth + 2)", "(3 - 2 * depth) / 8")).stream(deepest=3)


def test_the_command_prints_surprisals(tmp_path):
    arguments = ["prefixes", write(tmp_path / "animals.pcfg", ANIMALS), "--backend", "numpy"]
    assert command(*arguments, "--input", "w=cats bark").out.split("\n")[:5] == [
        "position  element  log weight      surprisal",
        "0         <s>      0",
        "1         cats     -1.38629436112  2",
        "2         bark     -2.07944154168  1",
        "3         </s>     -2.07944154168  0",
    ]
    arguments += ["--corpus", f"w={write(tmp_path / 'lines.txt', 'cats chase' + chr(10) + 'mice' + chr(10) + 'bark')}"]
    done = command(*arguments, "--json")
    first, second, third = map(json.loads, done.out.splitlines())
    assert done.status == 1 and "lines.txt:2" in second["error"]
    assert first["surprisals"] == pytest.approx([2, 1]) and first["end_surprisal"] == "inf"
    assert third["log_prefixes"] == [0, "-inf"] and third["end_surprisal"] is None
    rows = [line.split("\t") for line in command(*arguments, "--tsv", "--unknown", "dogs").out.splitlines()]
    assert rows[0] == ["input", "position", "element", "log_weight", "surprisal"]
    assert rows[4][:3] == ["2", "1", "dogs"] and float(rows[4][4]) == pytest.approx(-math.log2(0.75))


def test_the_command_warns_of_an_infinite_total_and_refuses_once(tmp_path):
    corpus = ["--corpus", f"w={write(tmp_path / 'lines.txt', 'True True' + chr(10) + 'True')}", "--backend", "numpy"]
    done = command("prefixes", write(tmp_path / "all.cfg", "S -> S S | 'True'"), *corpus)
    assert done.status == 0 and done.err.count("infinite") == 1
    done = command("prefixes", write(tmp_path / "twice.ppl", "extern w : List Bool; w == w"), *corpus)
    assert done.status == 1 and done.err.count("twice,") == 1
