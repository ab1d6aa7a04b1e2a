"""Read the files that `--lattice` names."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Mapping
from typing import Any

from perplc.api.lattice import Lattice
from perplc.formats.openfst import read_symbols
from perplc_runtime.inputs.corpus import Record
from perplc_runtime.support.errors import DataError


def read_lattice(path: str, options: argparse.Namespace) -> Lattice:
    return _read(path, options, read_symbols(options.symbols))


def lattice_records(folder: str, options: argparse.Namespace) -> Iterator[Record]:
    """A record for each file, in order of name. The symbol table may be among them."""
    symbols = read_symbols(options.symbols)
    try:
        names = sorted(entry.name for entry in os.scandir(folder) if entry.is_file() and entry.name[0] != ".")
    except OSError as error:
        raise DataError(f"cannot read {folder}: {error.strerror}") from None
    for name, path in ((name, os.path.join(folder, name)) for name in names):
        if not (options.symbols and os.path.exists(options.symbols) and os.path.samefile(path, options.symbols)):
            try:
                yield Record(path, repr(lattice := _read(path, options, symbols))[1:-1], lattice, name)
            except DataError as error:
                yield Record(path, "", DataError(str(error).replace(f"{path}:", "line ", 1)), name)


def _read(path: str, options: argparse.Namespace, symbols: Mapping[int, Any] | None) -> Lattice:
    labels = options.lattice_labels
    return Lattice.read(
        path,
        symbols,
        acceptor=labels and labels == "acceptor",
        side="input" if labels == "input" else "output",
        weights=options.lattice_weights,
        acoustic_scale=options.acoustic_scale,
    )
