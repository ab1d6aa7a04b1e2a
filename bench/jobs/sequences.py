"""Jobs on HMMs, RNA and alignments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import perplc
from bench import workloads
from bench.jobs import Job
from bench.rows import require_peer
from bench.settings import MODELS, PROGRAMS, SCRATCH
from bench.small_cells import related, rna
from bench.workloads import Array, stochastic


def both_hmms(rng: Generator, states: int, words: Any, size: int) -> tuple[Any, Callable[[], Any]]:
    require_peer("hmmlearn")
    from hmmlearn.hmm import CategoricalHMM

    start, emit = stochastic(rng, states), stochastic(rng, states, size)
    step = 0.9 * np.eye(states) + 0.1 * stochastic(rng, states, states)

    def peer() -> Any:
        made = CategoricalHMM(states, n_features=size, n_iter=3, tol=-np.inf, init_params="", implementation="scaling")
        made.startprob_, made.transmat_, made.emissionprob_ = start.copy(), step.copy(), emit.copy()
        return made

    kernel = workloads.kernel(PROGRAMS / "hmm.ppl")
    return kernel.bind(State=states, Word=words, start=start, step=step, emit=emit).build(), peer


def genome(rng: Generator, n: int) -> tuple[str, Array]:
    bases = rng.integers(4, size=n)
    return "".join(np.array(list("ACGT"))[bases]), bases[:, None]


def viterbi(rng: Generator, n: int = 1_000_000, states: int = 8) -> Job:
    (model, peer), (text, bases) = both_hmms(rng, states, list("ACGT"), 4), genome(rng, n)
    hmm = peer()

    def score(path: Array) -> float:
        steps = np.log(hmm.transmat_[path[:-1], path[1:]]).sum()
        return np.log(hmm.startprob_[path[0]]) + steps + np.log(hmm.emissionprob_[path, bases[:, 0]]).sum()

    return Job(
        0.7,
        lambda: model.best(w=text).array("leave", ("state",))[:, 0],
        lambda: hmm.predict(bases),
        lambda ours, theirs: np.isclose(score(ours), score(theirs), rtol=1e-12),
    )


def posteriors(rng: Generator, n: int = 1_000_000, states: int = 8) -> Job:
    (model, peer), (text, bases) = both_hmms(rng, states, list("ACGT"), 4), genome(rng, n)
    return Job(
        0.5, lambda: model.posterior("leave", ("w.start", "state"), w=text)[1:], lambda: peer().predict_proba(bases)
    )


def baum_welch(rng: Generator, rows: int = 1000, states: int = 45, size: int = 30_000) -> Job:
    model, peer = both_hmms(rng, states, size, size)
    corpus = [rng.zipf(1.3, size=n) % size for n in rng.integers(5, 40, size=rows)]
    words, lengths = np.concatenate(corpus)[:, None], list(map(len, corpus))
    return Job(
        0.3,
        lambda: perplc.fit(model, {"w": corpus}, iterations=3, threads=1, progress=False).tables["step"],
        lambda: peer().fit(words, lengths).transmat_,
    )


def base_pairs(rng: Generator, n: int = 1000) -> Job:
    """ViennaRNA's model is another and heavier one, so the matrix is checked against the counts of pairs instead."""
    require_peer("RNA")
    import RNA

    work = rna(n)
    model, w = work.model(), work.inputs[0]["w"]

    def theirs() -> Any:
        molecule = RNA.fold_compound("".join(np.array(list("ACGU"))[w]))
        return molecule.pf(), molecule.bpp()

    def agree(matrix: Array, _: Any) -> bool:
        by_bases = np.eye(4)[w].T @ matrix[:-1, 1:] @ np.eye(4)[w]
        return np.allclose(by_bases.ravel(), model.counts(w=w)["pair"], rtol=1e-9)

    return Job(0.15, lambda: model.posterior("paired", ("w.start", "w.end"), w=w), theirs, agree)


def alignment(rng: Generator, n: int = 1000, opening: int = 5, extending: int = 1) -> Job:
    """The best global alignment with affine gaps. parasail has 16-bit scores."""
    require_peer("parasail")
    import parasail

    x = rng.integers(4, size=n)
    x_text, y_text = ("".join(np.array(list("ACGT"))[each]) for each in (x, related(rng, x, 4)))
    step = np.exp([[0, -opening, -opening], [0, -extending, -opening], [0, -opening, -extending]])
    tables = {"step": step, "both": np.exp(5 * np.eye(4) - 3), "alone": np.ones(4)}
    model = workloads.kernel(MODELS / "pair_hmm.ppl").bind(Letter=list("ACGT"), **tables).build()
    scores = parasail.matrix_create("ACGT", 2, -3)

    def ours() -> float:
        best = model.best(x=x_text, y=y_text, threads=1)
        best.array("align", ("state",))
        return best.log_weight

    def theirs() -> float:
        found = parasail.nw_trace_scan_16(x_text, y_text, opening, extending, scores)
        return float(found.score) if found.traceback.query else np.nan

    return Job(3, ours, theirs)


def profile_search(rng: Generator, columns: int = 200, targets: int = 200, length: int = 300) -> Job:
    """The Forward scores of some proteins, from a HMMER file. HMMER works in single precision."""
    require_peer("pyhmmer")
    from pyhmmer import easel, plan7

    alphabet = easel.Alphabet.amino()
    core, *texts = (
        "".join(rng.choice(list(alphabet.symbols[:20]), n))
        for n in [columns, *rng.integers(length // 3, 5 * length // 3, targets)]
    )
    first, *sequences = (
        easel.TextSequence(name=str(number), sequence=text).digitize(alphabet)
        for number, text in enumerate([core, *texts], -1)
    )
    background = plan7.Background(alphabet)
    hmm, _, _ = plan7.Builder(alphabet, seed=1).build(first, background)
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with open(path := SCRATCH / "profile.hmm", "wb") as file:
        hmm.write(file)
    model, block = perplc.load_kernel(path).build(), easel.DigitalSequenceBlock(alphabet, sequences)

    def search(last_filter: float) -> Any:
        options = {"bias_filter": False, "null2": False, "F1": 1.0, "F2": 1.0, "F3": last_filter, "E": 1e9}
        return plan7.Pipeline(alphabet, background, **options).search_hmm(hmm, block)

    def agree(ours: Any, _: Any) -> bool:
        hits = search(1.0)
        return len(hits) > 0 and all(abs(ours[int(hit.name)] / np.log(2) - hit.score) < 0.1 for hit in hits)

    # With a threshold of 0 after Forward, the pipeline stops there.
    return Job(3, lambda: model.batch({"w": texts}, threads=1).log_weight(), lambda: search(0.0), agree)
