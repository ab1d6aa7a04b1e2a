"""`perplc check`: run the passes that can reject a program, and no more."""

from __future__ import annotations

import argparse
import sys

from perplc.cli import arguments, flags
from perplc.support.diagnostics import render, wants_colour
from perplc_ir.domains import show_domain

EXAMPLES = "perplc check cfg.ppl"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_program(parser)


def run(options: argparse.Namespace) -> int:
    compilation = arguments.load_compilation(options)
    interface = compilation.fgg.interface
    if compilation.warnings:
        print(render(compilation.warnings, compilation.sources.texts, wants_colour(sys.stderr)), file=sys.stderr)
    print(f"ok: the result has type {show_domain(interface.result_type)}")
    return 0
