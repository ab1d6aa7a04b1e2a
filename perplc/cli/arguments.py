"""The arguments that commands share (a PROGRAM, and what to bind to it), and the model that they describe."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from perplc.cli import terminal
from perplc.cli.main import UsageError
from perplc.diagnostics import render, wants_colour
from perplc.kernel import Kernel
from perplc.loading import Loaded, make_kernel, read_program
from perplc.program import start_compilation
from perplc_runtime.bindings import MissingExtern
from perplc_runtime.errors import DataError, PerplError
from perplc_runtime.names import quote, suggestion
from perplc_runtime.results import ALL
from perplc_runtime.tables import Rows
from perplc_runtime.text import STDIN, compose
from perplc_runtime.value_text import parse_value

if TYPE_CHECKING:
    from perplc.pipeline import Compilation
    from perplc.workers import Workers


def add_program(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "program", metavar="PROGRAM", help="source, a kernel file or a file to import; - is standard input"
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


def add_bindings(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("parameters and open types")
    add_assignment(group, "--param", "NAME=FILE|TEXT", "a table (.npy, .json, .tsv, .csv), or one value of weight 1")
    add_assignment(group, "--type", "NAME=FILE|SIZE", "an open type: a name on each line, or a size")


def add_execution(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each input")
    parser.add_argument("--backend", choices=("auto", "native", "numpy"), default="auto", help="default: auto, by cost")
    parser.add_argument("--threads", type=positive_integer, metavar="N", help="default: every core")


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="share the inputs among a Dask scheduler's workers")


@contextlib.contextmanager
def cluster(options: argparse.Namespace) -> Iterator[Workers | None]:
    """The workers that `--scheduler` names, if it is given."""
    if options.scheduler is None:
        yield None
        return
    from perplc.workers import connect, workers_of

    with connect(options.scheduler) as client:
        if not client.nthreads():
            terminal.warn(f"the scheduler has no worker yet; start one with: dask worker {options.scheduler}")
        yield workers_of(client)


def result_value(model: Kernel, text: str | None, place: str = "in --value") -> Any:
    """The value that a query is conditioned on. A fault in it is no one input's, so it is found before any runs."""
    if text is None:
        return ALL
    types, domain, text = model.resolved.types, model.interface.result_type, compose(text)
    names = types.names(domain)
    try:
        value = text if names is not None and names.get(text) is not None else parse_value(text)
        return types.from_code(types.code(value, domain), domain)
    except PerplError as error:
        raise type(error)(f"{place}: {error}") from None


def add_assignment(group: argparse._ArgumentGroup, flag: str, metavar: str, help: str) -> None:
    def assignment(text: str) -> tuple[str, str]:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise argparse.ArgumentTypeError(f"expected {metavar}, not {text!r}")
        # The shell does not expand a tilde after `NAME=`.
        value = os.path.expanduser(value) if value.startswith("~/") else value
        return argument_text(name.strip()), value if os.path.exists(value) else argument_text(value)

    group.add_argument(flag, type=assignment, action="append", default=[], metavar=metavar, help=help)


def argument_text(argument: str) -> str:
    """Bytes that the locale's encoding could not read are tried as UTF-8."""
    with contextlib.suppress(UnicodeError):
        argument = argument.encode(errors="surrogateescape").decode()
    return compose(argument)


def positive_integer(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text)):
        raise argparse.ArgumentTypeError(f"expected a positive integer, not {text!r}")
    return int(text)


def once_each(assignments: Iterable[tuple[str, str]]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in assignments:
        if name in found:
            raise UsageError(f"`{name}` is given twice")
        found[name] = value
    return found


def load_program(options: argparse.Namespace) -> Loaded:
    others = {value for flag in ("param", "type", "corpus") for _, value in getattr(options, flag, ())}
    tables = [value for flag in ("param", "type") for _, value in getattr(options, flag, ())]
    corpora = {value for _, value in getattr(options, "corpus", ())}
    if STDIN in others and [options.program, *tables, *corpora].count(STDIN) > 1:
        raise UsageError("only one file can be standard input")
    forced = once_each(
        [(name, "D") for name in options.defunctionalize] + [(name, "R") for name in options.refunctionalize]
    )
    loaded = read_program(options.program, bool(options.optimize), forced)
    if loaded.contents and (forced or not options.optimize):
        raise UsageError("-O, -d and -r apply to source, and this kernel is already built")
    return loaded


def load_compilation(options: argparse.Namespace) -> Compilation:
    loaded = load_program(options)
    return start_compilation(loaded.origin, from_disk=loaded.contents is None)


def load_model(options: argparse.Namespace, complete: bool = True) -> Kernel:
    """The PROGRAM with its parameters and open types, all of which must be given if it is to be `complete`."""
    tables, open_types = once_each(options.param), once_each(options.type)
    loaded = load_program(options)
    kernel = make_kernel(loaded, "auto", options.plan_only)
    if kernel.program.warnings and loaded.contents is None:
        print(_coloured_warnings(kernel) if wants_colour(sys.stderr) else kernel.program.warnings, file=sys.stderr)
    _check_kinds(kernel, tables, open_types)
    model = kernel.bind(**open_types).bind(**tables) if tables or open_types else kernel
    if complete and model.resolved.missing:
        needed = [f"--param {name}=FILE" for name in model.parameters if name not in model.resolved.bindings.tables]
        needed = needed or [
            f"--type {name}=FILE" for name in model.interface.open_types if name not in model.open_types
        ]
        try:
            model.resolved.require_all()
        except MissingExtern as error:
            raise MissingExtern(f"{error}; add {' '.join(needed)}") from None
    _warn_of_new_names(model, tables)
    return (
        Kernel(model.program, model.resolved.bindings, options.backend)
        if getattr(options, "backend", "auto") != "auto"
        else model
    )


def _coloured_warnings(kernel: Kernel) -> str:
    """The cache has only their plain text, so they are found again."""
    compilation = kernel.program.compilation
    compilation.affine  # noqa: B018
    return render(compilation.warnings, compilation.sources.texts, colour=True)


def _check_kinds(kernel: Kernel, tables: Iterable[str], open_types: Iterable[str]) -> None:
    parameters = tuple(parameter.name for parameter in kernel.interface.parameters)
    kinds = {"--param": parameters, "--type": kernel.interface.open_types, "--input": kernel.inputs}
    for flag, noun, names in (("--param", "parameter", tables), ("--type", "open type", open_types)):
        for name in names:
            if name not in kinds[flag]:
                hints = [f"; give it with {other}" for other, known in kinds.items() if name in known]
                hint = hints[0] if hints else suggestion(name, kinds[flag])
                raise DataError(f"the program has no {noun} {quote(name)}{hint}")


def _warn_of_new_names(model: Kernel, given: Iterable[str]) -> None:
    """In `--param start=S` a misspelt S would become a new symbol, and every weight would be 0 with no word why."""
    bindings = model.resolved.bindings
    sparse = {name: table for name, table in bindings.tables.items() if isinstance(table, Rows)}
    files = [table for table in sparse.values() if table.file]
    for name in given:
        for open_type, mentioned in sparse[name].mentions.items() if name in sparse and not sparse[name].file else ():
            known = {str(value) for table in files for value in table.mentions.get(open_type, ())}
            for value in mentioned if known and open_type not in bindings.open_types else ():
                if value not in known:
                    terminal.warn(
                        f"no table mentions {quote(value)}, given for `{name}`{suggestion(value, sorted(known))}"
                    )
