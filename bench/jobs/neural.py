"""Steps of training and decoding with a network's scores. Importing this module imports PyTorch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

import perplc
import perplc.torch
from bench import workloads
from bench.jobs import Job
from bench.settings import MODELS


def indexed(name: str, **bindings: Any) -> Any:
    return workloads.kernel(MODELS / f"{name}.ppl").bind(**bindings).build()


def logits(rng: Generator, *shape: int) -> torch.Tensor:
    return torch.tensor(3 * rng.normal(size=shape), dtype=torch.float32, requires_grad=True)


def training_step(target: float, ours: Callable[[], Any], theirs: Callable[[], Any], leaf: torch.Tensor) -> Job:
    def step(side: Callable[[], Any]) -> Callable[[], Any]:
        return lambda: torch.autograd.grad(side().sum(), leaf)[0].numpy()

    return Job(target, step(ours), step(theirs), lambda ours, theirs: np.allclose(ours, theirs, atol=2e-3))


def chain(emit: torch.Tensor, step: torch.Tensor, n: torch.Tensor, reduce: Callable[..., torch.Tensor]) -> torch.Tensor:
    alpha = emit[:, 0]
    for i in range(1, emit.shape[1]):
        alpha = torch.where((i < n)[:, None], reduce(alpha[:, :, None] + step, 1) + emit[:, i], alpha)
    return reduce(alpha, 1)


def crf_step(rng: Generator, rows: int = 32, longest: int = 40, tags: int = 17) -> Job:
    model, emit, step = (
        indexed("crf", Tag=tags, start=np.ones(tags)),
        logits(rng, rows, longest, tags),
        logits(rng, tags, tags),
    )
    n = torch.tensor(rng.integers(10, longest + 1, size=rows))
    return training_step(
        0.25,
        lambda: perplc.torch.log_weight(model, {"n": n, "emit": emit}, {"step": step}, log=True, threads=1),
        lambda: chain(emit, step, n, torch.logsumexp),
        emit,
    )


def crf_decode(rng: Generator, rows: int = 32, longest: int = 40, tags: int = 17) -> Job:
    model, emit, step = (
        indexed("crf", Tag=tags, start=np.ones(tags)),
        logits(rng, rows, longest, tags),
        logits(rng, tags, tags),
    )
    n = torch.tensor(rng.integers(10, longest + 1, size=rows))

    def ours() -> Any:
        return perplc.torch.Posterior(model, {"n": n, "emit": emit}, {"step": step}, log=True, threads=1).argmax["emit"]

    return Job(0.4, ours, lambda: torch.autograd.grad(chain(emit, step, n, torch.amax).sum(), emit)[0])


def tree_step(rng: Generator, rows: int = 32, longest: int = 40, labels: int = 30) -> Job:
    model, score = indexed("spans", Label=labels), logits(rng, rows, longest + 1, longest + 1, labels)
    n = torch.tensor(rng.integers(10, longest + 1, size=rows))

    def theirs() -> torch.Tensor:
        span = score.logsumexp(-1)
        by_width = [span.diagonal(1, 1, 2)]
        for width in range(2, longest + 1):
            cells = longest + 1 - width
            halves = [by_width[k - 1][:, :cells] + by_width[width - k - 1][:, k : k + cells] for k in range(1, width)]
            by_width.append(torch.stack(halves).logsumexp(0) + span.diagonal(width, 1, 2))
        return torch.stack([level[:, 0] for level in by_width], 1).gather(1, n[:, None] - 1)

    def ours() -> Any:
        return perplc.torch.log_weight(model, {"n": n, "score": score}, {}, log=True, threads=1)

    return training_step(0.2, ours, theirs, score)


def ctc_step(rng: Generator, rows: int = 16, longest: int = 300, labels: int = 500) -> Job:
    model, raw = indexed("ctc", Label=labels, blank=np.eye(labels)[0]), logits(rng, rows, longest, labels)
    frames = torch.tensor(rng.integers(longest // 2, longest + 1, size=rows))
    targets = [rng.integers(1, labels, size=n // 5) for n in frames.tolist()]
    flat, sizes = torch.tensor(np.concatenate(targets)), list(map(len, targets))

    def ours() -> Any:
        inputs = {"frames": frames, "emit": raw.log_softmax(-1), "target": targets}
        return perplc.torch.log_weight(model, inputs, {}, log=True, threads=1)

    def theirs() -> torch.Tensor:
        logs = raw.log_softmax(-1).transpose(0, 1)
        return -torch.nn.functional.ctc_loss(logs, flat, frames.tolist(), sizes, reduction="none")

    return training_step(0.8, ours, theirs, raw)
