"""`perplc fit`: train tables on a corpus by EM, and write them where `--param` can read them back."""

from __future__ import annotations

import argparse
import json
import math
import warnings
from typing import Any

import numpy as np

from perplc.api.kernel import Kernel, model_of
from perplc.cli import arguments, corpora, flags, terminal
from perplc.cli.bare_corpus import read_bare_corpus
from perplc.cli.destinations import destinations
from perplc.cli.entries import entry_lines, json_entries
from perplc.cli.main import UsageError
from perplc.engine.batch import Batch
from perplc.engine.model import Model
from perplc.training.em import Fitted, ZeroWeightWarning, fit, learned_parameters, named_parameters
from perplc.training.starts import with_tables_for, with_types_of
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import file_name, read_lines
from perplc_runtime.values.logs import Log

EXAMPLES = """
perplc fit english.pcfg --corpus w=sentences.txt -o trained.pcfg
perplc fit cfg.ppl --param rule=rules.tsv --param start=S --corpus w=sentences.txt --learn rule -o rule=trained.tsv
perplc fit hmm.ppl --type State=45 --random start,step,emit --restarts 5 --corpus w=text.txt -o trained/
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
    group.add_argument("--learn", action="append", metavar="NAME[,NAME]", help="default: every table that is bound")
    group.add_argument("-n", "--iterations", type=flags.positive_integer, default=10, metavar="N", help="default: 10")
    group.add_argument(
        "--tolerance", type=flags.amount, metavar="X", help="stop once the log likelihood changes by at most X"
    )
    group.add_argument("--smoothing", type=flags.amount, default=0.0, metavar="X", help="add X to each count")
    group.add_argument(
        "--random",
        action="append",
        metavar="NAME[,NAME]",
        help="start these tables at random; an open type that is not given is then the corpus's vocabulary",
    )
    group.add_argument("--seed", type=flags.whole_number, default=0, metavar="N", help="for --random (default: 0)")
    group.add_argument(
        "--restarts", type=flags.positive_integer, default=1, metavar="N", help="keep the best of N random starts"
    )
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
    if options.restarts > 1 and not options.random:
        raise UsageError("--restarts needs --random, or every start would be the same")
    model = arguments.load_model(options, complete=not options.random)
    drawn = named_parameters(model, _names(options.random) or (), "random")
    per_row = model.table_names.intersection(dict(options.corpus))
    # The corpus is read after the other arguments have been checked, unless it is needed to complete the model.
    corpus = _corpus(model, drawn, options) if drawn or per_row else None
    if corpus is not None:
        model = with_tables_for(model, drawn, corpus.columns) if drawn else model
        model = with_types_of(model, Batch.of(model, corpus.columns)) if per_row else model
    learned = learned_parameters(model, _names(options.learn), per_row)
    outputs = destinations(options, model, learned)
    corpus, values = _observations(model, corpus or _corpus(model, drawn, options), options)
    log = _Log(options.json, options.restarts)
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
            random=drawn,
            seed=options.seed,
            restarts=options.restarts,
            checkpoint=options.checkpoint,
            callback=log.show,
            threads=options.threads,
        )
    for path, write in outputs:
        write(fitted.model, path)
    log.finish(fitted)
    corpus.warn_of_zeros(fitted.skipped)
    if any(write is not Kernel.save for _, write in outputs):
        for name in sorted(model.resolved.bindings.logs):
            terminal.warn(f"saved tables hold weights, not logarithms, so read a saved `{name}` without --log")
    _print_end(fitted, not outputs, options)
    return corpus.status


def _names(flag: list[str] | None) -> list[str] | None:
    return flag and [flags.argument_text(name.strip()) for each in flag for name in each.split(",")]


def _corpus(model: Model, drawn: tuple[str, ...], options: argparse.Namespace) -> corpora.Corpus:
    beside = options.values if options.corpus else None
    corpus = read_bare_corpus(options, model, drawn, beside) if drawn else corpora.read_whole(options, model, beside)
    if corpus.status and not corpus.places:
        raise DataError("there is nothing to train on: no line of the corpus could be read")
    return corpus


def _observations(
    model: Model, corpus: corpora.Corpus, options: argparse.Namespace
) -> tuple[corpora.Corpus, list[Any]]:
    """The inputs, and the result that each is conditioned on."""
    if options.values is None:
        if not model.inputs and options.value is None:
            raise UsageError("this program has no input, so give the results that it had with --values FILE")
        return corpus, [arguments.result_value(model, options.value)] * len(corpus.places)
    if options.corpus:
        return corpus, [arguments.result_value(model, text.strip(), place) for place, text in corpus.beside]
    name = file_name(options.values)
    lines = {
        f"{name}:{number}": line.strip() for number, line in enumerate(read_lines(options.values), 1) if line.strip()
    }
    values = [arguments.result_value(model, text, place) for place, text in lines.items()]
    if not values:
        raise DataError(f"there is nothing to train on: {name} is empty")
    return corpora.Corpus({each: column * len(values) for each, column in corpus.columns.items()}, [*lines], 0), values


class _Log:
    """Prints each iteration once, with those that a checkpoint already had."""

    def __init__(self, as_json: bool, restarts: int) -> None:
        self.as_json, self.has_restarts = as_json, restarts > 1
        self.shown: dict[int, int] = {}

    def finish(self, fitted: Fitted) -> None:
        """A checkpoint may have held all of the best restart."""
        if fitted.restart not in self.shown:
            self.show(fitted)

    def show(self, fitted: Fitted) -> None:
        history, restart = fitted.log_likelihoods, fitted.restart
        label = {"restart": restart + 1} if self.has_restarts else {}
        if restart not in self.shown and not self.as_json:
            print(f"restart {restart + 1}\n" * self.has_restarts + f"{'iteration':11}{'log likelihood':20}change")
        for number in range(self.shown.get(restart, 0), len(history)):
            if self.as_json:
                line = json.dumps(label | {"iteration": number + 1, "log_likelihood": history[number]})
            else:
                change = f"{history[number] - history[number - 1]:+.6g}" if number else ""
                line = f"{number + 1:<11}{history[number]:<19.12g} {change}".rstrip()
            print(line, flush=True)
        self.shown[restart] = len(history)


def _weights(table: Any) -> Any:
    """A `Log` is printed as weights, like any other table."""
    if not isinstance(table, Log):
        return table
    logs = table.table
    return {key: math.exp(log) for key, log in logs.items()} if isinstance(logs, dict) else np.exp(logs)


def _print_end(fitted: Fitted, with_tables: bool, options: argparse.Namespace) -> None:
    tables = {name: _weights(fitted.tables[name]) for name in fitted.learned if with_tables}
    if options.json:
        summary = {
            "log_likelihoods": fitted.log_likelihoods,
            "converged": fitted.converged,
            "skipped": len(fitted.skipped),
        } | ({"restart": fitted.restart + 1} if options.restarts > 1 else {})
        weights = {"weights": json_entries(model_of(fitted.model), tables, "weight")} if with_tables else {}
        print(json.dumps(summary | weights))
        return
    if options.restarts > 1:
        print(f"kept restart {fitted.restart + 1}")
    if fitted.converged:
        print("converged")
    if with_tables:
        print("", *entry_lines(model_of(fitted.model), tables, "weight"), sep="\n")
