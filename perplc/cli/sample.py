"""`perplc sample`: derivations of each input, drawn in proportion to their weights."""

from __future__ import annotations

import argparse
import itertools
from typing import Any

import numpy as np

from perplc.cli import arguments, arrays, derivations, flags
from perplc.formats.view import view_of
from perplc.queries.walk import asking
from perplc.queries.walk.derivation import Derivation

EXAMPLES = """
perplc sample coin.ppl -n 10 --seed 0 --tree none
perplc sample cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights" -n 3
perplc sample english.pcfg --corpus w=sentences.txt --seed 7 --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n",
        "--count",
        type=flags.positive_integer,
        default=1,
        metavar="N",
        help="draws for each input (default: 1)",
    )
    parser.add_argument("--seed", type=flags.whole_number, metavar="N", help="the same seed gives the same draws")
    derivations.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    """The first input gets the draws that the seed gives in Python, and each later one a stream of its own."""
    arrays.check_output(options, options.array, "--array")
    model, seeds = arguments.load_model(options), np.random.SeedSequence(options.seed)
    streams = (np.random.default_rng(seeds.spawn(1)[0] if number else seeds) for number in itertools.count())
    view = view_of(model.program.origin.notes)

    def draws(value: Any, inputs: dict[str, Any]) -> list[Derivation]:
        split, inputs = model.for_call(inputs)
        return asking.sample(split, view, options.count, value, next(streams), inputs)

    return derivations.print_answers(model, options, draws, "draw")
