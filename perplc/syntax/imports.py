"""Parse a program together with the files that it imports.

All the files share one scope, so an import is replaced by its file's declarations, and a file that is reached twice
counts once. An imported file's final term, if it has one, is ignored. A file's name depends only on the importer's
name and the path written, so the same program can be parsed again from stored texts.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping

from perplc.support.diagnostics import CompileError, Sources, beyond, error
from perplc.syntax.parser import File, parse_file
from perplc_ir import ast
from perplc_ir.source import Span
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import SOURCE_SIZE
from perplc_runtime.support.text import read_text


def parse(
    text: str, file: str = "<string>", sources: Sources | None = None, comparisons: bool = True
) -> ast.ParsedProgram:
    """Imports are read from `sources` if that is given (an earlier parse's), and otherwise from the disk.

    Without `comparisons`, every `<` and `>` is a bracket.
    """
    texts = {file: text}
    try:
        files = _parse_files(file, texts, sources, comparisons)
        root = files[file]
        if root.main is None:
            raise _no_final_term(root, file)
    except CompileError as fault:
        fault.with_sources(texts)
        raise
    return ast.ParsedProgram(tuple(_declarations(file, files, texts)), root.main, texts)


def _parse_files(root: str, texts: dict[str, str], stored: Sources | None, comparisons: bool) -> dict[str, File]:
    """Each file that is reached. `texts` has the root's, and gains the others'."""
    files = {root: _parse_text(texts[root], root, comparisons)}
    unfinished = {root: _imports(files[root])}
    while unfinished:
        importer = next(reversed(unfinished))
        item = next(unfinished[importer], None)
        if item is None:
            del unfinished[importer]
            words = {word for each in _imports(files[importer]) for word in files[_name(each, importer)].words}
            if not words <= files[importer].words:
                files[importer] = parse_file(texts[importer], importer, words, comparisons)
            continue
        name, chain = _name(item, importer), [os.path.normpath(each) for each in unfinished]
        if name in chain:
            cycle = " imports ".join([*chain[chain.index(name) :], name])
            raise error("these imports form a cycle", item.span, notes=[cycle], help=_CYCLE_HELP)
        if name not in files:
            texts[name] = _read(name, item, stored)
            files[name] = _parse_text(texts[name], name, comparisons)
            unfinished[name] = _imports(files[name])
    return files


def _parse_text(text: str, file: str, comparisons: bool) -> File:
    if len(text) > SOURCE_SIZE.value:
        raise beyond(SOURCE_SIZE, "this file has", Span(file, 1, 1, 1, 2))
    return parse_file(text, file, comparisons=comparisons)


def _imports(file: File) -> Iterator[ast.Import]:
    return (item for item in file.declarations if isinstance(item, ast.Import))


def _name(item: ast.Import, importer: str) -> str:
    return os.path.normpath(os.path.join(os.path.dirname(importer), item.path))


def _declarations(root: str, files: Mapping[str, File], texts: Sources) -> Iterator[ast.Declaration]:
    # Two paths can lead to one file; its text says so without asking the disk.
    owners = set({text: name for name, text in reversed(list(texts.items()))}.values())
    reached, unfinished = {root}, [(root, iter(files[root].declarations))]
    while unfinished:
        file, items = unfinished[-1]
        item = next(items, None)
        if item is None:
            unfinished.pop()
        elif not isinstance(item, ast.Import):
            yield from [item] * (file in owners)
        elif (name := _name(item, file)) not in reached:
            reached.add(name)
            unfinished.append((name, iter(files[name].declarations)))


_CYCLE_HELP = "move what the files share into a file of its own"


def _read(name: str, item: ast.Import, stored: Sources | None) -> str:
    if stored is not None:
        if name not in stored:
            raise error(f"cannot import {name}: it is not among the stored sources", item.span)
        return stored[name]
    if not os.path.isfile(name):
        reason = "it is not a regular file" if os.path.exists(name) else "there is no such file"
        raise error(f"cannot import {name}: {reason}", item.span, help="a path is relative to the importing file")
    if os.path.getsize(name) > SOURCE_SIZE.value:
        raise beyond(SOURCE_SIZE, f"{name} has", item.span)
    try:
        return read_text(os.path.join(os.curdir, name) if name == "-" else name)
    except DataError as fault:
        raise error(f"cannot import {name}", item.span, notes=[str(fault)]) from None


def _no_final_term(root: File, file: str) -> CompileError:
    line, column = root.declarations[-1].span[3:] if root.declarations else (1, 1)
    return error(
        "expected the program's final expression, but the file ends",
        Span(file, line, column, line, column + 1),
        help="end with the expression to evaluate, on a line of its own that is not indented",
    )
