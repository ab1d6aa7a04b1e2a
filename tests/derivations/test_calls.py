"""Derivations of the FGG come back as the calls that the source program makes, under every order."""

import itertools
import pickle
from collections import Counter, defaultdict

import pytest

from lowering import LIST, Given, Runs, affine, grammar_of, linear, mufree_programs
from perplc import lower
from perplc.queries.calls.call import Call, bracketed, indented, walk
from perplc.queries.calls.probes import add_probes, order_with_spans
from perplc.queries.calls.replay import Replayer
from perplc.rewrites.rule_uses import RuleUse
from perplc_ir import fgg
from perplc_ir.domains import domain_values
from perplc_runtime.support.errors import QueryError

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


def derivations(solved):
    """Every derivation of a grammar that has finitely many, as (weight, tree)."""
    by_head = defaultdict(list)
    for instance in solved.instances:
        by_head[instance.head].append(instance)

    def nested(head):
        for instance in by_head[head]:
            for children in itertools.product(*[list(nested(callee)) for callee in solved.callees(instance)]):
                yield instance, children

    for value in solved.entries[solved.grammar.start]:
        for root in nested((solved.grammar.start, value)):
            weight, tree, waiting = 1.0, [], [root]
            for instance, children in waiting:
                weight *= instance.weight
                numbers = itertools.count(len(waiting))
                waiting += children
                labels = [label for label, _ in solved.grammar.rules[instance.rule].edges]
                edges = [
                    next(numbers) if isinstance(label, fgg.Call) else entry if isinstance(label, fgg.Factor) else None
                    for label, entry in zip(labels, instance.edges)
                ]
                tree.append(RuleUse(instance.rule, edges))
            yield weight, tree


def replayed(mufree, **externs):
    replayer = Replayer(mufree)
    given = Given(replayer.grammar.interface, **externs)
    return [
        (weight, replayer.replay(tree, given.types, given.rows).calls)
        for weight, tree in derivations(given.solve(replayer.grammar))
    ]


def spans_of(calls, name):
    return [(call.args[0], call.span) for _, call in walk(calls) if call.name == name]


@pytest.mark.parametrize("name", MOVED_CODE)
def test_calls_are_those_of_the_source(name):
    text = LIST + MOVED_CODE[name]

    def shape(call):
        return call.name, tuple(map(code, call.args)), code(call.result), tuple(map(shape, call.children))

    def code(value):
        return tuple(map(code, value)) if isinstance(value, tuple) else {"A": 0, "B": 1}.get(value, value)

    def source_shape(call):
        name, args, result, children = call
        return name, tuple(map(source_code, args)), source_code(result), tuple(map(source_shape, children))

    def source_code(node):
        return node and (tuple(map(source_code, node.fields)) or node.case)

    expected = Counter((weight, tuple(map(source_shape, calls))) for _, weight, calls in Runs(affine(text), None).all)
    for mufree in mufree_programs(text):
        assert Counter((weight, tuple(map(shape, calls))) for weight, calls in replayed(mufree)) == expected


@pytest.mark.parametrize("name", PARSERS)
def test_parse_tree(name):
    for mufree in mufree_programs(GRAMMAR + PARSERS[name]):
        ((weight, calls),) = replayed(mufree, rule=RULES, w=["A"] * 3)
        assert weight == 270
        assert spans_of(calls, "gen") == [("S", (0, 3)), ("T", (0, 1)), ("U", (1, 3)), ("T", (1, 2)), ("T", (2, 3))]


@pytest.mark.parametrize("name", ["generator", "recognizer"])
def test_empty_children_keep_their_order(name):
    rules = {("S", ("Pair", "T", "U")): 1.0, ("T", "Empty"): 1.0, ("U", "Empty"): 1.0}
    ((_, calls),) = replayed(next(mufree_programs(GRAMMAR + PARSERS[name])), rule=rules, w=[])
    assert spans_of(calls, "gen") == [("S", (0, 0)), ("T", (0, 0)), ("U", (0, 0))]


def test_printing():
    ((_, calls),) = replayed(next(mufree_programs(GRAMMAR + PARSERS["generator"])), rule=RULES, w=["A"] * 3)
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
    ((_, calls),) = replayed(next(mufree_programs(text)), x=["A"], y=[])
    assert bracketed(calls) == "(expect A _ x[0:1]) (done _ x[1:1]) (done _ y[0:0])"


