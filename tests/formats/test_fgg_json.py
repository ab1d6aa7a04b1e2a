import json
import math
import random
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import CFG, RULES_TSV, command, write
from fgg_oracle import axis_size, document, evaluate
from perplc.formats.fgg_json import node_domains

WALK = """
data Colour = Red | Green | Blue;
data Outcome = Lost | Seen Colour Bool;
define next c = case c of Red -> Green | Green -> Blue | Blue -> Red;
define walk c = amb (factor 0.5 in c) (factor 0.25 in walk (next c));
let c = walk Red in let f = \\x. x == c in amb (factor 0.1 in Lost) (Seen c (f Blue))
"""


def saved(content):
    return write(Path("model.json"), json.dumps(content))


def all_weights(path, *flags):
    done = command("-z", path, *flags)
    assert done.status == 0, done.err
    return json.loads(done.out)


def test_the_published_grammars(shared):
    for name, expected in json.loads((shared / "data/fgg/expected.json").read_text()).items():
        assert all_weights(shared / "data/fgg" / name) == pytest.approx([*map(float, expected)], rel=1e-9), name


def test_the_core_programs_survive_a_round_trip(shared):
    for path in sorted((shared / "conformance/core").glob("*.ppl")):
        if "-- expect:" in path.read_text():
            assert command(path, "-o", "out.json").status == 0
            assert all_weights("out.json") == pytest.approx(all_weights(path), rel=1e-7, abs=0), path.name


@pytest.mark.parametrize("flags", [[], ["-s"], ["-O0"]])
def test_what_is_written_means_the_same_to_another_reader(flags):
    source = write(Path("walk.ppl"), WALK)
    content = json.loads(command(source, *flags).out)
    assert evaluate(content).tolist() == pytest.approx(all_weights(source))
    assert all_weights(saved(content)) == pytest.approx(all_weights(source))
    assert {domain["class"] for domain in content["interpretation"]["domains"].values()} == {
        "range" if "-s" in flags else "finite"
    }
    assert content["grammar"]["nonterminals"]["walk"] == {"type": ["Colour", "Colour"]}


def test_values_come_back_with_their_structure():
    command(write(Path("walk.ppl"), WALK), "-o", "walk.json")
    assert dict(perplc.load_kernel("walk.json")()) == pytest.approx(dict(perplc.load_kernel("walk.ppl")()))


def test_a_recursive_result_is_written_as_the_values_that_occur():
    source = write(Path("n.ppl"), "(amb 0 (factor 2 in 2), amb True True)")
    content = json.loads(command(source).out)
    [label] = content["grammar"]["nonterminals"][content["grammar"]["start"]]["type"]
    assert content["interpretation"]["domains"][label]["values"] == ["(Zero, True)", "(Succ (Succ (Zero)), True)"]
    assert evaluate(content).tolist() == [2, 4]


def test_large_equalities_and_extreme_weights_are_written_in_little_space():
    cases = " | ".join(f"C{k}" for k in range(70))
    source = f"data T = {cases}; define any = amb C0 C1 C69; factor 1e-400 in factor 1e-400 in any == any"
    command(write(Path("eq.ppl"), source), "-o", "eq.json")
    assert Path("eq.json").stat().st_size < 10_000
    assert perplc.load_kernel("eq.json")().log_weight(False) == pytest.approx(math.log(6) - 800 * math.log(10))


def test_an_extern_is_a_nonterminal_with_no_rules_until_it_is_given():
    source = write(Path("e.ppl"), "extern f : Bool -> Bool; extern unused : Bool; f True")
    content = json.loads(command(source).out)
    assert content["grammar"]["nonterminals"]["f"] == {"type": ["Bool", "Bool"]}
    assert "f" not in [rule["lhs"] for rule in content["grammar"]["rules"]]
    assert all_weights(saved(content), "--param", "f=[[1, 2], [3, 4]]") == [3, 4]
    assert evaluate(json.loads(command(source, "--param", "f=[[1, 2], [3, 4]]").out)).tolist() == [3, 4]


