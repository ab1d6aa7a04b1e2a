"""What each `-o` of `perplc fit` means: one table, a grammar, a kernel file, or a folder of tables."""

from __future__ import annotations

import argparse
import json
import os
import tempfile
from collections.abc import Callable

from perplc.api.kernel import Kernel, model_of
from perplc.cli import output
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.training.weights import needs_logs
from perplc_runtime.binding.tables import Rows
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import write_atomically
from perplc_runtime.support.text import compose

Writer = Callable[[Kernel, str], None]


def destinations(options: argparse.Namespace, model: Model, learned: tuple[str, ...]) -> list[tuple[str, Writer]]:
    """A table or a model may replace the one that it was trained from, but not the data, nor another output."""
    found = [_destination(text, model, learned) for text in dict.fromkeys(options.output)]
    taken = {os.path.realpath(options.checkpoint): "--checkpoint"} if options.checkpoint else {}
    for path, _ in found:
        output.keep_sources(path, options, replaceable=[options.program, *(file for _, file in options.param)])
        if (place := os.path.realpath(path)) in taken:
            raise UsageError(f"{path} is written twice: by -o and by {taken[place]}")
        taken[place] = "another -o"
    return found


def _destination(text: str, model: Model, learned: tuple[str, ...]) -> tuple[str, Writer]:
    """Where and how to write. It is tried on the untrained model first, so that no training is lost to a bad name."""
    name, equals, path = text.partition("=")
    if equals and (compose(name) in model.parameters or name.isidentifier()):
        name, path = model.resolved.parameter(compose(name)).name, os.path.expanduser(path)
        if not path or os.path.isdir(path):
            raise UsageError(f"-o {text} needs a file's name, as in -o {name}={os.path.join(path, name)}.tsv")
    elif (path := text).endswith(("/", os.sep)) or os.path.isdir(path):
        _check_folder(path, make=True)
        return path, _write_folder
    elif path.lower().endswith(".kernel"):
        _check_folder(os.path.dirname(path))
        return path, Kernel.save
    elif path.lower().endswith((".cfg", ".pcfg")) and "rule" in learned:
        name = "rule"
    elif len(learned) == 1:
        name = learned[0]
    else:
        raise UsageError(f"say which table goes to {path}, as in -o {learned[0]}={path}; or end it with .kernel or /")

    def write(trained: Kernel, path: str) -> None:
        trained.save_table(name, path)

    _check_folder(os.path.dirname(path))
    with tempfile.TemporaryDirectory() as scratch:
        try:
            write(Kernel(model), trial := os.path.join(scratch, os.path.basename(path)))
        except DataError as error:
            raise DataError(str(error).replace(trial, path)) from None
    return path, write


def _check_folder(folder: str, make: bool = False) -> None:
    try:
        if make:
            os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder or os.curdir).close()
    except OSError as error:
        raise DataError(f"cannot write in the folder {folder or os.curdir}: {error.strerror}") from None


def _write_folder(model: Kernel, folder: str) -> None:
    """Every table as it was bound, and the names of the open types, which an array lacks.

    Only text can hold a weight that is beyond the range of a double.
    """
    resolved = model_of(model).resolved
    for name, table in resolved.bindings.tables.items():
        is_text = isinstance(table, Rows) or needs_logs(resolved, name)
        model.save_table(name, os.path.join(folder, f"{name}.{'tsv' if is_text else 'npy'}"))
    for name, given in model.open_types.items():
        if not isinstance(given, int):
            write_atomically(os.path.join(folder, f"{name}.json"), json.dumps(given, indent=0) + "\n")
