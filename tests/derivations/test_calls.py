"""Derivations come back as the calls that the source program makes, whichever order eliminates its recursive types."""

import pickle
from collections import Counter, defaultdict

import numpy as np
import pytest

import perplc
from lowering import LIST, Given, Runs, affine
from perplc.derivations.calls import Call, bracketed, indented, walk
from random_programs import EXTERNS, random_program
from small_models import SMALL

GRAMMAR = LIST + "data Symbol = S | T | U; data Rhs = Empty | Word Letter | Pair Symbol Symbol;\n"
GRAMMAR += "extern rule : Symbol -> Rhs; extern w : List Letter;\n"
RULES = {("S", ("Pair", "T", "U")): 2.0, ("T", ("Word", "A")): 3.0, ("U", ("Pair", "T", "T")): 5.0}
GEN = "define gen x rest = case rule x of Empty -> rest | Word a -> Cons a rest | Pair y z -> gen y (gen z rest);\n"
EXPECT = "define expect a xs = case xs of Nil -> fail | Cons b more -> if a == b then more else fail;\n"
DONE = "define done xs = case xs of Nil -> () | Cons _ _ -> fail;\n"
PARSERS = {
    "generator": GEN + "if gen S Nil == w then () else fail",
    "generator on the right": GEN + "if w == gen S Nil then () else fail",
    "input taken apart first": GEN + DONE + "define same xs ys = case xs of Nil -> done ys | Cons x xs ->"
    " (case ys of Nil -> fail | Cons y ys -> if x == y then same xs ys else fail); same w (gen S Nil)",
    "recognizer": EXPECT
    + DONE
    + "define gen x ws = case rule x of Empty -> ws | Word a -> expect a ws | Pair y z -> gen z (gen y ws);"
    "done (gen S w)",
}
PDA = (
    EXPECT + DONE + "define run stack ws = case stack of Nil -> done ws | Cons x below -> (case rule x of"
    " Empty -> run below ws | Word a -> run below (expect a ws) | Pair y z -> run (Cons y (Cons z below)) ws);"
    "run (Cons S Nil) w"
)
STATES = (
    LIST + "data State = P | Q; extern step : State -> State; extern emit : State -> Letter; extern w : List Letter;\n"
)
HMM_TABLES = {
    "step": {("P", "P"): 2.0, ("P", "Q"): 3.0, ("Q", "P"): 5.0},
    "emit": {("P", "A"): 1.0, ("Q", "A"): 0.5, ("Q", "B"): 7.0},
}
READER = (
    "define from s ws = case ws of Nil -> () | Cons a more -> if emit s == a then from (step s) more else fail;from P w"
)
WRITER = "define from s = amb Nil (Cons (emit s) (from (step s))); if from P == w then () else fail"
SHORT = (
    "define coin = amb A (factor 2 in B); define cell xs = Cons coin xs; define short = amb Nil (Cons coin (cell Nil));"
)
MOVED_CODE = {
    "calls inside constructors": "define coin = amb A (factor 2 in B); define one = Cons coin Nil;"
    "define two = let xs = Cons coin one in let x = coin in (x, xs);"
    "define last x xs = case xs of Nil -> x | Cons y ys -> last (amb y coin) ys; let (x, xs) = two in last x xs",
    "dropped list": SHORT + "let xs = short in coin",
    "closures": r"define coin = amb True False; define make b = let c = coin in \u. amb coin (b == c);"
    r"define use f = f (); define skip f = coin; let f = make coin in let g = make True in (skip g, use f)",
    "additive tuple": "define coin = amb A B; define menu = <coin, (coin, coin)>;"
    "define first m = let <x, _> = m in x; (amb (first menu) A, let <_, p> = menu in p)",
    "outlined choices": "define coin = amb True (factor 2 in False); define id x = x;"
    "let a = coin in let b = id a in let c = id b in let d = id c in let e = id d in"
    " if e then amb coin (id a) else id (if coin then id b else coin)",
}


def compiled(text, forced=None, **tables):
    return perplc.compile(text, backend="numpy", forced=forced).bind(**tables)


def spans_of(calls, name):
    return [(call.args[0], call.span) for _, call in walk(calls) if call.name == name]


def shape(call):
    def code(value):
        return (
            tuple(map(code, value))
            if isinstance(value, tuple)
            else {"A": 0, "B": 1, False: 0, True: 1}.get(value, value)
        )

    return call.name, tuple(map(code, call.args)), code(call.result), tuple(map(shape, call.children))


def source_shape(call):
    def code(node):
        return node and (tuple(map(code, node.fields)) or node.case)

    name, args, result, children = call
    return name, tuple(map(code, args)), code(result), tuple(map(source_shape, children))


