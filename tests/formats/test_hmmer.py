"""HMMER3 profiles as programs, against pyhmmer's scores and alignments."""

import math
import shlex
from pathlib import Path

import numpy as np
import pytest

import perplc
from api_programs import command, write
from format_samples import PROFILE


def bits(model, sequence):
    return model(w=sequence).log_weight() / math.log(2)


def search(kind, seed):
    """A profile that HMMER builds from a random sequence, and its hits among some targets."""
    pyhmmer = pytest.importorskip("pyhmmer")
    alphabet, rng = getattr(pyhmmer.easel.Alphabet, kind)(), np.random.default_rng(seed)

    def letters(count):
        return "".join(rng.choice(list(alphabet.symbols[: alphabet.K]), count))

    def digital(name, text):
        return pyhmmer.easel.TextSequence(name=name, sequence=text).digitize(alphabet)

    core, background = letters(30), pyhmmer.plan7.Background(alphabet)
    profile, *_ = pyhmmer.plan7.Builder(alphabet, seed=1).build(digital("core", core), background)
    with open("core.hmm", "wb") as file:
        profile.write(file)
    codes = "XBZJUO" if kind == "amino" else "NRYBKW"
    targets = {
        "gaps": letters(4) + core[:9] + core[11:20] + letters(2) + core[20:] + letters(3),
        "two hits": core[:25] + letters(5) + core[5:],
        "codes": core[:12] + codes + core[18:] + "*" * (kind == "amino"),
    }
    pipeline = pyhmmer.plan7.Pipeline(alphabet, background, bias_filter=False, null2=False, F1=1, F2=1, F3=1)
    block = pyhmmer.easel.DigitalSequenceBlock(alphabet, [digital(*pair) for pair in targets.items()])
    return targets, {hit.name: hit for hit in pipeline.search_hmm(profile, block)}


@pytest.mark.parametrize("kind", ["amino", "rna"])
def test_the_log_weight_is_the_bit_score(kind):
    targets, hits = search(kind, 0)
    model = perplc.load_kernel("core.hmm", "numpy")
    assert hits.keys() == targets.keys()
    for name in targets if kind == "amino" else ["codes"]:
        assert bits(model, targets[name].lower()) == pytest.approx(hits[name].pre_score, abs=0.01)


def test_the_best_path_and_the_posterior_follow_hmmers_alignment():
    targets, hits = search("amino", 1)
    model, alignment = perplc.load_kernel("core.hmm", "numpy"), hits["gaps"].best_domain.alignment
    path = model.best(w=targets["gaps"]).array("visit", ("i", "k", "state"))
    aligned = "".join("-" if s == 2 else targets["gaps"][i].lower() if s else targets["gaps"][i] for i, _, s in path)
    assert aligned == alignment.target_sequence
    assert (path[0, 0] + 1, path[0, 1]) == (alignment.target_from, alignment.hmm_from)
    # HMMER gives one digit, and decodes each domain with a second hit ruled out.
    posterior = model.posterior("visit", ("i", "k", "state"), w=targets["gaps"])
    for (i, k, state), digit in zip(path, alignment.posterior_probabilities):
        assert state == 2 or posterior[i, k, state] == pytest.approx("0123456789*".index(digit) / 10, abs=0.15)


def test_one_of_several_profiles_is_chosen_by_name_or_accession():
    other = (
        PROFILE.replace("motif", "other").replace("XX00001", "XX00002").replace("0.35667  2.30259", "2.30259  0.35667")
    )
    alone = bits(perplc.load_kernel(write(Path("other.hmm"), other), "numpy"), "CCG")
    path = write(Path("both.hmm"), PROFILE + other)
    for name in ("other", "XX00002", "XX00002.2"):
        assert bits(perplc.load_kernel(path, "numpy", model=name), "CCG") == alone
    assert bits(perplc.load_kernel(path, "numpy", model="motif"), "CCG") < alone
    assert "2 profiles (`motif`, `other`): choose one with --model" in command("check", path).err
    assert "did you mean `motif`" in command("check", path, "--model", "motiv").err


def test_an_imported_profile_runs_as_its_command_says():
    expected = perplc.load_kernel(write(Path("m.hmm"), PROFILE), "numpy")(w="ACGN*").weight()
    done = command("import", "m.hmm")
    words = shlex.split(done.out.replace("TEXT", "ACGN*"))[1:]
    assert command(*words, "--json", "--backend=numpy").totals == pytest.approx([expected])


@pytest.mark.parametrize(
    ("old", "new", "line", "complaint"),
    [
        ("HMMER3/f", "HMMER2.0", 1, "hmmconvert"),
        ("LENG  3", "LENG  4", 25, "expected node 4 of 4"),
        ("LENG  3", "LENG  2", 22, "expected `//`"),
        ("LENG  3\n", "", 10, "no LENG"),
        ("ALPH  DNA", "ALPH  amino", 11, "column names"),
        ("0.10536", "-0.1", 24, "from 0, or `*`"),
        ("1   0.35667", "1   3.5667", 16, "sum to"),
        ("//\n", "", 24, "without its `//`"),
    ],
)
def test_a_fault_is_located(old, new, line, complaint):
    done = command("check", write(Path("bad.hmm"), PROFILE.replace(old, new)))
    assert done.status == 1 and done.err.startswith(f"bad.hmm:{line}:") and complaint in done.err
