"""`perplc emit`: print the program at one stage of compilation."""

from __future__ import annotations

import argparse

from perplc.cli import arguments
from perplc.loading import make_kernel
from perplc_runtime.files import write_atomically

EXAMPLES = """
perplc emit plan cfg.ppl
perplc emit asm cfg.ppl -o cfg.s
"""
STAGES = ("ast", "linear", "mufree", "fgg", "plan", "numba", "llvm", "asm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stage", choices=STAGES, metavar="STAGE", help=" | ".join(STAGES))
    arguments.add_program(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")


def run(options: argparse.Namespace) -> int:
    early = options.stage in ("ast", "linear", "mufree", "fgg")
    text = (_before_plan(options) if early else _from_plan(options)).rstrip("\n") + "\n"
    if options.output in (None, "-"):
        print(text, end="")
    else:
        write_atomically(options.output, text)
    return 0


def _before_plan(options: argparse.Namespace) -> str:
    compilation = arguments.load_compilation(options)
    return compilation.show(options.stage)


def _from_plan(options: argparse.Namespace) -> str:
    plan = make_kernel(arguments.load_program(options), "auto", options.plan_only).plan
    if options.stage == "plan":
        from perplc_ir.plan_text import show

        return show(plan)
    from perplc.codegen import emit

    return emit(plan, options.stage)
