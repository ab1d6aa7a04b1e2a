"""The fuzz targets without atheris: on their seeds, on a seeded sample of mutations, and on all past findings."""

import random
from pathlib import Path

import pytest

import perplc
from fuzz import mutation, run, targets

CASES = sorted((Path(__file__).parent / "cases").glob("*/*"))
MUTATIONS = 60

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def low_limits(tmp_path, monkeypatch):
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path / "cache"))
    perplc.set_limits(**targets.LIMITS)
    yield
    perplc.set_limits(**dict.fromkeys(targets.LIMITS))


def outcome(name, data, folder):
    try:
        targets.TARGETS[name].run(data, folder)
    except perplc.PerplError as error:
        return str(error)
    return "a result"


def test_every_target_is_run():
    assert tuple(targets.TARGETS) == run.NAMES


@pytest.mark.parametrize("name", run.NAMES)
def test_mutations_give_a_result_or_a_message(name, tmp_path):
    seeds, chooser = targets.seeds_of(name), random.Random(name)
    assert "a result" in [outcome(name, seed, tmp_path) for seed in seeds[:5]]
    for _ in range(MUTATIONS):
        assert outcome(name, mutation.mutate(chooser.choice(seeds), chooser), tmp_path)


@pytest.mark.parametrize("path", CASES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_past_finding_gives_a_result_or_a_message(path, tmp_path):
    assert outcome(path.parent.name, path.read_bytes(), tmp_path)
