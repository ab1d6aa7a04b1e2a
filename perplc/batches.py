"""Weigh a batch a piece at a time: because it has soft inputs, or because workers share it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from perplc.kernel import Kernel
from perplc.pieces import Piece, Task, cut, settle_backend
from perplc.runner import check_backend
from perplc.soft.models import bind_scores
from perplc.workers import Pool, Workers, workers_of
from perplc_runtime.bound import Encoded
from perplc_runtime.results import ALL, GatheredResults, Result, Results

WEIGH = Task("weight", lambda model, value: model.runner())
PIECES_PER_WORKER = 4


def weigh(
    model: Kernel, inputs: Mapping[str, Iterable[Any]], threads: int | None, pool: Pool | None, backend: str
) -> Results:
    return _gather(model, cut(model, WEIGH, inputs), threads, workers_of(pool), backend)


def weigh_encoded(model: Kernel, calls: Sequence[Encoded], threads: int | None, pool: Pool, backend: str) -> Results:
    whole = Piece(list(range(len(calls))), ALL, {}, list(calls))
    return _gather(model, [whole] if calls else [], threads, workers_of(pool), backend)


def _gather(model: Kernel, pieces: Sequence[Piece], threads: int | None, workers: Workers, backend: str) -> Results:
    backend = settle_backend(model, WEIGH, pieces, check_backend(backend))
    # Nothing is summed over calls here, so these cuts may depend on the workers.
    parts = math.ceil(PIECES_PER_WORKER * workers.count / max(len(pieces), 1)) if workers.count > 1 else 1
    pieces = [
        piece._replace(places=piece.places[first::parts], calls=piece.calls[first::parts])
        for piece in pieces
        for first in range(min(parts, len(piece.calls)))
    ]
    found: dict[int, Result] = {}
    for piece, results in zip(pieces, workers.map(_weigh_piece, model, pieces, workers.threads(threads), backend)):
        found.update(zip(piece.places, results))
    return GatheredResults([found[place] for place in range(len(found))])


def _weigh_piece(model: Kernel, piece: Piece, threads: int | None, backend: str) -> list[Result]:
    return list(bind_scores(model, piece.scores).run_encoded(piece.calls, threads, backend))
