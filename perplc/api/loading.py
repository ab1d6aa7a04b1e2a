"""From a PROGRAM (source, a kernel file, or a format that has an importer) to a `Kernel`.

An imported file becomes source or an FGG, with tables to bind, and from there on goes the way of any other program.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

from perplc.api.kernel import Kernel, model_of
from perplc.engine.model import Model
from perplc.engine.program import compile_origin
from perplc.formats import importers
from perplc.formats.imported import Imported
from perplc_ir import plan_json
from perplc_ir.nodes import NamedTuple
from perplc_runtime import kernel_file
from perplc_runtime.binding.bindings import Bindings
from perplc_runtime.kernel_file import Contents, Origin
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import SOURCE_SIZE
from perplc_runtime.support.text import FilePath, compose, decode_text, file_name, read_bytes
from perplc_runtime.values.names import quote


class Loaded(NamedTuple):
    """A PROGRAM that has been read but not compiled. `contents` is there if it was a kernel file."""

    origin: Origin
    bindings: Mapping[str, Any] | None = None
    contents: Contents | None = None


def load_kernel(
    path: FilePath,
    backend: str | None = None,
    *,
    optimize: bool = True,
    forced: Mapping[str, str] | None = None,
    plan_only: bool = False,
    table_order: str | None = None,
    model: str | None = None,
    min_count: int | None = None,
) -> Kernel:
    """Load source, a file that `perplc build` wrote, or a file of any format that can be imported.

    What is not in the cache is compiled. By default a program with inputs runs natively. A kernel file holds native
    code, and is to be trusted like a program; with `plan_only` that code is ignored and made again from the plan.
    `forced` maps a recursive type to "D" or "R", the way to eliminate it. `table_order` says whose order the
    tables of a `.uai` or `.xdsl` file are in: "standard", "pgmpy" or "pyagrum". By default it is detected.
    `model` is the name of a profile, in an `.hmm` file that has several. In a treebank, a word that occurs fewer
    than `min_count` times becomes `<unk>`.
    """
    if hasattr(path, "productions"):
        return from_nltk(path, backend)
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"load_kernel takes a file's path, not {quote(path)}")
    return make_kernel(read_program(path, optimize, forced, table_order, model, min_count), backend, plan_only)


def compile(
    source: str,
    backend: str | None = None,
    *,
    file: FilePath = "<string>",
    optimize: bool = True,
    forced: Mapping[str, str] | None = None,
) -> Kernel:
    """`load_kernel` for source in a string. Messages call it `file`, and imports are relative to that."""
    if not isinstance(source, str):
        raise DataError(f"compile takes source text, not {quote(source)}; load_kernel takes a path")
    text = re.sub("\r\n?", "\n", compose(source).removeprefix("\ufeff"))
    return make_kernel(from_imported(Imported(text), str(file), optimize, forced), backend)


def from_nltk(grammar: Any, backend: str | None = None) -> Kernel:
    """A kernel, with the input `w`, for an `nltk.CFG` (whose rules each weigh 1) or an `nltk.PCFG`."""
    from perplc.formats.grammars.nltk_grammar import read_nltk

    return make_kernel(from_imported(importers.from_grammar(read_nltk(grammar)), "<nltk grammar>"), backend)


def read_program(
    path: FilePath,
    optimize: bool = True,
    forced: Mapping[str, str] | None = None,
    table_order: str | None = None,
    model: str | None = None,
    min_count: int | None = None,
) -> Loaded:
    choices = importers.Choices(table_order, model, min_count)
    name, data = file_name(path), read_bytes(path)
    if data.startswith(kernel_file.MAGIC) or (data and kernel_file.MAGIC.startswith(data)):
        choices.check(None, name)
        contents = kernel_file.read(data, name)
        return Loaded(contents.origin, None, contents)
    if importers.suffix_of(name) == "kernel":
        raise DataError(f"{name} is not a kernel file, or its start is damaged. Build it again")
    importers.refuse_unsupported(name)
    text = decode_text(data, name)
    kind = importers.format_of(name, text)
    choices.check(kind, name)
    return from_imported(importers.import_text(text, name, kind, choices), name, optimize, forced)


def from_imported(
    imported: Imported, name: str, optimize: bool = True, forced: Mapping[str, str] | None = None
) -> Loaded:
    program, bindings, notes = imported
    options = bool(optimize), _checked_methods(forced)
    if not isinstance(program, str):
        return Loaded(Origin(name, {}, plan_json.dumps(program), *options, notes), bindings)
    SOURCE_SIZE.check(len(program), f"{name} has")
    return Loaded(Origin(name, {name: program}, "", *options, notes), bindings)


def _checked_methods(forced: Any) -> tuple[tuple[str, str], ...]:
    pairs: list[tuple[Any, Any]] = (
        list(forced.items()) if isinstance(forced, Mapping) else [(forced, None)] if forced else []
    )
    if not all(isinstance(name, str) and isinstance(way, str) and way in ("D", "R") for name, way in pairs):
        raise DataError(f'`forced` maps the names of recursive types to "D" or "R", but this is {quote(forced)}')
    return tuple(sorted(pairs))


def make_kernel(loaded: Loaded, backend: str | None = None, plan_only: bool = False) -> Kernel:
    """With no backend, a program that has inputs gets "native" and is built now, and any other gets "auto"."""
    if loaded.contents is None:
        program, bindings = compile_origin(loaded.origin), Bindings()
    else:
        from perplc.engine.stored import checked_program

        program, bindings = checked_program(loaded.contents, plan_only), loaded.contents.bindings
    has_inputs = any(declared.is_given for declared in program.plan().interface.inputs)
    kernel = Kernel(Model(program, bindings, backend or ("native" if has_inputs else "auto")))
    if loaded.bindings:
        kernel = kernel.bind(**loaded.bindings)
    if kernel.backend == "native":
        model_of(kernel).build()
    return kernel