@pytest.mark.parametrize("name", MOVED_CODE)
def test_calls_are_those_of_the_source(name):
    text = LIST + MOVED_CODE[name]
    expected = Counter((weight, tuple(map(source_shape, calls))) for _, weight, calls in Runs(affine(text), None).all)
    for forced in [None, {"List": "R"}][: 1 + ("Cons" in MOVED_CODE[name])]:
        found = compiled(text, forced).top(1000)
        assert Counter((round(each.weight), tuple(map(shape, each.calls))) for each in found) == expected


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_make_the_calls_of_their_source(seed):
    def unordered(call):
        return *call[:3], sorted(map(unordered, call[3]), key=repr)

    def summary(weight, calls):
        return repr((round(weight), sorted(map(unordered, calls), key=repr)))

    text = random_program(seed)
    try:
        model = compiled(text)
    except perplc.CompileError:
        return
    runs = Runs(affine(text), Given(perplc.api.kernel.model_of(model).interface, **EXTERNS)).all
    found = model.top(len(runs) + 1, **EXTERNS) if runs else []
    expected = Counter(summary(weight, map(source_shape, calls)) for _, weight, calls in runs)
    assert Counter(summary(each.weight, map(shape, each.calls)) for each in found) == expected


@pytest.mark.parametrize("name", PARSERS)
def test_parse_tree(name):
    (only,) = compiled(GRAMMAR + PARSERS[name], rule=RULES).top(2, w=["A"] * 3)
    assert only.weight == pytest.approx(270)
    assert spans_of(only.calls, "gen") == [("S", (0, 3)), ("T", (0, 1)), ("U", (1, 3)), ("T", (1, 2)), ("T", (2, 3))]
    assert only.array("gen", (0, "w.start", "w.end")).tolist() == [
        [0, 0, 3],
        [1, 0, 1],
        [2, 1, 3],
        [1, 1, 2],
        [1, 2, 3],
    ]


@pytest.mark.parametrize("name", ["generator", "recognizer"])
def test_empty_children_keep_their_order(name):
    rules = {("S", ("Pair", "T", "U")): 1.0, ("T", "Empty"): 1.0, ("U", "Empty"): 1.0}
    calls = compiled(GRAMMAR + PARSERS[name], rule=rules).best(w=[]).calls
    assert spans_of(calls, "gen") == [("S", (0, 0)), ("T", (0, 0)), ("U", (0, 0))]


def test_printing():
    calls = compiled(GRAMMAR + PARSERS["generator"], rule=RULES).best(w=["A"] * 3).calls
    assert bracketed(calls) == "(gen S _ [0:3] (gen T _ [0:1]) (gen U _ [1:3] (gen T _ [1:2]) (gen T _ [2:3])))"
    assert indented(calls, "xyz").split("\n") == [
        "gen S _  [0:3]",
        "  gen T _  [0:1]  x",
        "  gen U _  [1:3]",
        "    gen T _  [1:2]  y",
        "    gen T _  [2:3]  z",
    ]


def test_spans_of_two_inputs_are_printed_with_their_names():
    text = LIST + EXPECT + DONE + "extern x : List Letter; extern y : List Letter; (done (expect A x), done y)"
    assert compiled(text).best(x=["A"], y=[]).bracketed() == "( (expect A _ x[0:1]) (done _ x[1:1]) (done _ y[0:0]))"


def test_nltk_reads_any_bracketed_text():
    tree = pytest.importorskip("nltk").Tree
    text = "extern data Word; extern w : List Word; define eat p xs = case xs of a :: r => (p, r) | [] => fail;"
    text += "define all xs = amb (observe null xs in ()) (let (_, r) = eat (True, ()) xs in all r);"
    words = ["(", ":-)", "back\\"]
    best = compiled(text + "all w", Word=words).best(w=words)
    assert len(list(tree.fromstring(best.bracketed()).subtrees())) == len(list(walk(best.calls))) == 7
    assert len(tree.fromstring(compiled("define f = True; (f, f)").best().bracketed())) == 2
    assert len(tree.fromstring(compiled("True").best().bracketed())) == 0


def test_an_automaton_is_a_chain_of_calls():
    calls = compiled(GRAMMAR + PDA, rule=RULES).best(w=["A"] * 3).calls
    runs = [(depth, call.span) for depth, call in walk(calls) if call.name == "run"]
    assert runs == list(enumerate([(0, 3), (0, 3), (1, 3), (1, 3), (2, 3), (3, 3)]))
    assert sorted(spans_of(calls, "expect")) == [("A", (0, 1)), ("A", (1, 2)), ("A", (2, 3))]


