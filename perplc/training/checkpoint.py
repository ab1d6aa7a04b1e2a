"""The state of training after some iterations, in a sealed file that is replaced whole.

    file = MAGIC, a line of JSON, each restart's tables as little-endian doubles, SHA-256 of all that

The JSON has a digest of the user's data: the program, its first tables, the corpus and the settings. How the corpus is
encoded or cut is no part of it. Only the same run resumes from the file, and it then ends with the very tables that it
would have had without the interruption.

The digest in format 1 depends on a plan that can no longer be made. So such a file is taken to be of this run if
running the first iterations again gives what it holds.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from perplc.engine.batch import Batch
from perplc.training.trainer import State, Trainer
from perplc_ir.domains import INT
from perplc_runtime.binding.tables import given_blocks
from perplc_runtime.inputs.columns import InputEncoder, Nodes
from perplc_runtime.inputs.encoder import row_of
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import seal, unseal, write_atomically
from perplc_runtime.support.text import FilePath

MAGIC = b"\x89perplc checkpoint 2\n"
MAGIC_1 = b"\x89perplc checkpoint 1\n"
REPLAYED = 2
"""The first likelihood depends on the program, the tables and the corpus, and the second on the settings as well."""
ROUNDING = 1e-9


def run_digest(trainer: Trainer, results: Sequence[Any], settings: Any) -> str:
    """`results` has the value that each row is conditioned on."""
    model = trainer.batch.model
    digest, origin, resolved = hashlib.sha256(), model.program.origin, model.resolved
    logs = sorted(resolved.bindings.logs)
    digest.update(repr((list(origin.texts.values()), origin.fgg, model.open_types, logs, results, settings)).encode())
    tables = [
        given_blocks(resolved.parameter(name), resolved.bindings.tables[name], resolved.types)
        for name in resolved.blocks
    ]
    blocks = [part for table in tables for block in table for part in block[1:] if part is not None]
    for array in map(np.asarray, (*blocks, *_corpus(trainer.batch))):
        if array.itemsize > 8:  # A long double's bytes include padding.
            array = np.array(np.frexp(array), np.float64)
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8").data)
    return digest.hexdigest()


def _corpus(batch: Batch) -> Iterator[Any]:
    """Every row as arrays, in which two spellings of one value are the same. A table's padding is left out."""
    resolved, encode = batch.model.resolved, batch.model.runner().encode
    declared = [
        each for each in resolved.interface.inputs if each.is_given and each.name not in batch.model.program.soft
    ]
    readers = [InputEncoder(each, (), resolved.types, resolved.bindings.unknown) for each in declared]
    yield [batch.is_log(name) for name in sorted(encode.tables)]
    for row in range(len(batch)):
        values = encode.completed(row_of(batch.columns, row))
        for reader in (each for each in readers if each.name in values):
            value = values[reader.name]
            if isinstance(value, Nodes):
                yield from (value.length, *(value.columns[number] for number in sorted(value.columns)))
            elif reader.symbols is not None:
                yield reader.indices(value)
            elif reader.type == INT or (reader.chain and reader.chain.element is None):
                yield reader.encode(value)[0]
            else:
                yield [number for node in reader.rows(value) for number in node]
        lengths = encode.encoded(values).lengths if encode.tables else ()
        for name in sorted(encode.tables):
            yield from (table.values for table in encode.tables[name].encode(values[name], lengths))


def save(path: FilePath, run: str, states: Sequence[State]) -> None:
    restarts = [{"log_likelihoods": state.log_likelihoods, "skipped": state.skipped} for state in states]
    arrays = [array.astype("<f8").tobytes() for state in states for array in state.numbers.values()]
    header = json.dumps({"run": run, "restarts": restarts})
    write_atomically(path, seal(b"".join([MAGIC, header.encode(), b"\n", *arrays])))


def resume(path: FilePath, run: str, first: State, step: Callable[[State], State]) -> list[State]:
    """The state of each restart in the file. With no file, `first` is written, so a bad path is found at once."""
    name = os.fspath(path)
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        save(path, run, [first])
        return [first]
    try:
        with open(path, "rb") as file:
            magic = file.read(len(MAGIC))
            sealed = magic + file.read() if magic in (MAGIC, MAGIC_1) else None
    except OSError as error:
        raise DataError(f"cannot read {name}: {error.strerror}") from None
    if sealed is None:
        raise DataError(f"{name} exists and is not a checkpoint; name another file")
    if (content := unseal(sealed)) is None:
        raise DataError(f"the checkpoint {name} has been cut short or altered; delete it to start again")
    line, _, data = content[len(MAGIC) :].partition(b"\n")
    header = json.loads(line)
    states = _states([header] if magic == MAGIC_1 else header["restarts"], data, first)
    if not states or not (_is_replayed(states[0], first, step) if magic == MAGIC_1 else header["run"] == run):
        raise DataError(
            f"the checkpoint {name} is of another run: the program, the starting tables, the corpus, the learned "
            "parameters, the seed or the smoothing differ. Delete it to start again, or name another file"
        )
    return states


def _states(restarts: Sequence[dict[str, Any]], data: bytes, like: State) -> list[State]:
    """There are none if the tables are not of the right size."""
    ends = np.cumsum([array.size for array in like.numbers.values()])
    if len(data) != 8 * ends[-1] * len(restarts):
        return []
    states = []
    for restart, flat in zip(restarts, np.frombuffer(data, "<f8").astype(np.float64).reshape(len(restarts), ends[-1])):
        parts = zip(like.numbers.items(), np.split(flat, ends[:-1]))
        numbers = {name: part.reshape(array.shape) for (name, array), part in parts}
        states.append(State(numbers, tuple(restart["log_likelihoods"]), tuple(restart["skipped"])))
    return states


def _is_replayed(stored: State, state: State, step: Callable[[State], State]) -> bool:
    for likelihood in stored.log_likelihoods[:REPLAYED]:
        state = step(state)
        if not np.isclose(state.log_likelihoods[-1], likelihood, rtol=ROUNDING, atol=ROUNDING):
            return False
    pairs = zip(stored.numbers.values(), state.numbers.values())
    return len(stored.log_likelihoods) > REPLAYED or all(
        np.allclose(*pair, rtol=ROUNDING, atol=1e-300) for pair in pairs
    )