def test_inputs_and_open_types_are_written_out_when_they_are_given():
    source, rules = write(Path("cfg.ppl"), CFG), write(Path("rule.tsv"), RULES_TSV)
    assert "--type Symbol=FILE|SIZE" in command(source).err
    done = command(source, "--param", f"rule={rules}", "--param", "start=S", "--input", "w=a café a")
    assert all_weights(saved(json.loads(done.out))) == pytest.approx([2 * 0.1**2 * 0.6**2 * 0.3])


def random_axis(rng, count, depth):
    kind = rng.random()
    if depth == 0 or kind < 0.4:
        return rng.randrange(count)
    if kind < 0.7:
        return [random_axis(rng, count, depth - 1) for _ in range(rng.choice([0, 1, 2, 2]))]
    return {"before": rng.randrange(3), "term": random_axis(rng, count, depth - 1), "after": rng.randrange(3)}


@pytest.mark.parametrize("seed", range(60))
def test_random_patterns_mean_what_they_expand_to(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(node_domains, "LARGEST_PLAIN", rng.choice([1, 1, 256]))
    domains, terminals, rules = {}, {}, []
    for name in ("f", "g", "h"):
        sizes = [rng.choice([1, 2, 2, 3]), rng.choice([2, 3])]
        axes = [[0, 1] if rng.random() < 0.5 else 0, random_axis(rng, 2, 2), rng.choice([1, [1, 0]])]
        split = rng.randrange(3)
        physical = np.random.default_rng(seed).integers(1, 9, sizes[split:]).tolist()
        weights = {"physical": physical, "expand": sizes[:split], "vaxes": axes, "default": rng.choice([0, 0, 0.5])}
        labels = [f"D{axis_size(axis, sizes)}" for axis in axes]
        domains |= {label: int(label[1:]) for label in labels}
        terminals[name] = labels, weights
        rules.append(("S", labels, [], (name, 0, 1, 2), *((f"probe{label}", k) for k, label in enumerate(labels))))
    for label, size in domains.items():
        terminals[f"probe{label}"] = [label], {"physical": [rng.random() for _ in range(size)], "vaxes": [0]}
    content = document(domains, terminals, {"S": []}, rules)
    assert all_weights(saved(content)) == pytest.approx([float(evaluate(content))])


def test_huge_patterns_are_not_expanded():
    n = 100_000
    terminals = {
        "same": (["N", "N"], {"physical": 2, "expand": [n], "vaxes": [0, 0]}),
        "pair": (["N", "N", "P"], {"physical": 1, "expand": [n, n], "vaxes": [0, 1, [0, 1]]}),
        "just": (["P", "M"], {"physical": 1, "expand": [n * n], "vaxes": [0, {"before": 1, "term": 0, "after": 0}]}),
        "nothing": (["M"], {"physical": 7, "vaxes": [{"before": 0, "term": [], "after": n * n}]}),
    }
    rules = [
        ("X", "NNPM", [3], ("same", 0, 1), ("pair", 0, 1, 2), ("just", 2, 3)),
        ("X", "M", [0], ("nothing", 0)),
        ("S", "M", [], ("X", 0), ("X", 0)),
    ]
    content = document({"N": n, "P": n * n, "M": n * n + 1}, terminals, {"S": [], "X": ["M"]}, rules)
    assert all_weights(saved(content)) == [4 * n + 49]


def pair(weights=((1, 2), (3, 4))):
    return document({"D": ["a", "b c"]}, {"f": ("DD", weights)}, {"S": "DD"}, [("S", "DD", [0, 1], ("f", 0, 1))])


def test_a_terminal_without_weights_is_a_parameter_and_one_with_them_can_be_replaced():
    with pytest.raises(perplc.PerplError, match="`f`"):
        perplc.load_kernel(saved(pair(None)))()
    for content in (pair(None), pair()):
        model = perplc.load_kernel(saved(content)).bind(f={("a", "b c"): 5})
        assert model().items() == [(("a", "b c"), 5)]


def test_diagonals_constants_loose_nodes_and_empty_domains():
    rules = [("S", "DD", [0, 0], ("f", 0, 0), ("c", 0)), ("S", "DE", [0, 0], ("e", 1, 0)), ("S", "DE", [0, 0])]
    terminals = {"f": ("DD", [[1, 2], [3, 4]]), "c": ("D", None), "e": ("ED", [])}
    content = document({"D": 2, "E": 0}, terminals, {"S": "DD"}, rules)
    content["interpretation"]["factors"]["c"] = {"function": "constant", "weight": 10}
    assert all_weights(saved(content)) == [20, 0, 0, 80]


@pytest.mark.parametrize("name", ["D", "e\u0301", "", "backend", "result", "Bool"])
def test_labels_are_any_strings(name):
    content = document({name: 2}, {name: ([name], [1, 2])}, {"S": [name]}, [("S", [name], [0], (name, 0))])
    assert all_weights(saved(content)) == [1, 2]


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ([True, False], [1, 0]),
        ({"physical": [0.5, True], "expand": None, "vaxes": [0], "default": None}, [0.5, 1]),
        ({"physical": 3, "expand": [2], "vaxes": None, "default": False}, [3, 3]),
    ],
)
def test_null_is_an_absent_member_and_a_boolean_is_a_weight(weights, expected):
    content = document({"D": 2}, {"f": (["D"], weights)}, {"S": ["D"]}, [("S", ["D"], [0], ("f", 0))])
    result = perplc.load_kernel(write(Path("g.json"), json.dumps(content)))()
    assert [result.weight(0), result.weight(1)] == expected


