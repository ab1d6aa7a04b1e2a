"""Whole jobs beside the tool that a user would otherwise take, on one thread each."""

from __future__ import annotations

import importlib
import importlib.metadata
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from numpy.random import default_rng

from bench.jobs import Job
from bench.markup import Block, at_most, both_times, ratio, table
from bench.rows import Case, Row, WrongAnswer, require_peer
from bench.settings import Settings
from bench.timing import best_times

TITLE = "Whole jobs"
JOBS = {
    "viterbi": ("sequences", "hmmlearn", "the path of 1,000,000 bases through 8 states"),
    "posteriors": ("sequences", "hmmlearn", "each state's posterior at each of those bases"),
    "baum_welch": ("sequences", "hmmlearn", "3 iterations on 1,000 sentences, 45 states, 30,000 words"),
    "base_pairs": ("sequences", "ViennaRNA", "the base-pair probabilities of 1,000 bases"),
    "alignment": ("sequences", "parasail", "the best affine alignment of two sequences of 1,000"),
    "profile_search": (
        "sequences",
        "pyhmmer",
        "the Forward scores of 200 proteins of 100 to 500 residues, 200 columns",
    ),
    "crf_step": ("neural", "torch", "a CRF's loss and gradient, 32 sentences, 17 tags"),
    "crf_decode": ("neural", "torch", "their best tags"),
    "tree_step": ("neural", "torch", "a span parser's loss and gradient, 32 sentences, 30 labels"),
    "ctc_step": ("neural", "torch", "CTC's loss and gradient, 16 utterances, 500 labels"),
}
METHOD = """
Each side starts from the user's data, such as a string of bases or a padded tensor, and ends with the array that they
want. Loading and building the model is not timed. The two answers must agree, to 1e-7, or to 2e-3 for a gradient in
single precision.

- hmmlearn is `CategoricalHMM(implementation="scaling")`.
- ViennaRNA's energy model does more work for each pair than the grammar does, and gives other probabilities. So
  perplc's matrix is checked against its own expected counts.
- parasail is `nw_trace_scan_16`, which works in 16-bit integers.
- pyhmmer runs its pipeline as far as Forward, in single precision. That includes its first filter. The scores must
  agree to 0.1 bits.
- For `ctc_step` the peer is PyTorch's `ctc_loss`. For the other three it is a batched loop of tensor operations.
"""


def cases(settings: Settings) -> Iterator[Case]:
    for name in JOBS:
        yield Case("jobs", name, partial(_beside_peer, name, settings))


def warm(settings: Settings) -> Iterator[Case]:
    def once(name: str) -> Row:
        _job(name).ours()
        return {}

    for name in JOBS:
        yield Case("jobs", name, partial(once, name))


def _job(name: str) -> Job:
    module = JOBS[name][0]
    warnings.simplefilter("ignore")
    if module == "neural":
        require_peer("torch")
        importlib.import_module("torch").set_num_threads(1)
    job: Job = getattr(importlib.import_module(f"bench.jobs.{module}"), name)(default_rng(0))
    return job


def _beside_peer(name: str, settings: Settings) -> Row:
    job, peer = _job(name), JOBS[name][1]
    if not job.agree(job.ours(), job.theirs()):
        raise WrongAnswer(f"it differs from {peer}'s")
    ours, theirs = best_times(settings, job.ours, job.theirs)
    return {"peer": f"{peer} {importlib.metadata.version(peer)}", "ours": ours, "theirs": theirs, "target": job.target}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        return [JOBS[row["name"]][2], row["peer"], *both_times(row), *at_most(ratio(row), row["target"])]

    yield table(["job", "work", "peer", "perplc", "the peer", "perplc / peer", "target", ""], rows, cells)
    yield METHOD
