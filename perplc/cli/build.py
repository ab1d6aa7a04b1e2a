"""`perplc build`: compile to a kernel file."""

from __future__ import annotations

import argparse

from perplc.api.kernel import Kernel
from perplc.cli import arguments, flags, output
from perplc.cli.main import UsageError
from perplc.engine.model import Model
from perplc.support.progress import Progress
from perplc_runtime.support import cache
from perplc_runtime.support.errors import DataError
from perplc_runtime.values.names import quote, suggestion

EXAMPLES = """
perplc build cfg.ppl -o cfg.kernel
perplc build cfg.ppl --queries -o cfg.kernel
perplc build cfg.ppl --param rule=rules.tsv --param start=S -o parser.kernel
perplc build banded.ppl --input band=16 -o banded.kernel
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_program(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="default: a file in the cache")
    parser.add_argument("--queries", action="store_true", help="compile the queries too, not on their first use")
    flags.add_bindings(parser)
    flags.add_inputs(parser, with_corpora=False)


def run(options: argparse.Namespace) -> int:
    path = options.output
    if path == "-":
        raise UsageError("standard output is for the kernel's path; give -o a file")
    model = _with_inputs(arguments.load_model(options, complete=False), options)
    origin = model.program.origin
    # A kernel file may be built again in place. Its origin is then the file that it was first built from.
    output.keep_sources(path, options, replaceable=[options.program])
    output.keep(path, [origin.main, *origin.texts])
    with Progress("compiling", 1):
        kernel = Kernel(model).build(options.queries)
    if path:
        kernel.save(path)
    else:
        packed = model.packed()
        path = cache.store(cache.key("kernel", packed), packed)
    print(path)
    return 0


def _with_inputs(model: Model, options: argparse.Namespace) -> Model:
    """The kernel keeps `--unknown` and each `--input` or `--lattice`. A later one replaces it."""
    if options.unknown is not None:
        model = model.reading(unknown=options.unknown)
    declared = {each.name: each.type for each in model.interface.inputs if each.is_given}
    values: dict[str, object] = {}
    for name, text in flags.once_each(options.input).items():
        if name not in declared:
            hint = "; give it with --param" if name in model.table_names else suggestion(name, list(declared))
            raise DataError(f"the program has no input {quote(name)}{hint}")
        if isinstance(text, flags.LatticePath):
            from perplc.cli.lattices import read_lattice

            values[name] = read_lattice(text, options)
            continue
        chain = model.resolved.types.chain(declared[name])
        is_spelled = options.chars and chain is not None and chain.element is not None and text != "[]"
        values[name] = list("".join(text.split())) if is_spelled else text
    return model.bind(values) if values else model