def test_haskell_escapes_are_read():
    text = json.dumps(pair()).replace('"a"', r'"\945\&1\\9"')
    assert perplc.load_kernel(write(Path("h.json"), text))().weight(("α1\\9", "b c")) == 2


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"start": "S"', '"start": "f"', "grammar.start: `f` is not a nonterminal"),
        ('"attachments": [0, 1]', '"attachments": [0, 2]', "attachments[1]: there is no node 2"),
        ('"attachments": [0, 1]', '"attachments": [0, -1]', "expected a whole number"),
        ('"externals": [0, 1]', '"externals": [0]', "the type of `S`"),
        ('{"label": "D"}', '{"label": "D", "id": "v"}', "used twice"),
        ("[3, 4]", "[3]", "rows of one length"),
        ("[3, 4]", '[3, "4"]', "rows of one length"),
        ("[3, 4]", "[3, NaN]", "one is nan"),
        ("[3, 4]", "[3, -4]", "one is -4"),
        ("[3, 4]", "[3, 1e-999]", "outside the range"),
        ("[[1, 2], [3, 4]]", "[1, 2]", "shape (2,)"),
        ("[[1, 2], [3, 4]]", '{"physical": 1, "expand": [3], "vaxes": [0, 0]}', "sizes (3, 3)"),
        ("[[1, 2], [3, 4]]", '{"physical": 1, "expand": [2, 2], "vaxes": [0, 0]}', "axis 1 does not occur"),
        ("[[1, 2], [3, 4]]", '{"physical": 1, "expand": [2], "vaxes": [0, 1]}', "no physical axis 1"),
        ('"rules"', '"rule"', '"rules" is missing'),
        ('"start": "S"', '"start": "S", "start": "T"', "twice"),
        ("}}}}", "}}", "not valid JSON"),
    ],
)
def test_a_bad_document_is_refused_with_the_place(old, new, complaint):
    text = json.dumps(pair())
    assert old in text
    done = command("run", write(Path("bad.json"), text.replace(old, new)))
    assert done.status == 1 and "bad.json" in done.err and complaint in done.err
