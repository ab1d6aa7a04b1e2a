"""What the shared arguments stand for: the program, the model with its tables bound, a result value, the workers."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from perplc.api.kernel import model_of
from perplc.api.loading import Loaded, make_kernel, read_program
from perplc.cli import terminal
from perplc.cli.flags import once_each
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.engine.program import start_compilation
from perplc.support.diagnostics import render, wants_colour
from perplc.support.progress import Progress
from perplc_runtime.binding.bindings import MissingExtern
from perplc_runtime.binding.tables import Rows, signature
from perplc_runtime.results.result import ALL
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.text import STDIN, compose
from perplc_runtime.values.logs import Log
from perplc_runtime.values.names import quote, suggestion
from perplc_runtime.values.notation import parse_value

if TYPE_CHECKING:
    from perplc.batching.workers import Workers
    from perplc.pipeline import Compilation
    from perplc_ir.plan import Plan


@contextlib.contextmanager
def cluster(options: argparse.Namespace) -> Iterator[Workers | None]:
    """The workers that `--scheduler` names, if it is given."""
    if options.scheduler is None:
        yield None
        return
    from perplc.batching.workers import connect, workers_of

    with connect(options.scheduler) as client:
        if not client.nthreads():
            terminal.warn(f"the scheduler has no worker yet; start one with: dask worker {options.scheduler}")
        yield workers_of(client)


def result_value(model: Model, text: str | None, place: str = "in --value") -> Any:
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


def load_program(options: argparse.Namespace) -> Loaded:
    tables = [value for flag in ("param", "type") for _, value in getattr(options, flag, ())]
    corpora = {value for _, value in getattr(options, "corpus", ())}
    tables += [getattr(options, "symbols", None), *(value for _, value in getattr(options, "lattice", ()))]
    if [options.program, getattr(options, "values", None), *tables, *corpora].count(STDIN) > 1:
        raise UsageError("only one file can be standard input")
    forced = once_each(
        [(name, "D") for name in options.defunctionalize] + [(name, "R") for name in options.refunctionalize]
    )
    loaded = read_program(options.program, bool(options.optimize), forced, options.table_order, options.model_name)
    if loaded.contents and (forced or not options.optimize):
        raise UsageError("-O, -d and -r apply to source, and this kernel is already built")
    return loaded


def load_compilation(options: argparse.Namespace) -> Compilation:
    loaded = load_program(options)
    return start_compilation(loaded.origin, from_disk=loaded.contents is None)


def load_plan(options: argparse.Namespace) -> Plan:
    return model_of(make_kernel(load_program(options), "auto", options.plan_only)).plan


def given_tables(options: argparse.Namespace) -> dict[str, Any]:
    """What each `--param` gives to `bind`."""
    tables, corpora = once_each(options.param), dict(getattr(options, "corpus", ()))
    for name in options.log:
        if name not in tables and name not in corpora:
            raise UsageError(f"--log {name} needs a table: add --param {name}=FILE")
    return {name: Log(text) if name in options.log else text for name, text in tables.items()}


def load_model(options: argparse.Namespace, complete: bool = True) -> Model:
    """The PROGRAM with its parameters and open types. If it is to be `complete`, each is given or has a corpus."""
    tables, open_types = given_tables(options), once_each(options.type)
    per_row = [name for name, _ in getattr(options, "corpus", ())]
    for name in tables.keys() & per_row:
        raise UsageError(f"`{name}` is given twice")
    loaded = load_program(options)
    with Progress("compiling", 1):
        kernel = make_kernel(loaded, "auto", options.plan_only)
    if kernel.warnings and loaded.contents is None:
        print(_coloured_warnings(model_of(kernel)) if wants_colour(sys.stderr) else kernel.warnings, file=sys.stderr)
    _check_kinds(model_of(kernel), [*tables, *options.log], open_types)
    with Progress("reading tables", 1, enabled=STDIN not in dict(options.param + options.type).values()):
        model = model_of(kernel.bind(**open_types).bind(**tables) if tables or open_types else kernel)
    if complete:
        _check_complete(model, per_row)
    if getattr(options, "lattice", ()) and options.unknown is not None:
        model = model.reading(unknown=options.unknown)
    if ambiguous := once_each(getattr(options, "ambiguous", ())):
        model = model.reading(ambiguous=ambiguous)
    _warn_of_new_names(model, tables)
    return (
        Model(model.program, model.resolved.bindings, options.backend)
        if getattr(options, "backend", "auto") != "auto"
        else model
    )


def _check_complete(model: Model, per_row: list[str]) -> None:
    """The shapes of tables in a corpus may still give the open types, so those are then checked later."""
    given = {*model.resolved.bindings.tables, *per_row}
    if absent := [each for each in model.interface.parameters if each.is_used and each.name not in given]:
        subjects = " and ".join(f"the parameter {signature(each)}" for each in absent)
        needed = " ".join(f"--param {each.name}=FILE" for each in absent)
        raise MissingExtern(f"{subjects} {'is' if len(absent) == 1 else 'are'} not given; add {needed}")
    if model.table_names.isdisjoint(per_row):
        try:
            model.resolved.require_all()
        except MissingExtern as error:
            unknown = [name for name in model.interface.open_types if name not in model.open_types]
            raise MissingExtern(f"{error}; add {' '.join(f'--type {name}=FILE' for name in unknown)}") from None


def _coloured_warnings(model: Model) -> str:
    """The cache has only their plain text, so they are found again."""
    compilation = model.program.compilation
    compilation.affine  # noqa: B018
    return render(compilation.warnings, compilation.sources.texts, colour=True)


def _check_kinds(model: Model, tables: Iterable[str], open_types: Iterable[str]) -> None:
    parameters = tuple(parameter.name for parameter in model.interface.parameters)
    kinds = {"--param": parameters, "--type": model.interface.open_types, "--input": model.inputs}
    for flag, noun, names in (("--param", "parameter", tables), ("--type", "open type", open_types)):
        for name in names:
            if name not in kinds[flag]:
                hints = [f"; give it with {other}" for other, known in kinds.items() if name in known]
                hint = hints[0] if hints else suggestion(name, kinds[flag])
                raise DataError(f"the program has no {noun} {quote(name)}{hint}")


def _warn_of_new_names(model: Model, given: Iterable[str]) -> None:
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
