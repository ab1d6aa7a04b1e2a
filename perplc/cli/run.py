"""`perplc run`: the weight of each result value, for one input or a corpus."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from perplc.cli import arguments, cases, flags, inputs, network, output, terminal
from perplc.cli.inputs import Case
from perplc.cli.main import UsageError
from perplc.cli.totals import warn_of_total
from perplc.engine.model import Model
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.inputs.encoder import Encoder
from perplc_runtime.results.result import Result, Results, show_weight
from perplc_runtime.support.errors import PerplError

EXAMPLES = """
perplc run coin.ppl
perplc run cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights"
perplc run cfg.kernel --param rule=rules.tsv --param start=S --corpus w=sentences.txt --json
perplc run crf.ppl --param step=step.csv --param start=start.csv --corpus emit=scores.jsonl --log emit
perplc run english.pcfg --input w="show me flights"
perplc run alarm.bif --query HYPOVOLEMIA --evidence CVP=HIGH --evidence BP=LOW
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_inputs(parser)
    flags.add_bindings(parser)
    network.add_arguments(parser)
    flags.add_program(parser)
    flags.add_execution(parser)
    flags.add_scheduler(parser)
    parser.add_argument("--normalize", action="store_true", help="divide the weights by their total")
    parser.add_argument("--exact", action="store_true", help="give fractions, if every recursion is linear")


def run(options: argparse.Namespace) -> int:
    if options.exact and options.scheduler is not None:
        raise UsageError("--exact runs on this machine, and cannot go with --scheduler")
    model = arguments.load_model(options)
    if network.applies(model, options):
        return network.print_marginals(model, options)
    warned = False

    def show(case: Case, result: Result) -> None:
        nonlocal warned
        if options.json:
            cases.print_json(case, {"weights": _json_weights(result)})
        else:
            cases.print_lines(case, _table_lines(result))
        warned = warned or warn_of_total(model, case, result)

    def encoder_of(own: Model) -> Encoder:
        return inputs.checking_encoder(own) if options.exact else own.runner().encode

    with arguments.cluster(options) as pool:
        chunks = inputs.chunks(inputs.read_cases(options, model, encoder_of), options)
        answered = (zip(chunk, _answers(model, chunk, options, pool)) for chunk in chunks)
        return cases.show_answers(answered, options, show)


def _answers(model: Model, chunk: list[Case], options: argparse.Namespace, pool: object) -> list[Result | PerplError]:
    def scaled(result: Result) -> Result:
        return result.normalized() if options.normalize else result

    if options.exact:
        return [cases.attempt(lambda case: scaled(model.weigh_exactly(dict(case.values))), case) for case in chunk]
    answers: list[Any] = [case.call for case in chunk]

    def answer(own: Model, rows: list[int]) -> None:
        try:
            found = [*map(scaled, _weigh(own, [answers[row] for row in rows], options.threads, pool))]
        except PerplError as error:
            if len(rows) == 1:
                answers[rows[0]] = error
            else:  # One input that is too long, say, must not take the others with it.
                for row in rows:
                    answer(own, [row])
        else:
            for row, result in zip(rows, found):
                answers[row] = result

    for own in dict.fromkeys(case.model for case in chunk):
        if own is not None:
            answer(own, [row for row, case in enumerate(chunk) if case.model is own])
    return answers


def _weigh(model: Model, calls: list[Encoded], threads: int | None, pool: object) -> Results:
    if pool is None:
        return model.weigh_encoded(calls, threads)
    from perplc.batching.weighing import weigh_on_workers

    return weigh_on_workers(model, calls, threads, pool)


def _json_weights(result: Result) -> list[dict[str, object]]:
    return [
        {"value": text, "weight": output.json_number(weight), "log_weight": output.json_number(log_weight)}
        | ({"exact": exact} if exact else {})
        for text, weight, log_weight, exact in result.rows()
    ]


def _table_lines(result: Result) -> Iterable[str]:
    rows = [(text, exact or show_weight(weight, log), f"{log:.12g}") for text, weight, log, exact in result.rows()]
    return terminal.table_lines(("value", "weight", "log weight"), rows) if rows else ["every value has weight 0"]
