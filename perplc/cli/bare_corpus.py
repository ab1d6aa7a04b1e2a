"""Read the corpus of `perplc fit --random` before the vocabulary is known. It is read once, since it may be a pipe."""

from __future__ import annotations

import argparse
import os
from typing import Any

import numpy as np

from perplc.cli import corpora
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.training.starts import vocabulary_types, with_tables_for
from perplc_runtime.binding.bindings import MissingExtern
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import LARGEST_SIZE, Mentions
from perplc_runtime.values.types import Types

FIRST_LETTER = 1 << 30


class _AnyWord(Mentions):
    """An open type that has every word and every index. A letter's index is its code, from `FIRST_LETTER` on."""

    def __init__(self, type_name: str) -> None:
        super().__init__(type_name)
        self.size = LARGEST_SIZE

    def get(self, value: Any) -> int | None:
        is_letter = isinstance(value, str) and len(value) == 1 and not value.isspace()
        return FIRST_LETTER + ord(value) if is_letter else None


def read_bare_corpus(
    options: argparse.Namespace, model: Model, drawn: tuple[str, ...], beside: str | None
) -> corpora.Corpus:
    """As `corpora.read_whole`, for a model that lacks the tables `drawn`."""
    files = dict(options.corpus)
    has_tables = not model.table_names.isdisjoint(files)
    for name in (name for name in model.parameters if name not in (*model.resolved.bindings.tables, *drawn, *files)):
        raise MissingExtern(f"the parameter `{name}` is not given; add --param {name}=FILE or --random {name}")
    if not (names := vocabulary_types(model, files)):
        return corpora.read_whole(options, with_tables_for(model, drawn, {}), beside)
    if options.unknown is not None or options.ambiguous or has_tables:
        raise UsageError(f"--unknown, --ambiguous and a corpus of tables need the words: add --type {names[0]}=FILE")
    if options.lattice:
        return corpora.read_whole(options, with_tables_for(model, drawn, _lattices(options, names[0])), beside)
    types = Types(model.interface.datatypes, {**model.resolved.types.open_types, **{n: _AnyWord(n) for n in names}})
    corpus = corpora.read_whole(options, Model(model.program, model.resolved._replace(types=types, missing=())), beside)
    return corpus._replace(columns={name: [*map(_spelled, column)] for name, column in corpus.columns.items()})


def _lattices(options: argparse.Namespace, open_type: str) -> dict[str, list[Any]]:
    """Unlike lines, they are read twice. A file that is at fault is reported the second time."""
    from perplc.cli.lattices import lattice_records

    if len(options.lattice) < len(options.corpus) or not all(os.path.isdir(path) for _, path in options.lattice):
        raise UsageError(f"only folders of lattices can give the words: add --type {open_type}=FILE")
    columns = {name: [record.value for record in lattice_records(path, options)] for name, path in options.lattice}
    return {name: [each for each in column if not isinstance(each, DataError)] for name, column in columns.items()}


def _spelled(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size and value.min() >= FIRST_LETTER:
        return [*map(chr, (value - FIRST_LETTER).tolist())]
    return value
