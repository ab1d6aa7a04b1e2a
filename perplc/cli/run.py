"""`perplc run`: the weight of each result value, for one input or a corpus."""

from __future__ import annotations

import argparse
import sys

from perplc.cli import arguments, cases, terminal
from perplc.cli.cases import Case
from perplc.kernel import Kernel
from perplc.progress import Progress
from perplc_runtime.bound import Encoded
from perplc_runtime.errors import PerplError
from perplc_runtime.results import Result, show_weight

EXAMPLES = """
perplc run coin.ppl
perplc run cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights"
perplc run cfg.kernel --param rule=rules.tsv --param start=S --corpus w=sentences.txt --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cases.add_inputs(parser)
    arguments.add_bindings(parser)
    arguments.add_program(parser)
    arguments.add_execution(parser)
    parser.add_argument("--normalize", action="store_true", help="divide the weights by their total")


def run(options: argparse.Namespace) -> int:
    model = arguments.load_model(options)
    status = 0
    with Progress("inputs", cases.count_cases(options), enabled=bool(options.corpus)) as progress:
        for chunk in cases.chunks(cases.read_cases(options, model), options):
            answers = _answers(model, chunk, options)
            progress.clear()
            for case, answer in zip(chunk, answers):
                if isinstance(answer, PerplError):
                    cases.report_failure(case, answer, options.json)
                    status = 1
                elif options.json:
                    cases.print_json(case, {"weights": json_weights(answer)})
                else:
                    _print_table(case, answer)
            sys.stdout.flush()
            progress.advance(len(chunk))
    return status


def _answers(model: Kernel, chunk: list[Case], options: argparse.Namespace) -> list[Result | PerplError]:
    calls = [case.call for case in chunk if isinstance(case.call, Encoded)]
    model.runner()  # A fault in the tables is no one input's.
    try:
        results = iter(
            [each.normalized() if options.normalize else each for each in model.run_encoded(calls, options.threads)]
        )
    except PerplError as error:
        # One input that is too long, say, must not take the others with it.
        return [error] if len(chunk) == 1 else [_answers(model, [case], options)[0] for case in chunk]
    return [next(results) if isinstance(case.call, Encoded) else case.call for case in chunk]


def json_weights(result: Result) -> list[dict[str, object]]:
    return [
        {"value": text, "weight": cases.json_number(weight), "log_weight": cases.json_number(log_weight)}
        for text, weight, log_weight in result.rows()
    ]


def _print_table(case: Case, result: Result) -> None:
    rows = [(text, show_weight(weight, log), f"{log:.12g}") for text, weight, log in result.rows()]
    lines = terminal.table_lines(("value", "weight", "log weight"), rows) if rows else ["every value has weight 0"]
    if case.place:
        print(f"{case.place}: {terminal.printable(case.text if len(case.text) <= 100 else case.text[:97] + '...')}")
    for line in lines:
        print("  " * bool(case.place) + line)
