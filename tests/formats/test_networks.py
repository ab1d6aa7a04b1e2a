import json
import math
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import command, write
from format_samples import MARKOV, RAIN, RAIN_JOINT
from perplc.api.kernel import model_of


def posterior(place, **evidence):
    agreeing = {
        key: p for key, p in RAIN_JOINT.items() if evidence.items() <= dict(zip(("Rain", "Été", "Wet"), key)).items()
    }
    return {
        state: sum(p for key, p in agreeing.items() if key[place] == state) / sum(agreeing.values())
        for state in dict.fromkeys(key[place] for key in RAIN_JOINT)
    }


def weights(line):
    return {row["value"]: row["weight"] for row in line["weights"]}


@pytest.fixture
def rain():
    return perplc.load_network(write(Path("rain.bif"), RAIN))


@pytest.mark.parametrize("evidence", [{}, {"Wet": "yes"}, {"Wet": "no", "Été": "<5"}])
def test_marginals_are_those_of_the_joint_table(rain, evidence):
    for place, name in enumerate(["Rain", "Été", "Wet"]):
        assert rain.marginals(evidence)[name] == pytest.approx(posterior(place, **evidence))
        assert rain.query(name, evidence) == pytest.approx(posterior(place, **evidence))


def test_the_most_probable_explanation(rain):
    states, weight = max(((key, p) for key, p in RAIN_JOINT.items() if key[0] == "True"), key=lambda pair: pair[1])
    best = rain.most_probable({"Rain": True})
    assert tuple(best.states.values()) == states
    assert (best.log_weight, best.log_posterior) == pytest.approx((math.log(weight), math.log(weight / 0.2)))
    assert rain.log_evidence({"Rain": True}) == pytest.approx(math.log(0.2))
    assert command("best", "rain.bif", "--evidence", "Rain=True", "--json").objects[0]["states"] == best.states


def test_the_command_gives_one_marginal_or_all(rain):
    [line] = command("run", "rain.bif", "--query", "Rain", "--evidence", "Été=>=10", "--json").objects
    assert weights(line) == pytest.approx(posterior(0, Été=">=10"))
    assert [line["variable"] for line in command("run", "rain.bif", "--json").objects] == ["Rain", "Été", "Wet"]
    assert command("run", "rain.bif", "--query", "Rain").out.split() == [
        *("variable", "state", "probability", "Rain", "True", "0.2", "False", "0.8")
    ]


def test_a_built_network_is_still_a_network(rain):
    assert command("build", "rain.bif", "-o", "rain.kernel").status == 0
    assert command("run", "rain.kernel", "--evidence", "Wet=no") == command("run", "rain.bif", "--evidence", "Wet=no")


@pytest.mark.parametrize(
    ("flags", "status", "complaint"),
    [
        ("--query rain", 1, "did you mean `Rain`"),
        ("--evidence Wet=maybe", 1, "`yes`, `no`"),
        ("--evidence Wet", 2, "VARIABLE=STATE"),
        ("--evidence Wet=yes --evidence Wet=no", 1, "both"),
        ("--evidence Wet=yes --evidence Rain=False --evidence Été=<5", 1, "probability 0"),
    ],
)
def test_a_question_with_no_answer_says_why(rain, flags, status, complaint):
    for name in ("run", "best"):
        done = command(name, "rain.bif", *flags.split())
        assert done.status == status and complaint in done.err


@pytest.mark.parametrize("evidence", ["1 1 2", "1\n1 1 2"])
def test_a_markov_network_takes_the_evidence_beside_it(evidence):
    write(Path("m.uai"), MARKOV)
    write(Path("m.uai.evid"), evidence)
    done = command("run", "m.uai", "--json")
    assert [*map(weights, done.objects)] == [
        *(pytest.approx({"0": 1 / 3, "1": 2 / 3}), {"2": 1}, {"0": 1}, {"0": 0.5, "1": 0.5})
    ]
    assert "m.uai.evid" in done.err
    assert weights(command("run", "m.uai", "--json", "--no-evidence").objects[0])["0"] == pytest.approx(7 / 23)
    assert perplc.load_network("m.uai").log_evidence() == pytest.approx(math.log(23))


@pytest.mark.parametrize("seed", range(6))
def test_redoing_part_of_the_plan_agrees_with_enumeration(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 4, 8)
    scopes = [rng.choice(7, rng.integers(0, 4), replace=False).tolist() for _ in range(9)]
    tables = [rng.random(sizes[scope]) for scope in scopes]
    words = ["MARKOV", 8, *sizes, 9, *(word for scope in scopes for word in (len(scope), *scope))]
    words += [word for table in tables for word in (table.size, *table.flat)]
    network = perplc.load_network(write(Path("r.uai"), " ".join(map(str, words))))
    monkeypatch.delattr(type(network), "_counts")
    for _ in range(8):
        evidence = {int(variable): int(rng.integers(2)) for variable in rng.choice(8, 3)}
        seen = [np.eye(size)[evidence[k]] if k in evidence else np.ones(size) for k, size in enumerate(sizes)]
        operands = [part for pair in zip(tables + seen, scopes + [[k] for k in range(8)]) for part in pair]
        expected = np.einsum(*operands, [variable := int(rng.integers(8))])
        assert list(network.query(variable, evidence).values()) == pytest.approx(expected / expected.sum())


