"""Answer each case that `inputs` reads, and print the answer or report the failure in its place.

A command gives two functions: one finds an answer, and one shows it. In a corpus a case that fails does not stop the
others, and makes the exit status 1.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from perplc.cli import inputs, terminal
from perplc.cli.inputs import Case
from perplc.engine.model import Model
from perplc.support.progress import Progress
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.support.text import STDIN

Answer = TypeVar("Answer")


def answer_each(
    model: Model, options: argparse.Namespace, ask: Callable[[Case], Answer], show: Callable[[Case, Answer], None]
) -> int:
    """Ask about one case at a time, and give the exit status."""
    singly = ([(case, attempt(ask, case))] for case in inputs.read_cases(options, model))
    return show_answers(singly, options, show)


def attempt(ask: Callable[[Case], Answer], case: Case) -> Answer | PerplError:
    """The answer, or why there is none."""
    try:
        return case.call if isinstance(case.call, PerplError) else ask(case)
    except PerplError as error:
        return error


def show_answers(
    chunks: Iterable[Iterable[tuple[Case, Answer | PerplError]]],
    options: argparse.Namespace,
    show: Callable[[Case, Answer], None],
) -> int:
    """Show each chunk before the next is asked for, and give the exit status."""
    status = 0
    label, total = ("inputs", inputs.count_cases(options)) if options.corpus else ("running", 1)
    is_typed = any(path == STDIN for _, path in options.corpus) and sys.stdin is not None and sys.stdin.isatty()
    with Progress(label, total, enabled=not is_typed) as progress:
        for chunk in map(list, chunks):
            progress.clear()
            for case, answer in chunk:
                if isinstance(answer, PerplError):
                    report_failure(case, answer, options.json)
                    status = 1
                else:
                    show(case, answer)
            sys.stdout.flush()
            progress.advance(len(chunk))
    return status


def query_arguments(model: Model, case: Case, options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of a query: the inputs, and `threads` unless that is the name of one."""
    return case.values if "threads" in model.inputs else case.values | {"threads": options.threads}


def report_failure(case: Case, error: PerplError, as_json: bool) -> None:
    """Put a corpus line's error in its place. Outside a corpus there is nothing else to run, so it is raised."""
    if not case.place:
        raise error
    message = str(error) if isinstance(case.call, PerplError) else f"{case.place}: {error}"
    if as_json:
        print_json(case, {"error": message})
    sys.stdout.flush()
    terminal.report(DataError(message))


def print_lines(case: Case, lines: Iterable[str]) -> None:
    """In a corpus an answer is indented, under its place and its text."""
    if case.place:
        print(f"{case.place}: {terminal.printable(case.text if len(case.text) <= 100 else case.text[:97] + '...')}")
    for line in lines:
        print("  " * bool(case.place) + line)


def print_json(case: Case, fields: dict[str, Any]) -> None:
    """One line for one case. A FASTA record's identifier comes first."""
    print(json.dumps({"id": case.name} | fields if case.name else fields, allow_nan=False))
