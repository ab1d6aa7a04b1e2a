"""The state of training after some iterations, in a sealed file that is replaced whole.

    file = MAGIC, a line of JSON, the learned weights as little-endian doubles, SHA-256 of all that

The JSON has a digest of the program, its first tables, the corpus and the settings. Only the same run resumes from the
file, and it then ends with the very tables that it would have had without the interruption.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc.batching.chunks import Chunk
from perplc.engine.model import Model
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import seal, unseal, write_atomically
from perplc_runtime.support.text import FilePath
from perplc_runtime.weights.table import Floats

MAGIC = b"\x89perplc checkpoint 1\n"


class State(NamedTuple):
    """The learned weights after an update for each of the log likelihoods, and the inputs that last weighed 0."""

    weights: Mapping[str, Floats]
    log_likelihoods: tuple[float, ...] = ()
    skipped: tuple[int, ...] = ()


def run_digest(model: Model, chunks: Sequence[Chunk], settings: Any) -> str:
    digest, origin = hashlib.sha256(), model.program.origin
    digest.update(repr((list(origin.texts.values()), origin.fgg, model.open_types, settings)).encode())
    for block in (block for name in model.parameters for block in model.resolved.blocks[name]):
        digest.update(block.mantissas.tobytes() + (b"" if block.coordinates is None else block.coordinates.tobytes()))
    for chunk in chunks:
        digest.update(repr((chunk.places, chunk.value, [call.lengths for call in chunk.calls])).encode())
        digest.update(b"".join(matrix.tobytes() for matrix in chunk.scores.values()))
        digest.update(b"".join(column.tobytes() for call in chunk.calls for column in call.columns))
    return digest.hexdigest()


def save(path: FilePath, run: str, state: State) -> None:
    header = json.dumps({"run": run, "log_likelihoods": state.log_likelihoods, "skipped": state.skipped})
    arrays = [array.astype("<f8").tobytes() for array in state.weights.values()]
    write_atomically(path, seal(b"".join([MAGIC, header.encode(), b"\n", *arrays])))


def resume(path: FilePath, run: str, first: State) -> State:
    """The state in the file. If there is none yet, `first` is written, so that a bad path is found before any work."""
    name = os.fspath(path)
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        save(path, run, first)
        return first
    try:
        with open(path, "rb") as file:
            sealed = file.read() if file.read(len(MAGIC)) == MAGIC else None
    except OSError as error:
        raise DataError(f"cannot read {name}: {error.strerror}") from None
    if sealed is None:
        raise DataError(f"{name} exists and is not a checkpoint; name another file")
    if (content := unseal(MAGIC + sealed)) is None:
        raise DataError(f"the checkpoint {name} has been cut short or altered; delete it to start again")
    line, _, data = content[len(MAGIC) :].partition(b"\n")
    header = json.loads(line)
    if header["run"] != run:
        raise DataError(
            f"the checkpoint {name} is of another run: the program, the starting tables, the corpus, the learned "
            "parameters or the smoothing differ. Delete it to start again, or name another file"
        )
    ends = np.cumsum([array.size for array in first.weights.values()])
    parts = np.split(np.frombuffer(data, "<f8").astype(np.float64), ends[:-1])
    weights = {each: part.reshape(like.shape) for (each, like), part in zip(first.weights.items(), parts)}
    return State(weights, tuple(header["log_likelihoods"]), tuple(header["skipped"]))