def test_an_automaton_is_a_chain_of_calls():
    ((_, calls),) = replayed(next(mufree_programs(GRAMMAR + PDA)), rule=RULES, w=["A"] * 3)
    runs = [(depth, call.span) for depth, call in walk(calls) if call.name == "run"]
    assert runs == list(enumerate([(0, 3), (0, 3), (1, 3), (1, 3), (2, 3), (3, 3)]))
    assert sorted(spans_of(calls, "expect")) == [("A", (0, 1)), ("A", (1, 2)), ("A", (2, 3))]


@pytest.mark.parametrize("program", [READER, WRITER])
def test_state_path(program):
    ((weight, calls),) = replayed(next(mufree_programs(STATES + program)), **HMM_TABLES, w=["A", "B"])
    assert weight == 105
    assert spans_of(calls, "from") == [("P", (0, 2)), ("Q", (1, 2)), ("P", (2, 2))]


def test_spans_of_a_tree_are_ranges_of_nodes():
    text = "data Tree = Leaf | Fork Tree Tree; extern t : Tree;"
    text += "define visit b s = case s of Leaf -> () | Fork l r -> let () = visit True r in visit False l; visit True t"
    ((_, calls),) = replayed(next(mufree_programs(text)), t=("Fork", ("Fork", "Leaf", "Leaf"), "Leaf"))
    assert [span for _, span in spans_of(calls, "visit")] == [(0, 5), (1, 4), (2, 3), (3, 4), (4, 5)]


@pytest.mark.parametrize(
    ("text", "name", "externs"),
    [
        *(
            (GRAMMAR + parser, "gen", {"rule": {**RULES, ("T", ("Pair", "T", "T")): 0.5}, "w": ["A"] * 4})
            for parser in PARSERS.values()
        ),
        (GRAMMAR + PDA, "run", {"rule": RULES, "w": ["A"] * 3}),
        (STATES + READER, "from", {**HMM_TABLES, "w": ["A", "A", "B"]}),
        (STATES + WRITER, "from", {**HMM_TABLES, "w": ["A", "A", "B"]}),
        (LIST + MOVED_CODE["closures"], "make", {}),
    ],
    ids=[*PARSERS, "automaton", "reader", "writer", "no input"],
)
def test_probes_count_the_calls_of_derivations(text, name, externs):
    program = linear(text)
    found = replayed(next(mufree_programs(text)), **externs)
    total, expected = sum(weight for weight, _ in found), defaultdict(float)
    for weight, calls in found:
        for _, call in walk(calls):
            if call.name == name:
                expected[Call(name, call.args, call.result, call.span)] += weight / total

    mufree = lower.eliminate(program, order_with_spans(program, name) or next(lower.orders(program)))
    probed = add_probes(mufree, grammar_of(mufree), name)
    fgg.verify(probed.grammar)
    interface = probed.grammar.interface
    given = Given(interface, **externs)
    sizes = {input: len(rows) for input, rows in given.rows.items()}
    for each in interface.parameters:
        entries = itertools.product(*[domain_values(domain, interface.datatypes, sizes) for domain in each.domains])
        given.tables.setdefault(each.name, dict.fromkeys(entries, 1.0))
    counts = [
        (label.parameter, entry, weight / total)
        for weight, tree in derivations(given.solve(probed.grammar))
        for use in tree
        for (label, _), entry in zip(probed.grammar.rules[use.rule].edges, use.edges)
        if getattr(label, "parameter", None) in probed.probes
    ]
    assert probed.marginals(counts, given.types, given.rows) == pytest.approx(dict(expected))


def test_probing_what_is_not_a_global():
    mufree = next(mufree_programs(GRAMMAR + PARSERS["generator"]))
    with pytest.raises(QueryError, match="did you mean `gen`"):
        add_probes(mufree, grammar_of(mufree), "genn")
    with pytest.raises(QueryError, match="`rule` is a table"):
        add_probes(mufree, grammar_of(mufree), "rule")


def test_a_deep_derivation_is_replayed_without_recursion():
    depth = 5000
    replayer = Replayer(next(mufree_programs("define wait = amb () (factor 0.5 in wait); wait")))
    rules = replayer.grammar.rules
    start, stop, again = sorted(range(3), key=lambda k: (rules[k].lhs != replayer.grammar.start, len(rules[k].edges)))
    tree = [RuleUse(start, [1]), *(RuleUse(again, [k + 2]) for k in range(depth)), RuleUse(stop, [])]
    calls = replayer.replay(tree, Given(replayer.grammar.interface).types, {}).calls
    assert [level for level, _ in walk(calls)] == list(range(depth + 1))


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
