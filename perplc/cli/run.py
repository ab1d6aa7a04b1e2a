"""`perplc run`: the weight of each result value, for one input or a corpus."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys

from perplc.cli import arguments, cases, network, terminal
from perplc.cli.cases import Case
from perplc.cli.main import UsageError
from perplc.kernel import Kernel
from perplc.progress import Progress
from perplc_runtime.bound import Encoded
from perplc_runtime.errors import PerplError
from perplc_runtime.results import Result, show_weight

EXAMPLES = """
perplc run coin.ppl
perplc run cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights"
perplc run cfg.kernel --param rule=rules.tsv --param start=S --corpus w=sentences.txt --json
perplc run english.pcfg --input w="show me flights"
perplc run alarm.bif --query HYPOVOLEMIA --evidence CVP=HIGH --evidence BP=LOW
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cases.add_inputs(parser)
    arguments.add_bindings(parser)
    network.add_arguments(parser)
    arguments.add_program(parser)
    arguments.add_execution(parser)
    arguments.add_scheduler(parser)
    parser.add_argument("--normalize", action="store_true", help="divide the weights by their total")
    parser.add_argument("--exact", action="store_true", help="give fractions, if every recursion is linear")


def run(options: argparse.Namespace) -> int:
    if options.exact and options.scheduler is not None:
        raise UsageError("--exact runs on this machine, and cannot go with --scheduler")
    model = arguments.load_model(options)
    if network.applies(model, options):
        return network.print_marginals(model, options)
    status, warned = 0, False
    progress = Progress("inputs", cases.count_cases(options), enabled=bool(options.corpus))
    with arguments.cluster(options) as pool, progress:
        for chunk in cases.chunks(cases.read_cases(options, model), options):
            answers = _answers(model, chunk, options, pool)
            progress.clear()
            for case, answer in zip(chunk, answers):
                if isinstance(answer, PerplError):
                    cases.report_failure(case, answer, options.json)
                    status = 1
                elif options.json:
                    cases.print_json(case, {"weights": json_weights(answer)})
                else:
                    _print_table(case, answer)
                warned = warned or (isinstance(answer, Result) and _warn_of_total(model, case, answer))
            sys.stdout.flush()
            progress.advance(len(chunk))
    return status


def _answers(model: Kernel, chunk: list[Case], options: argparse.Namespace, pool: object) -> list[Result | PerplError]:
    if options.exact:
        return [_exact_answer(model, case, options) for case in chunk]
    calls = [case.call for case in chunk if isinstance(case.call, Encoded)]
    model.runner()  # A fault in the tables is no one input's.
    try:
        found = model.run_encoded(calls, options.threads, executor=pool)
        results = iter([each.normalized() if options.normalize else each for each in found])
    except PerplError as error:
        # One input that is too long, say, must not take the others with it.
        return [error] if len(chunk) == 1 else [_answers(model, [case], options, pool)[0] for case in chunk]
    return [next(results) if isinstance(case.call, Encoded) else case.call for case in chunk]


def _exact_answer(model: Kernel, case: Case, options: argparse.Namespace) -> Result | PerplError:
    if isinstance(case.call, PerplError):
        return case.call
    try:
        result = model.exact(**case.values)
        return result.normalized() if options.normalize else result
    except PerplError as error:
        return error


def _warn_of_total(model: Kernel, case: Case, result: Result) -> bool:
    """A total of 0 is an ordinary answer for an input, unless the program can give no other."""
    total = result.wide_weight()[0]
    if total != math.inf and (total or (model.inputs and model.plan.outputs)):
        return False
    from perplc.blame import weight_warning
    from perplc.diagnostics import render, wants_colour

    sys.stdout.flush()
    with contextlib.suppress(PerplError):  # A kernel file need not have source that still compiles.
        warning = weight_warning(model, case.values, total)
        print(render([warning], model.program.origin.texts, wants_colour(sys.stderr)), file=sys.stderr)
    return True


def json_weights(result: Result) -> list[dict[str, object]]:
    return [
        {"value": text, "weight": cases.json_number(weight), "log_weight": cases.json_number(log_weight)}
        | ({"exact": exact} if exact else {})
        for text, weight, log_weight, exact in result.rows()
    ]


def _print_table(case: Case, result: Result) -> None:
    rows = [(text, exact or show_weight(weight, log), f"{log:.12g}") for text, weight, log, exact in result.rows()]
    lines = terminal.table_lines(("value", "weight", "log weight"), rows) if rows else ["every value has weight 0"]
    if case.place:
        print(cases.heading(case))
    for line in lines:
        print("  " * bool(case.place) + line)