def test_evidence_too_unlikely_for_a_double():
    write(Path("t.uai"), "MARKOV 3 2 2 2 2 2 0 1 2 0 2 4 1 1e-200 1 1e-200 4 1 1e-200 1 3e-200")
    assert perplc.load_network("t.uai").query(0, {1: 1, 2: 1}) == pytest.approx({"0": 0.25, "1": 0.75})


def test_a_long_chain_whose_weight_is_beyond_a_double():
    n = 300
    scopes = "".join(f"2 {k} {k + 1}\n" for k in range(n - 1))
    write(Path("chain.uai"), f"MARKOV {n} {'2 ' * n} {n - 1} {scopes} {'4 99e-9 1e-9 1e-9 99e-9 ' * (n - 1)}")
    assert perplc.load_network("chain.uai").query(n - 1, {0: 0})["0"] == pytest.approx((1 + 0.98 ** (n - 1)) / 2)


@pytest.mark.parametrize(
    ("name", "old", "new", "line", "complaint"),
    [
        ("bif", "(False, <5)", "(True, <5)", 5, "duplicate row"),
        ("bif", "(False, <5)", "(false, <5)", 5, "did you mean `False`"),
        ("bif", "default 0.6, 0.4;", "", 7, "no row for (True, 5-9)"),
        ("bif", "0.9, 0.1", "0,9, 0,1", 4, "expected `;` after 2 weights"),
        ("bif", "0.9, 0.1", "0.9", 4, "expected a weight"),
        ("bif", "0.9, 0.1", "0.9, -0.1", 4, "negative"),
        ("bif", "0.9, 0.1", "0.9, nan", 4, "NaN"),
        ("bif", "discrete[3]", "discrete[4]", 9, "4 states"),
        ("bif", "discrete[3]", "continuous", 9, "expected `discrete`"),
        ("bif", "| Rain,", "| Rian,", 3, "no variable `Rian`"),
        ("bif", "probability ( Rain ) { table 0.2, 0.8; }", "", 8, "no probability table"),
        ("bif", "( Rain ) { table 0.2,", "( Rain | Wet ) { table 1 1 1", 11, "cycle"),
        ("uai", "MARKOV", "FACTOR", 1, "`MARKOV` or `BAYES`"),
        ("uai", "2 2 1", "2 2 4", 6, "below 4"),
        ("uai", "6\n 1", "5\n 1", 9, "6 weights, not 5"),
        ("uai", "1 0.5", "1 0.5 7", 14, "goes on"),
        ("uai", "1 0.5", "1 1e-999", 14, "outside the range"),
    ],
)
def test_a_fault_is_located(name, old, new, line, complaint):
    done = command("run", write(Path(f"bad.{name}"), {"bif": RAIN, "uai": MARKOV}[name].replace(old, new)))
    assert done.status == 1 and done.err.startswith(f"bad.{name}:{line}:") and complaint in done.err


def test_the_published_networks(shared):
    folder = shared / "data/bayes"
    for name, questions in json.loads((folder / "expected.json").read_text()).items():
        network = perplc.load_network(folder / name)
        for question in questions:
            found = network.query(question["query"], question["evidence"])
            assert found == pytest.approx(question["posterior"], abs=1e-12)


def test_promedus(shared):
    folder = shared / "data/bayes"
    found = [weights(line) for line in command("run", folder / "Promedus_24.uai", "--json").objects]
    published = (folder / "Promedus_24.uai.MAR").read_text().split()[2:]
    expected = [float(number) for place, number in enumerate(published) if place % 3]
    assert [line.get(state, 0) for line in found for state in "01"] == pytest.approx(expected, rel=5.1e-6, abs=0)


def test_the_most_probable_explanation_of_a_long_chain_needs_no_other_plan():
    count, rng = 60, np.random.default_rng(0)
    tables = 1e-30 * rng.random((count - 1, 3, 3)) * (rng.random((count - 1, 3, 3)) < 0.8)
    lines = ["MARKOV", count + 1, *[3] * count, 1, count - 1, *(f"2 {k} {k + 1}" for k in range(count - 1))]
    lines += [f"9 {' '.join(map(repr, table.ravel().tolist()))}" for table in tables]
    network = perplc.load_network(write(Path("chain.uai"), "\n".join(map(str, lines))), table_order="standard")
    with np.errstate(divide="ignore"):
        logs, best = np.log(tables), np.array([-math.inf, 0, -math.inf])
    for table in logs:
        best = (best[:, None] + table).max(axis=0)
    found = network.most_probable({0: 1})
    assert found.log_weight == pytest.approx(best.max()) == network.log_evidence(found.states)
    assert list(model_of(network.kernel).program.contents().plans) == ["weight"]
