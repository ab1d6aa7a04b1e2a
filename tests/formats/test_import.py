import json
import shlex
from pathlib import Path

import pytest

from api_programs import command, write
from fgg_oracle import evaluate
from format_samples import CHAIN, ENGLISH, MARKOV, PARSES, RAIN, RAIN_JOINT, SENTENCE


def imported(path, *flags):
    """The weights from the command that `import` prints."""
    done = command("import", path, "--force")
    assert done.status == 0, done.err
    words = shlex.split(done.out.replace("--input w=TEXT", ""))
    [line] = command(*words[1:], "--json", "--backend=numpy", *flags).objects
    return {row["value"]: float(row["weight"]) for row in line["weights"]}


def test_a_grammar():
    found = imported(write(Path("my english.pcfg"), ENGLISH), "--input", f"w={' '.join(SENTENCE)}")
    assert found == pytest.approx({"()": sum(PARSES)})


def test_a_bayesian_network(golden):
    wet = sum(p for key, p in RAIN_JOINT.items() if key[2] == "yes")
    assert imported(write(Path("rain.bif"), RAIN)) == pytest.approx({"Yes": wet, "No": 1 - wet})
    golden("formats/rain.ppl", Path("rain/rain.ppl").read_text(encoding="utf-8"))


def test_a_markov_network():
    assert list(imported(write(Path("m.uai"), MARKOV)).values()) == [11.5, 11.5]


def test_an_fgg(golden):
    assert list(imported(write(Path("chain.json"), CHAIN)).values()) == pytest.approx(evaluate(json.loads(CHAIN)))
    golden("formats/chain.ppl", Path("chain/chain.ppl").read_text(encoding="utf-8"))


def test_the_published_fggs(shared):
    for name, expected in json.loads((shared / "data/fgg/expected.json").read_text()).items():
        nonzero = [float(weight) for weight in expected if weight]
        assert list(imported(shared / "data/fgg" / name).values()) == pytest.approx(nonzero), name


def test_nothing_is_replaced_unasked():
    assert command("import", write(Path("m.uai"), MARKOV), "-o", "out").status == 0
    write(Path("out/m.ppl"), "mine")
    assert "--force" in command("import", "m.uai", "-o", "out").err
    assert Path("out/m.ppl").read_text() == "mine"
    assert "--format" in command("import", write(Path("m.txt"), MARKOV)).err
