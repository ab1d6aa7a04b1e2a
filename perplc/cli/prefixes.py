"""`perplc prefixes`: the weight of each prefix of a list input, and the surprisal of each element."""

from __future__ import annotations

import argparse
import csv
import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from perplc.cli import arguments, cases, flags, inputs, output, terminal
from perplc.cli.inputs import Case
from perplc.cli.main import UsageError
from perplc.engine.threads import thread_count
from perplc.queries.streams.asking import chosen_input
from perplc.queries.streams.language import Language, language_of
from perplc_runtime.support.errors import DataError, PerplError
from perplc_runtime.weights.table import Integers

EXAMPLES = """
perplc prefixes english.pcfg --input w="show me flights"
perplc prefixes english.pcfg --corpus w=sentences.txt --unknown "<unk>" --tsv > surprisal.tsv
perplc prefixes pair_hmm.kernel --stream y --input x=ACGT --corpus y=reads.fasta --json
"""
START, END = "<s>", "</s>"
COLUMNS = ("position", "element", "log_weight", "surprisal")


class _List(NamedTuple):
    """`number` counts the inputs from 1."""

    number: int
    language: Language
    terminals: Integers


class _Answer(NamedTuple):
    """`logs` has the weight of each prefix, and then of the whole list."""

    number: int
    elements: list[str]
    logs: list[float]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_inputs(parser)
    flags.add_bindings(parser)
    flags.add_program(parser)
    flags.add_execution(parser)
    parser.add_argument("--stream", metavar="NAME", help="the input whose prefixes are wanted, if several are lists")
    parser.add_argument("--tsv", action="store_true", help="print one table, with a row for each element of each input")


def run(options: argparse.Namespace) -> int:
    if options.tsv and options.json:
        raise UsageError("--tsv and --json cannot go together")
    model = arguments.load_model(options)
    given = dict(options.corpus) or dict(options.input)
    name = chosen_input(model, options.stream, given, "--stream {}")
    numbers, warned = itertools.count(1), False
    is_shared, fixed = dict(options.corpus).keys() <= {name}, list[Language]()

    def language(case: Case) -> Language:
        """The cases share one, unless there is a corpus of something else."""
        if not (fixed and is_shared):
            others = {key: value for key, value in case.values.items() if key != name}
            fixed[:] = [language_of(model, name, others, model.backend)]
        return fixed[0]

    def answers(chunk: list[Case]) -> Iterator[tuple[Case, _Answer | PerplError]]:
        good = next((case for case in chunk if not isinstance(case.call, PerplError)), None)
        if good and is_shared:
            language(good)  # A program that cannot be streamed is one error, and not one for each line.
        read = [cases.attempt(functools.partial(_read, language, next(numbers)), case) for case in chunk]
        return zip(chunk, _weighed(read, thread_count(options.threads)))

    def show(case: Case, answer: _Answer) -> None:
        nonlocal warned
        if answer.logs[0] == math.inf and not warned:
            warned = True
            terminal.warn("the total weight of all lists is infinite, so the prefixes have no surprisal")
        _show(case, answer, options)

    if options.tsv:
        print("input", *COLUMNS, sep="\t")
    return cases.show_answers(map(answers, inputs.chunks(inputs.read_cases(options, model), options)), options, show)


def _read(language_for: Callable[[Case], Language], number: int, case: Case) -> _List:
    language = language_for(case)
    if (name := language.elements.name) not in case.values:
        raise DataError(f"the input `{name}` is not given; add --input {name}=TEXT or --corpus {name}=FILE")
    return _List(number, language, language.elements.many(case.values[name]))


def _weighed(lists: list[_List | PerplError], threads: int) -> Iterator[_Answer | PerplError]:
    """The lists of one language are weighed together, each with the end as one more element."""
    for language, group in itertools.groupby(lists, lambda each: each.language if isinstance(each, _List) else None):
        members = list(group)
        yield from (each for each in members if isinstance(each, PerplError))
        if language is not None:
            rows, elements = [each for each in members if isinstance(each, _List)], language.elements
            found = language.parser.prefixes([np.append(row.terminals, elements.count) for row in rows], threads)
            for row, logs in zip(rows, found):
                yield _Answer(row.number, [*map(elements.text, row.terminals.tolist())], logs.tolist())


def _show(case: Case, answer: _Answer, options: argparse.Namespace) -> None:
    """A surprisal is in bits. It is undefined after a prefix whose weight is 0 or infinite."""
    logs = answer.logs
    bits = [(a - b) / math.log(2) if math.isfinite(a) else None for a, b in itertools.pairwise(logs)]
    if options.json:
        *weights, end = map(output.json_number, logs)
        surprisals = [None if each is None else output.json_number(each) for each in bits]
        fields = {"elements": answer.elements, "log_prefixes": weights, "log_end": end}
        cases.print_json(case, fields | {"surprisals": surprisals[:-1], "end_surprisal": surprisals[-1]})
        return
    undefined = "nan" if options.tsv else ""
    rows = [
        (str(place), _cell(element), f"{log:.12g}", undefined if each is None else f"{each:.12g}")
        for place, element, log, each in zip(itertools.count(), [START, *answer.elements, END], logs, [None, *bits])
    ]
    if not options.tsv:
        cases.print_lines(case, terminal.table_lines([column.replace("_", " ") for column in COLUMNS], rows))
        return
    writer = csv.writer(sys.stdout, delimiter="\t", lineterminator="\n")
    writer.writerows((case.name or answer.number, *row) for row in rows[1:])


def _cell(element: str) -> str:
    """White space and control characters would not show."""
    return element if element.isprintable() and element.strip() else repr(element)
