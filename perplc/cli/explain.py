"""`perplc explain`: how each recursive type is eliminated, and what a call costs."""

from __future__ import annotations

import argparse

from perplc.cli import arguments, flags
from perplc.engine.explain import explain
from perplc.support.progress import Progress

EXAMPLES = "perplc explain cfg.ppl"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_program(parser)


def run(options: argparse.Namespace) -> int:
    compilation = arguments.load_compilation(options)
    with Progress("planning", 1):
        text = explain(compilation)
    print(text.rstrip("\n"))
    return 0
