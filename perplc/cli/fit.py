"""`perplc fit`: train tables on a corpus by EM, and write them where `--param` can read them back."""

from __future__ import annotations

import argparse
import json
import warnings
from typing import Any

from perplc.api.kernel import Kernel, model_of
from perplc.cli import arguments, corpora, flags
from perplc.cli.destinations import destinations
from perplc.cli.entries import entry_lines, json_entries
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.training.em import Fitted, ZeroWeightWarning, fit, learned_parameters
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import file_name, read_lines

EXAMPLES = """
perplc fit english.pcfg --corpus w=sentences.txt -o trained.pcfg
perplc fit cfg.ppl --param rule=rules.tsv --param start=S --corpus w=sentences.txt --learn rule -o rule=trained.tsv
perplc fit hmm.kernel --corpus w=text.txt --iterations 200 --tolerance 0.01 --checkpoint run.checkpoint -o trained/
perplc fit hmm.kernel --corpus w=text.txt --scheduler tcp://head:8786 -o trained.kernel
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("training")
    group.add_argument(
        "-o",
        "--output",
        type=flags.path,
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="one table; or FILE.kernel, or FOLDER/, for the whole model (default: print the learned tables)",
    )
    group.add_argument("--learn", action="append", metavar="NAME[,NAME]", help="default: every parameter")
    group.add_argument("-n", "--iterations", type=flags.positive_integer, default=10, metavar="N", help="default: 10")
    group.add_argument(
        "--tolerance", type=flags.amount, metavar="X", help="stop once the log likelihood changes by at most X"
    )
    group.add_argument("--smoothing", type=flags.amount, default=0.0, metavar="X", help="add X to each count")
    group.add_argument("--checkpoint", metavar="FILE", help="written after each iteration; resumed from if it exists")
    results = group.add_mutually_exclusive_group()
    results.add_argument("--value", metavar="TEXT", help="the result that every input had (default: any)")
    results.add_argument("--values", type=flags.path, metavar="FILE", help="the result of each input, one on each line")
    flags.add_inputs(parser)
    flags.add_bindings(parser)
    flags.add_program(parser)
    flags.add_execution(parser)
    flags.add_scheduler(parser)


def run(options: argparse.Namespace) -> int:
    model = arguments.load_model(options)
    names = options.learn and [flags.argument_text(name.strip()) for each in options.learn for name in each.split(",")]
    learned = learned_parameters(model, names)
    outputs = destinations(options, model, learned)
    corpus, values = _observations(model, options)
    log = _Log(options.json)
    with arguments.cluster(options) as pool, warnings.catch_warnings(action="ignore", category=ZeroWeightWarning):
        fitted = fit(
            Kernel(model),
            corpus.columns,
            options.iterations,
            learned,
            pool,
            values=values,
            tolerance=options.tolerance,
            smoothing=options.smoothing,
            checkpoint=options.checkpoint,
            callback=log.show,
            threads=options.threads,
        )
    for path, write in outputs:
        write(fitted.model, path)
    log.show(fitted)
    corpus.warn_of_zeros(fitted.skipped)
    _print_end(fitted, not outputs, options.json)
    return corpus.status


def _observations(model: Model, options: argparse.Namespace) -> tuple[corpora.Corpus, list[Any]]:
    """The inputs, and the result that each is conditioned on."""
    corpus = corpora.read_whole(options, model)
    if corpus.status and not corpus.places:
        raise DataError("there is nothing to train on: no line of the corpus could be read")
    if options.values is None:
        if not model.inputs and options.value is None:
            raise UsageError("this program has no input, so give the results that it had with --values FILE")
        return corpus, [arguments.result_value(model, options.value)] * len(corpus.places)
    name = file_name(options.values)
    lines = {
        f"{name}:{number}": line.strip() for number, line in enumerate(read_lines(options.values), 1) if line.strip()
    }
    values = [arguments.result_value(model, text, place) for place, text in lines.items()]
    if not values:
        raise DataError(f"there is nothing to train on: {name} is empty")
    if not options.corpus:
        return corpora.Corpus(
            {each: column * len(values) for each, column in corpus.columns.items()}, [*lines], 0
        ), values
    if corpus.status:
        raise DataError(f"with lines of the corpus left out, {name} no longer has a result for each")
    if len(values) != len(corpus.places):
        raise DataError(f"the corpus has {len(corpus.places):,} inputs, but {name} has {len(values):,} results")
    return corpus, values


class _Log:
    """Prints each iteration once, with those that a checkpoint already had."""

    def __init__(self, as_json: bool) -> None:
        self.as_json, self.shown = as_json, 0

    def show(self, fitted: Fitted) -> None:
        history = fitted.log_likelihoods
        if not self.shown and not self.as_json:
            print(f"{'iteration':11}{'log likelihood':20}change")
        for number in range(self.shown, len(history)):
            if self.as_json:
                line = json.dumps({"iteration": number + 1, "log_likelihood": history[number]})
            else:
                change = f"{history[number] - history[number - 1]:+.6g}" if number else ""
                line = f"{number + 1:<11}{history[number]:<19.12g} {change}".rstrip()
            print(line, flush=True)
        self.shown = len(history)


def _print_end(fitted: Fitted, with_tables: bool, as_json: bool) -> None:
    tables = {name: fitted.tables[name] for name in fitted.learned if with_tables}
    if as_json:
        summary = {
            "log_likelihoods": fitted.log_likelihoods,
            "converged": fitted.converged,
            "skipped": len(fitted.skipped),
        }
        weights = {"weights": json_entries(model_of(fitted.model), tables, "weight")} if with_tables else {}
        print(json.dumps(summary | weights))
        return
    if fitted.converged:
        print("converged")
    if with_tables:
        print("", *entry_lines(model_of(fitted.model), tables, "weight"), sep="\n")