@pytest.mark.parametrize("program", [READER, WRITER], ids=["reader", "writer"])
@pytest.mark.parametrize("forced", [None, {"List/inst0": "D"}, {"List/inst0": "R"}], ids=str)
def test_positions_survive_every_order(program, forced):
    model = compiled(STATES + program, forced, **HMM_TABLES)
    best = model.best(w=["A", "B"])
    assert best.weight == pytest.approx(105)
    assert spans_of(best.calls, "from") == [("P", (0, 2)), ("Q", (1, 2)), ("P", (2, 2))]
    assert best.array("from", ("w.start", "s")).tolist() == [[0, 0], [1, 1], [2, 0]]
    assert model.posterior("from", ("w.start", "s"), w=["A", "B"]) == pytest.approx(np.eye(2)[[0, 1, 0]])


def test_spans_of_a_tree_are_ranges_of_nodes():
    text = "data Tree = Leaf | Fork Tree Tree; extern t : Tree;"
    text += "define visit b s = case s of Leaf -> () | Fork l r -> let () = visit True r in visit False l; visit True t"
    calls = compiled(text).best(t=("Fork", ("Fork", "Leaf", "Leaf"), "Leaf")).calls
    assert [span for _, span in spans_of(calls, "visit")] == [(0, 5), (1, 4), (2, 3), (3, 4), (4, 5)]


def test_a_call_has_a_span_of_each_input():
    small = SMALL["align"]
    best = small.model().best(**small.inputs)
    spans = [call.spans for _, call in walk(best.calls) if call.name == "align"]
    assert spans[0] == {"x": (0, 3), "y": (0, 2)} and spans[-1] == {"x": (3, 3), "y": (2, 2)}
    assert best.array("align", ("x.start", "y.start")).tolist() == [[each["x"][0], each["y"][0]] for each in spans]
    assert pickle.loads(pickle.dumps(best.calls[0])).spans == spans[0]


@pytest.mark.parametrize(
    ("text", "name", "tables", "inputs"),
    [
        *(
            (GRAMMAR + parser, "gen", {"rule": {**RULES, ("T", ("Pair", "T", "T")): 0.5}}, {"w": ["A"] * 4})
            for parser in PARSERS.values()
        ),
        (GRAMMAR + PDA, "run", {"rule": RULES}, {"w": ["A"] * 3}),
        (STATES + WRITER, "from", HMM_TABLES, {"w": ["A", "A", "B"]}),
        (LIST + MOVED_CODE["closures"], "make", {}, {}),
    ],
    ids=[*PARSERS, "automaton", "writer", "no input"],
)
def test_marginals_count_the_calls_of_derivations(text, name, tables, inputs):
    model, expected = compiled(text, **tables), defaultdict(float)
    found = model.top(1000, **inputs)
    for each in found:
        for _, call in walk(each.calls):
            if call.name == name:
                expected[Call(name, call.args, call.result, call.span)] += each.weight / sum(d.weight for d in found)
    assert model.marginals(name, **inputs) == pytest.approx(dict(expected))


def test_a_value_that_is_only_passed_along_reaches_every_call():
    text = "extern w : List Bool; define go b p xs = case xs of [] => p | x :: r => go b (x == p) r;"
    flags = np.random.default_rng(0).integers(2, size=300)
    array = compiled(text + "go (amb False (factor 2 in True)) True w").best(w=flags).array("go", ("b", "p", "result"))
    parities = (1 + np.append(0, np.cumsum(1 - flags))) % 2
    assert array.tolist() == [[1, parity, parities[-1]] for parity in parities]


def test_a_grammar_written_as_code_is_read_from_its_table_of_rules():
    text = "data Word = W0 | W1 | W2; extern w : List Word;" + "".join(
        f"define g{k} r = amb (W{k % 3} :: r) (factor 0.5 in g{(k + 1) % 9} (g{(k + 2) % 9} r));" for k in range(9)
    )
    best = compiled(text + "observe g0 [] == w in ()").best(w=["W2", "W0", "W2"])
    assert best.bracketed() == "(g0 _ [0:3] (g1 _ [0:2] (g2 _ [0:1] W2) (g3 _ [1:2] W0)) (g2 _ [2:3] W2))"


def test_a_deep_tree_is_compared_printed_pickled_and_freed():
    def chain(last, depth=10_000):
        call = Call(last)
        for _ in range(depth):
            call = Call("f", children=(call,))
        return call

    call = chain("g")
    assert pickle.loads(pickle.dumps(call)) == call != chain("h")
    assert len(indented([call])) < 100 * 10_000
    assert bracketed([call]).endswith("(g" + ")" * 10_001)
    assert chain("g", 100_000) != call
