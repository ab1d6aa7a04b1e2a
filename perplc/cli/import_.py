"""`perplc import`: write a file of another format as PERPL source and tables, and say how to run them."""

from __future__ import annotations

import argparse
import os
import shlex
import sys

from perplc.formats import importers
from perplc.formats.as_source import fgg_source, network_source
from perplc.formats.fgg_json.document import read_document
from perplc.formats.grammars.treebank import UNKNOWN, read_treebank
from perplc.formats.grammars.writer import show_grammar
from perplc.formats.imported import Imported
from perplc.pipeline import Compilation
from perplc_runtime.binding.bindings import Bindings, extend, resolve
from perplc_runtime.binding.table_writer import table_text
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.files import write_atomically
from perplc_runtime.support.text import STDIN, file_name, read_text
from perplc_runtime.values.names import natural

EXAMPLES = """
perplc import english.pcfg
perplc import alarm.bif -o models/alarm
perplc import Pfam-A.hmm --model Globin
perplc import trees.mrg --min-count 2
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a grammar, treebank, network, profile or FGG; - is standard input"
    )
    parser.add_argument("-o", "--output", metavar="FOLDER", help="default: a folder here, named after FILE")
    parser.add_argument("--format", choices=importers.FORMATS, help="default: by the suffix")
    parser.add_argument("--table-order", choices=importers.TABLE_ORDERS, help="for .uai, .xdsl; default: detected")
    parser.add_argument("--model", metavar="NAME", help="the profile to use, of several in an .hmm file")
    parser.add_argument(
        "--min-count", type=_count, metavar="N", help=f"in a treebank, rarer words become {UNKNOWN}; default: 1"
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def _count(text: str) -> int:
    if not (count := natural(text)):
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, not {text!r}")
    return count


def run(options: argparse.Namespace) -> int:
    stem, _ = os.path.splitext(os.path.basename(options.file).removesuffix(".gz"))
    stem = "model" if options.file == STDIN else stem
    folder = options.output or stem
    name, choices = file_name(options.file), importers.Choices(options.table_order, options.model, options.min_count)
    text, kind = _read(options.file, options.format)
    choices.check(kind, name)
    grammar = read_treebank(text, name, options.min_count or 1) if kind in importers.TREEBANKS else None
    source, bindings, _ = importers.from_grammar(grammar) if grammar else _as_source(text, name, kind, choices)
    assert isinstance(source, str)
    interface = Compilation(source, f"{stem}.ppl").linear.interface
    assert interface is not None
    parameters = [parameter.name for parameter in interface.parameters]
    resolved = resolve(interface, extend(resolve(interface, Bindings()), bindings or {}))
    files = {f"{name}.tsv": table_text(resolved, name) for name in parameters if name in resolved.blocks}
    # A profile's tables have no entry for the one residue that no state emits.
    listed, bound = interface.open_types if kind == "hmm" else (), resolved.bindings.inputs
    files |= {f"{name}.txt": "".join(f"{each}\n" for each in (bindings or {})[name]) for name in listed}
    unknown = [f"--unknown '{UNKNOWN}'"] if grammar and UNKNOWN in (bindings or {})["Word"] else []
    if grammar:
        files[f"{stem}.pcfg"] = show_grammar(grammar)

    def command(place: str, separator: str) -> str:
        flags = [f"--param {shlex.quote(f'{name}={os.path.join(place, name)}.tsv')}" for name in parameters]
        flags += [f"--type {shlex.quote(f'{name}={os.path.join(place, name)}.txt')}" for name in listed]
        flags += [f"--input {each.name}={bound.get(each.name, 'TEXT')}" for each in interface.inputs if each.is_given]
        flags += [*unknown, *["--chars"] * (kind == "hmm")]
        return separator.join([f"perplc run {shlex.quote(os.path.join(place, stem + '.ppl'))}", *flags])

    header = "In this folder:\n  " + command("", " \\\n    ")
    files[f"{stem}.ppl"] = "".join(f"-- {line}\n" for line in header.splitlines()) + "\n" + source
    _write(folder, files, options.force)
    print(f"perplc: wrote {len(files)} files to {folder}. To run the program:", file=sys.stderr)
    if grammar:
        print("perplc run", shlex.quote(os.path.join(folder, f"{stem}.pcfg")), "--input w=TEXT", *unknown)
    else:
        print(command(folder, " "))
    return 0


def _read(path: str, kind: str | None) -> tuple[str, str]:
    """The file's text and its format."""
    name = file_name(path)
    if kind is None:
        importers.refuse_unsupported(name)
    text = read_text(path)
    if (kind := kind or importers.format_of(name, text)) is None:
        raise DataError(f"cannot tell the format of {name}: give --format {'|'.join(importers.FORMATS)}")
    return text, kind


def _as_source(text: str, name: str, kind: str, choices: importers.Choices) -> Imported:
    if kind == "json":
        return fgg_source(read_document(text, name))
    if kind in importers.NETWORKS:
        return network_source(importers.read_network(text, name, kind, choices.table_order))
    return importers.import_text(text, name, kind, choices)


def _write(folder: str, files: dict[str, str], force: bool) -> None:
    paths = {os.path.join(folder, name): text for name, text in files.items()}
    for path in () if force else filter(os.path.exists, paths):
        raise DataError(f"{path} exists; choose another folder with -o, or replace it with --force")
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise DataError(f"cannot make the folder {folder}: {error.strerror}") from None
    for path, text in paths.items():
        write_atomically(path, text)
