"""`perplc build`: compile to a kernel file."""

from __future__ import annotations

import argparse
import os

from perplc.cli import arguments, flags
from perplc.cli.main import UsageError
from perplc_runtime import cache

EXAMPLES = """
perplc build cfg.ppl -o cfg.kernel
perplc build cfg.ppl --queries -o cfg.kernel
perplc build cfg.ppl --param rule=rules.tsv --param start=S -o parser.kernel
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_program(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="default: a file in the cache")
    parser.add_argument("--queries", action="store_true", help="compile the queries too, not on their first use")
    flags.add_bindings(parser)


def run(options: argparse.Namespace) -> int:
    output = options.output
    if output == "-":
        raise UsageError("standard output is for the kernel's path; give -o a file")
    model = arguments.load_model(options, complete=False)
    for source in [*model.program.origin.texts, *(value for _, value in options.param + options.type)]:
        if output and os.path.exists(source) and os.path.exists(output) and os.path.samefile(source, output):
            raise UsageError(f"-o {output} would overwrite a file that the kernel is built from")
    model.build(options.queries)
    if output:
        model.save(output)
    else:
        packed = model.packed()
        output = cache.store(cache.key("kernel", packed), packed)
    print(output)
    return 0
