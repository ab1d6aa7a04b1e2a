"""`perplc best`: the heaviest derivation of each input, or its few heaviest."""

from __future__ import annotations

import argparse

from perplc.api.kernel import Kernel
from perplc.cli import arguments, arrays, derivations, flags, network
from perplc.cli.main import UsageError

EXAMPLES = """
perplc best cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights"
perplc best english.pcfg --corpus w=sentences.txt --top 5 --tree bracketed
perplc best hmm.kernel --corpus w=genes.fasta --array leave:w.start,state -o paths.tsv
perplc best coin.ppl --value True --json
perplc best alarm.bif --evidence CVP=HIGH
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-k", "--top", type=flags.positive_integer, metavar="K", help="list the K heaviest")
    derivations.add_arguments(parser)
    network.add_arguments(parser)


def run(options: argparse.Namespace) -> int:
    arrays.check_output(options, options.array, "--array")
    model = arguments.load_model(options)
    if network.applies(model, options):
        if options.top or options.array or options.value is not None:
            raise UsageError("--top, --array and --value are not for a network")
        return network.print_explanation(model, options)
    if options.top:
        return derivations.print_answers(
            model, options, lambda value, inputs: Kernel(model).top(options.top, value, **inputs), "rank"
        )
    return derivations.print_answers(model, options, lambda value, inputs: Kernel(model).best(value, **inputs))
