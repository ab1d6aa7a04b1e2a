"""`perplc build`: compile to a kernel file."""

from __future__ import annotations

import argparse

from perplc.api.kernel import Kernel
from perplc.cli import arguments, flags, output
from perplc.cli.main import UsageError
from perplc_runtime.support import cache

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
    path = options.output
    if path == "-":
        raise UsageError("standard output is for the kernel's path; give -o a file")
    model = arguments.load_model(options, complete=False)
    origin = model.program.origin
    # A kernel file may be built again in place. Its origin is then the file that it was first built from.
    output.keep_sources(path, options, replaceable=[options.program])
    output.keep(path, [origin.main, *origin.texts])
    kernel = Kernel(model).build(options.queries)
    if path:
        kernel.save(path)
    else:
        packed = model.packed()
        path = cache.store(cache.key("kernel", packed), packed)
    print(path)
    return 0
