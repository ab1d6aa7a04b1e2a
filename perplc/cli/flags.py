"""Declare the flags that commands share, and read their text. Nothing here opens a file or compiles."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
from collections.abc import Iterable
from typing import Any

from perplc.cli.main import UsageError
from perplc_runtime.inputs.corpus import FORMATS
from perplc_runtime.support.text import compose


def add_program(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "program", type=path, metavar="PROGRAM", help="source, a kernel file or a file to import; - is standard input"
    )
    group = parser.add_argument_group("compiling")
    group.add_argument(
        "-O", dest="optimize", type=int, choices=(0, 1), default=1, help="simplify (1, the default) or not"
    )
    for letter, verb in (("d", "defunctionalize"), ("r", "refunctionalize")):
        group.add_argument(
            f"-{letter}", f"--{verb}", action="append", default=[], metavar="TYPE", help=f"{verb} this type"
        )
    group.add_argument("--plan-only", action="store_true", help="ignore the native code in a kernel file")
    group.add_argument(
        "--table-order",
        choices=("standard", "pgmpy", "pyagrum"),
        help="whose order the tables of a .uai or .xdsl file are in; default: detected",
    )
    group.add_argument("--model", dest="model_name", metavar="NAME", help="the profile to use, in an .hmm file")


def add_bindings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parameters and open types")
    add_assignment(
        group, "--param", "NAME=FILE|TEXT", "a table (.csv, .tsv, .xlsx, .npy, .json), or one value of weight 1"
    )
    add_assignment(group, "--type", "NAME=FILE|SIZE", "an open type: a name on each line, or a size")
    group.add_argument(
        "--log", action="append", default=[], type=argument_text, metavar="NAME", help="this table holds logarithms"
    )


def add_inputs(parser: argparse.ArgumentParser, with_corpora: bool = True) -> None:
    group = parser.add_argument_group("inputs")
    add_assignment(group, "--input", "NAME=TEXT", "a value; a list may be bare words")
    if with_corpora:
        about = "many values or tables: lines, JSON Lines, FASTA, FASTQ or .npy; - is standard input"
        add_assignment(group, "--corpus", "NAME=FILE", about)
        group.add_argument("--corpus-format", choices=FORMATS, help="default: by the suffix, then by the first line")
    group.add_argument("--chars", action="store_true", help="split text into characters, not words")
    group.add_argument(
        "--unknown", type=argument_text, metavar="TOKEN", help="read each word that the model lacks as this one"
    )
    add_assignment(group, "--ambiguous", "CODE=LETTERS", "read this code as any of these symbols, as in N=ACGT")
    _add_lattices(parser, with_corpora)


class LatticePath(str):
    """What `--lattice` names. A file goes among the values of `--input`, and a folder among those of `--corpus`."""

    __slots__ = ()


class _AddLattice(argparse.Action):
    def __call__(self, parser: Any, options: argparse.Namespace, given: Any, option_string: Any = None) -> None:
        name, path = given
        if not path:
            raise argparse.ArgumentError(self, f"{name}= needs a file's name")
        kind = "corpus" if hasattr(options, "corpus") and os.path.isdir(path) else "input"
        setattr(options, kind, [*getattr(options, kind), (name, LatticePath(path))])
        options.lattice = [*options.lattice, (name, path)]


def _add_lattices(parser: argparse.ArgumentParser, with_corpora: bool) -> None:
    group = parser.add_argument_group("lattices")
    about = "a lattice in OpenFst's text format" + "; a folder of them is a corpus" * with_corpora
    add_assignment(group, "--lattice", "NAME=FILE", about, _AddLattice)
    group.add_argument("--symbols", type=path, metavar="FILE", help="the symbol table for labels that are numbers")
    group.add_argument(
        "--lattice-labels",
        choices=("acceptor", "input", "output"),
        help="which labels the elements are; default: an acceptor's, or a transducer's output labels",
    )
    group.add_argument(
        "--lattice-weights",
        choices=("cost", "log", "probability"),
        default="cost",
        help="default: cost, the negative of a natural logarithm",
    )
    group.add_argument(
        "--acoustic-scale", type=amount, default=1.0, metavar="X", help="multiplies the second of Kaldi's two costs"
    )


def add_execution(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each input")
    add_backend(parser)
    parser.add_argument("--threads", type=positive_integer, metavar="N", help="default: every core")


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=("auto", "native", "numpy"), default="auto", help="default: auto, by cost")


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="share the inputs among a Dask scheduler's workers")


def add_assignment(group: argparse._ArgumentGroup, flag: str, metavar: str, help: str, action: Any = "append") -> None:
    def assignment(text: str) -> tuple[str, str]:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise argparse.ArgumentTypeError(f"expected {metavar}, not {text!r}")
        # The shell does not expand a tilde after `NAME=`.
        value = os.path.expanduser(value) if value.startswith("~/") else value
        return argument_text(name.strip()), value if os.path.exists(value) else argument_text(value)

    group.add_argument(flag, type=assignment, action=action, default=[], metavar=metavar, help=help)


def argument_text(argument: str) -> str:
    """Bytes that the locale's encoding could not read are tried as UTF-8."""
    with contextlib.suppress(UnicodeError):
        argument = argument.encode(errors="surrogateescape").decode()
    return compose(argument)


def path(text: str) -> str:
    """An empty one is most often a shell variable that is not set."""
    if not text:
        raise argparse.ArgumentTypeError("expected a file's name, but it is empty")
    return text


def positive_integer(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a positive integer, not {text!r}")
    return int(text)


def whole_number(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(text)


def amount(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number that is not negative, not {text!r}")


def once_each(assignments: Iterable[tuple[str, str]]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in assignments:
        if name in found:
            raise UsageError(f"`{name}` is given twice")
        found[name] = value
    return found
