"""Networks as their tools write them: random ones from pgmpy and pyAgrum, and what the specifications allow."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import command, write
from format_samples import LAWN, RAIN
from perplc.formats.importers import read_network, suffix_of
from perplc_runtime.support.errors import DataWarning

PLAIN_NAMES = [f"v{k}" for k in range(6)], ["s0", "s1", "s2", "s3"]
ODD_NAMES = ["blood pressure", "a", "Été", "x-ray", "f(1)", "property"], ["very young", "(1, 2]", "N/A", "5 % or 1,000"]


def peer(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pytest.importorskip(name.partition(".")[0])
        return importlib.import_module(name)


def random_network(seed):
    """Each variable's number of states, its parents, and its table with the child last."""
    rng = np.random.default_rng(seed)
    sizes, order = rng.integers(2, 5, 6).tolist(), rng.permutation(6).tolist()
    parents = {child: rng.permutation(order[:k])[: max(k - 2, 1)].tolist() for k, child in enumerate(order)}
    return sizes, parents, {c: rng.dirichlet([1] * sizes[c], [sizes[p] for p in parents[c]]) for c in range(6)}


def check_posteriors(path, factors, names, is_exact=True):
    """Against the joint table, by the first variable's last state. `factors` are pairs of an array and its scope."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network = perplc.load_network(path)
    assert len(caught) <= (path.suffix in (".uai", ".xdsl"))
    joint = np.einsum(*[part for factor in factors for part in factor], range(6))[-1]
    found = network.marginals({names[0]: network.states[names[0]][-1]})
    for axis, name in enumerate(names[1:]):
        expected = np.einsum(joint, range(5), [axis]) / joint.sum()
        assert list(found[name].values()) == pytest.approx(expected, abs=1e-12 if is_exact else 1e-4)
    return network


@pytest.mark.parametrize(("seed", "naming"), [(0, PLAIN_NAMES), (1, ODD_NAMES)])
@pytest.mark.parametrize("suffix", ["bif", "xmlbif", "net", "uai", "xdsl", "xbn"])
def test_what_pgmpy_writes(suffix, seed, naming):
    (sizes, parents, tables), (names, labels) = random_network(seed), naming
    model = peer("pgmpy.models").DiscreteBayesianNetwork([(names[p], names[c]) for c in parents for p in parents[c]])
    for child, table in tables.items():
        given, states = parents[child], {names[k]: labels[: sizes[k]] for k in (child, *parents[child])}
        columns = table.reshape(-1, sizes[child]).T
        arguments = names[child], sizes[child], columns, [names[p] for p in given], [sizes[p] for p in given], states
        model.add_cpds(peer("pgmpy.factors.discrete").TabularCPD(*arguments))
    path = Path(f"model.{suffix}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        getattr(peer("pgmpy.readwrite"), f"{suffix.upper()}Writer")(model).write(str(path))
    if suffix == "uai":
        numbering = sorted(range(6), key=lambda k: (sizes[k], names[k]))
        names = [str(numbering.index(k)) for k in range(6)]
    network = check_posteriors(path, [(tables[c], [*parents[c], c]) for c in tables], names, suffix != "net")
    if suffix in ("bif", "net", "xdsl"):
        assert network.states == {name: tuple(labels[:size]) for name, size in zip(names, sizes)}


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("suffix", ["bif", "bifxml", "net", "uai", "xdsl", "dsl", "jgum"])
def test_what_pyagrum_writes(suffix, seed):
    gum, (sizes, parents, tables), (names, labels) = peer("pyagrum"), random_network(seed), PLAIN_NAMES
    model = gum.BayesNet()
    for number, (name, size) in enumerate(zip(names, sizes)):
        model.add(
            gum.LabelizedVariable(name, "", labels[:size]) if number % 2 else gum.RangeVariable(name, "", 1, size)
        )
    for child, table in tables.items():
        for parent in reversed(parents[child]):
            model.addArc(parent, child)
        model.cpt(child).fillWith(table.reshape(-1).tolist())
    gum.saveBN(model, str(path := Path(f"model.{suffix}")))
    factors = [(tables[c], [*parents[c], c]) for c in tables]
    network = check_posteriors(path, factors, list("012345") if suffix == "uai" else names, is_exact=False)
    assert suffix == "uai" or network.states == {name: model.variable(name).labels() for name in names}


@pytest.mark.parametrize(("writer", "suffix"), [("pgmpy", "uai"), ("pyagrum", "uai"), ("pyagrum", "jgum")])
def test_markov_networks_as_they_are_written(writer, suffix):
    rng, sizes, names, path = np.random.default_rng(4), [2, 2, 3, 3, 4, 4], list("012345"), Path(f"model.{suffix}")
    factors = [(rng.random([sizes[k] for k in scope]), scope) for scope in ([4, 0, 2], [1, 5, 2], [3, 1], [5, 4])]
    if writer == "pgmpy":
        model = peer("pgmpy.models").DiscreteMarkovNetwork()
        model.add_nodes_from(names)
        for table, scope in factors:
            model.add_factors(peer("pgmpy.factors.discrete").DiscreteFactor([*map(str, scope)], table.shape, table))
        peer("pgmpy.readwrite").UAIWriter(model).write(str(path))
    else:
        model = peer("pyagrum").MarkovRandomField()
        for name, size in zip(names, sizes):
            model.add(name, size)
        for table, scope in factors:
            model.addFactor([*map(str, reversed(scope))]).fillWith(table.reshape(-1).tolist())
        peer("pyagrum").saveMRF(model, str(path))
    check_posteriors(path, factors, names, is_exact=False)


def read(name, text):
    network = read_network(text, name, suffix_of(name))
    return dict(network.states), {scope: weights.tolist() for scope, weights in network.potentials}


@pytest.mark.parametrize("suffix", LAWN)
def test_each_format_gives_the_same_network(suffix):
    states = {"rain": ("yes", "no"), "été": ("dry", "damp", "wet")}
    tables = {("rain",): [0.25, 0.75], ("rain", "été"): [[0, 0.25, 0.75], [0.5, 0.5, 0]]}
    assert read(f"lawn.{suffix}", LAWN[suffix]) == (states, tables)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("property position = (1, 2);", 'property tags = {1, 2} ; property size 5" // wide ;'),
        ("property position = (1, 2);", 'property "two;\nlines";'),
        (
            "variable Rain {",
            "Notes: the variable below, whose probability (a guess) is {low}.\nVARIABLE\nRain // it\n{",
        ),
        ("variable Rain { type", "variable Rain { property first; type"),
        ("table 0.2, 0.8; }", "property a = {b}; table 0.2 /* ; } */ 0.8; } That's all; \"folks"),
        ("(True, <5)", '( "True" /* ) */ <5 )'),
    ],
)
def test_what_the_bif_specification_allows(old, new):
    assert old in RAIN and read("a.bif", RAIN.replace(old, new)) == read("a.bif", RAIN)


def test_hugin_classes_numbered_nodes_and_missing_data():
    text = """class dice { inputs = (); HR_Desc = "a; \\"b\\" }";
        discrete node n { states = ("" ""); subtype = number; state_values = (1 6); }
        node x { states = ("" ""); subtype = interval; state_values = (0 1.5 3); }
        potential (n) { } potential (x | n) { data = ((1 0) (0.5 0.5)); experience = (1 1); } }"""
    with pytest.warns(DataWarning, match=r"a\.net:4: .* equally likely"):
        states, tables = read("a.net", text)
    assert states == {"n": ("1", "6"), "x": ("0 - 1.5", "1.5 - 3")} and tables["n",] == [0.5, 0.5]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "line", "complaint"),
    [
        ("bif", "probability ( été", "probabilty ( été", 5, "before this block"),
        ("net", "node rain", "continuous node rain", 2, "only discrete"),
        ("net", "(0.25 0.75)", "(0.25)", 4, "needs 2 weights, but has 1"),
        ("net", "| rain", "| rian", 5, "did you mean `rain`"),
        ("net", "data = (0.25 0.75)", "model_data = (Binomial(1, 0.5))", 4, "only a formula"),
        ("xml", "</BIF>", "", 9, "not valid XML"),
        ("xml", '"nature"', '"decision"', 3, "`decision`"),
        ("xml", "<FOR>rain</FOR>", "", 5, "one <FOR>"),
        ("xml", "0.5 0.5", "0.5 x", 6, "expected a weight"),
        ("xml", "BIF", "html", 2, "no network"),
        ("xml", "<BIF ", '<!DOCTYPE BIF [<!ENTITY a "b">]><BIF ', 2, "entities"),
        ("xdsl", "cpt", "noisymax", 2, "<noisymax>"),
        ("xbn", '"1"', '"2"', 7, "INDEXES"),
        ("dsl", "CPT", "NOISY_MAX", 2, "only `CPT`"),
        ("jgum", '"BN"', '"ID"', 1, "`ID`"),
    ],
)
def test_a_fault_is_located(suffix, old, new, line, complaint):
    done = command("run", write(Path(f"bad.{suffix}"), LAWN[suffix].replace(old, new)))
    assert done.status == 1 and done.err.startswith(f"bad.{suffix}:{line}:") and complaint in done.err


def test_rows_that_do_not_sum_to_one_get_a_warning():
    with pytest.warns(DataWarning, match=r"a\.net:4: .*`rain` sums to 1\.25"):
        assert read("a.net", LAWN["net"].replace("0.25 0.75);", "0.5 0.75);", 1))[1]["rain",] == [0.5, 0.75]


ORDERS = {
    "standard": "c made by hand\nc\nBAYES 3 2 2 2 3\n1 0\n1 1\n3 0 1 2 # P(c | a, b)\n{} .1 .9 .3 .7 .7 .3 .9 .1",
    "pgmpy": "BAYES 3 2 2 2 3\n1 0\n1 1\n3 0 1 2\n{} .1 .7 .3 .9 .9 .3 .7 .1",
    "pyagrum": "BAYES 3 2 2 2 3\n1 0   # a\n1 1   # b\n3 0 1 2   # c\n{} .1 .9 .7 .3 .3 .7 .9 .1",
}


@pytest.mark.parametrize("order", ORDERS)
def test_a_uai_order_is_detected_with_a_warning_or_chosen_without(order):
    path = write(Path("m.uai"), ORDERS[order].format("2 .9 .1 2 .2 .8 8"))
    done = command("run", path, "--query", "2", "--json")
    assert done.objects[0]["weights"][0]["weight"] == pytest.approx(0.32)
    assert f"takes {order} or standard" in done.err if order != "standard" else not done.err
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert perplc.load_network(path, table_order=order).query(2)["0"] == pytest.approx(0.32)


def test_a_chosen_uai_order_is_kept_and_checked():
    path = write(Path("m.uai"), ORDERS["pgmpy"].format("2 .9 .1 2 .2 .8 8"))
    with pytest.warns(DataWarning, match="sums to .*, not 1, in the standard order"):
        assert perplc.load_network(path, table_order="standard").query(2)["0"] != pytest.approx(0.32)
    with pytest.raises(perplc.PerplError, match="standard, pgmpy or pyagrum"):
        perplc.load_network(path, table_order="fortran")
    with pytest.raises(perplc.PerplError, match=r"is for a \.uai or \.xdsl file"):
        perplc.load_network(write(Path("m.bif"), RAIN), table_order="pgmpy")


def test_evidence_beyond_its_count_is_ignored_with_a_warning():
    network = perplc.load_network(write(Path("m.uai"), "MARKOV 2 2 2 1 2 0 1 4 1 2 3 4"))
    for text, expected in [("0\n1 0", {}), ("1 0 1\n1 1", {"0": "1"})]:
        with pytest.warns(DataWarning, match=r"e\.evid:2: .* the rest"):
            assert network.observations(write(Path("e.evid"), text)) == expected
    with pytest.raises(perplc.PerplError, match="one sample"):
        network.observations(write(Path("e.evid"), "2\n1 0 1\n1 0 0"))


@pytest.mark.parametrize(
    ("name", "kind"), [("g.fcfg", "feature grammar"), ("n.BGUM", "binary"), ("n.dne.gz", "Netica")]
)
def test_a_known_format_that_cannot_be_read_is_named(name, kind):
    Path(name).write_bytes(b"\0\1")
    for action in ("run", "import"):
        done = command(action, name)
        assert done.status == 1 and kind in done.err and "not supported" in done.err
