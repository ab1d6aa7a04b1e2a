"""Beside the libraries that people pick today, on one thread each."""

from __future__ import annotations

import importlib.metadata
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench import workloads
from bench.markup import Block, at_least, both_times, ratio, table
from bench.rows import Case, Row, require_close, require_peer
from bench.settings import Settings
from bench.timing import best_times, timed
from bench.workloads import Workload

TITLE = "Beside other libraries"
METHOD = """
These rows time one weight or one set of counts, which does not predict the time of training; [whole jobs](#whole-jobs)
do. Each side has one thread, and loading the model is not timed.

- torch-struct works in single precision, PyTorch's default, so its log weight is checked to 1e-4 and its counts to
  1e-3. It keeps preterminals apart from nonterminals, so it is given each symbol as both. Its marginals are taken as
  the gradient of `CKY().sum`, which spares it the second-order graph that its `marginals` builds.
- hmmlearn is `CategoricalHMM(implementation="scaling").score`.
- NLTK is `LeftCornerChartParser.chart_parse` on the original grammar. It fills a chart from which trees can be listed,
  where perplc counts them. Listing them, to check the counts, is not timed.
"""


def cases(settings: Settings) -> Iterator[Case]:
    words = settings.pick(40, 8)
    yield Case("peers", f"`dense`, {words} words", partial(_torch_struct_weight, words, settings))
    yield Case("peers", f"`counts` on `dense`, {words} words", partial(_torch_struct_counts, words, settings))
    words = settings.pick(100_000, 10_000)
    yield Case("peers", f"`hmm`, {words:,} words", partial(_hmmlearn, words, settings))
    stride = settings.pick(1, 20)
    name = "`commandtalk`" + f", one sentence in {stride}" * (stride > 1)
    yield Case("peers", name, partial(_nltk, stride, settings))


def warm(settings: Settings) -> Iterator[Case]:
    def counts() -> Row:
        work = workloads.dense(2, 2)
        work.model().counts(**work.inputs[0])
        return {}

    yield Case("peers", "dense", counts)
    yield Case("peers", "hmm", partial(workloads.warm, workloads.hmm))


def _torch_struct_weight(words: int, settings: Settings) -> Row:
    work = workloads.dense(words)
    parser, scores = _torch_struct(work)
    import torch

    with torch.no_grad():
        found, first = timed(settings, lambda: parser.sum(scores).item())
        (second,) = best_times(settings, lambda: parser.sum(scores), seconds=0, rounds=1)
    in_perplc = work.in_perplc()
    require_close(in_perplc(), found, rtol=1e-4)
    return _row("torch-struct", _best(settings, in_perplc), min(first, second), 100)


def _torch_struct_counts(words: int, settings: Settings) -> Row:
    work = workloads.dense(words)
    parser, scores = _torch_struct(work)
    _, theirs = timed(settings, lambda: parser.sum(scores).sum().backward())
    m = work.bindings["Symbol"]
    counts = partial(work.model().counts, **work.inputs[0], threads=1)
    _, binary = workloads.lexical_and_binary(counts()["rule"])
    require_close(binary, scores[1].grad.view(m, 2, m, 2, m).sum((1, 3)).numpy(), rtol=1e-3, atol=0)
    return _row("torch-struct", _best(settings, counts), theirs, 50)


def _torch_struct(work: Workload) -> tuple[Any, tuple[Any, ...]]:
    require_peer("torch")
    require_peer("torch_struct")
    warnings.simplefilter("ignore")
    import torch
    import torch_struct

    torch.set_num_threads(1)
    m = work.bindings["Symbol"]
    lexical, binary = workloads.lexical_and_binary(work.bindings["rule"])
    tables = lexical.T[work.inputs[0]["w"]], np.tile(binary.reshape(m, m, m), (1, 2, 2)), work.bindings["start"]
    return torch_struct.CKY(), tuple(torch.tensor(table[None]).log().float().contiguous() for table in tables)


def _hmmlearn(words: int, settings: Settings) -> Row:
    require_peer("hmmlearn")
    from hmmlearn.hmm import CategoricalHMM

    work = workloads.hmm(words)
    peer = CategoricalHMM(work.bindings["State"], n_features=workloads.WORDS, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (work.bindings[key] for key in ("start", "step", "emit"))
    in_perplc, in_peer = work.in_perplc(), partial(peer.score, work.inputs[0]["w"][:, None])
    require_close(in_perplc(), in_peer())
    ours, theirs = best_times(settings, in_perplc, in_peer, rounds=5)
    return _row("hmmlearn", ours, theirs, 10)


def _nltk(stride: int, settings: Settings) -> Row:
    require_peer("nltk")
    import nltk

    work = workloads.commandtalk(settings.data)
    text = (settings.data / "commandtalk" / "commandtalk.cfg").read_text(encoding="latin-1")
    grammar = nltk.CFG.fromstring(text)
    parser = nltk.LeftCornerChartParser(grammar)
    sentences = [[work.bindings["Word"][k] for k in inputs["w"]] for inputs in work.inputs[::stride]]
    trees, theirs = [], 0.0
    for sentence in sentences:
        chart, seconds = timed(settings, partial(parser.chart_parse, sentence))
        trees.append(sum(1 for _ in chart.parses(grammar.start())))
        theirs += seconds
    # Both sides are given words as text.
    in_perplc = replace(work, inputs=[{"w": sentence} for sentence in sentences]).in_perplc()
    require_close(np.exp(in_perplc()), trees)
    return _row("nltk", _best(settings, in_perplc), theirs, 60)


def _best(settings: Settings, action: Callable[[], object]) -> float:
    return best_times(settings, action, seconds=0.5)[0]


def _row(peer: str, ours: float, theirs: float, target: float) -> Row:
    return {"peer": f"{peer} {importlib.metadata.version(peer)}", "ours": ours, "theirs": theirs, "target": target}


def write(rows: list[Row], pictures: Path) -> Iterator[Block]:
    def cells(row: Row) -> list[str]:
        return [row["peer"], *both_times(row), *at_least(1 / ratio(row), row["target"])]

    yield table(["work", "library", "perplc", "the library", "times as fast", "target", ""], rows, cells)
    yield METHOD
