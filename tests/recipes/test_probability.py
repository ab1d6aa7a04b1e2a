"""The recipes for probability, against enumeration and closed forms."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest


def numbers(lines):
    return np.array([line.split("\t")[1:] for line in lines[1:]], float)


def test_dice(recipe, picture):
    dice = recipe("probability/dice")
    rolls = list(itertools.product(*[range(1, 5)] * 3, *[range(1, 4)] * 5))
    totals = Counter(sum(sorted(r[:3])[1:]) - min(r[3:6]) + sum(r[6:]) - 2 for r in rolls)
    found = [line.split("\t") for line in dice.run("3d4kh2 - 3D3kl1 + 2d3 - 2", "--exact")[1:]]
    assert {int(total): Fraction(chance) * len(rolls) for total, chance, _ in found} == totals
    assert numbers(dice.run(*picture))[[0, -1]] == pytest.approx(np.array([[1, 1296], [21, 21]]) / 1296)
    assert "a roll is a sum of terms" in dice.refusal("3d6*2")
    assert "cannot keep 4 of 3" in dice.refusal("3d6kh4")


def test_urn(recipe, file):
    urn, stats = recipe("probability/urn"), pytest.importorskip("scipy.stats")
    path, times = file("urn.csv", "\ufeffcolour;balls\nred;6.0\n \nblue;3\n"), np.arange(6)[:, None]
    laws = stats.hypergeom(9, np.array([6, 3]), 5), stats.binom(5, [6 / 9, 3 / 9]), stats.betabinom(5, [6, 3], [3, 6])
    for put_back, law in enumerate(laws):
        assert numbers(urn.run(path, "--draws", 5, "--put-back", put_back)) == pytest.approx(law.pmf(times))
    assert numbers(urn.run()).sum(axis=0) == pytest.approx([1, 1, 1])
    assert "cannot draw 10 times from 9 balls" in urn.refusal(path, "--draws", 10)
    assert "no colour" in urn.refusal(file("sum.csv", "red,4\nTotal,4\n"))
    assert "bad.csv:2: expected a whole number" in urn.refusal(file("bad.csv", "red,1\nblue,many\n"))


def test_ruin(recipe, file, picture):
    ruin, purse, ratio = recipe("probability/ruin"), np.arange(1, 10), 19 / 18
    wins = (1 - ratio**purse) / (1 - ratio**10)
    assert numbers(ruin.run(*picture)) == pytest.approx(np.transpose([1 - wins, wins, 37 * (purse - 10 * wins)]))
    # A gain of 2 or a loss of 1, as an absorbing Markov chain.
    moves = np.eye(6, k=2) / 3 + np.eye(6, k=-1) * 2 / 3
    visits = np.linalg.inv(np.eye(6) - moves)
    found = numbers(ruin.run(file("bet.tsv", "gain\tchance\n+2\t1/3\n-1\t2/3\n"), "--goal", 7))
    assert found[:, [0, 2]] == pytest.approx(np.transpose([visits[:, 0] * 2 / 3, visits.sum(axis=1)]))
    assert "sum to 0.9, not 1" in ruin.refusal(file("bad.csv", "1,50%\n-1,0.4\n"))


def test_extinction(recipe, file):
    extinction = recipe("probability/extinction")
    found = numbers(extinction.run(file("cells.csv", "cell,0,0.4\ncell,2,0.6\n"), "--generations", 2))
    assert found[:, 0] == pytest.approx([0.4, 0.4 + 0.6 * 0.4**2, 0.4 / 0.6])
    critical = file("critical.csv", "a,,1/3\na,a,1/3\na,a a,1/3\n")
    assert numbers(extinction.run(critical)) == pytest.approx(1, abs=1e-9)
    # The least root of a = 1/4 + 3/4 a y², where y = (1 + a) / 2.
    adult = (math.sqrt(43 / 3) - 3) / 2
    assert numbers(extinction.run())[0] == pytest.approx([adult, (1 + adult) / 2])
    assert "bad.csv:1: expected a probability" in extinction.refusal(file("bad.csv", "a,2,1.5\n"))
