"""`perplc emit`: print the program at one stage of compilation."""

from __future__ import annotations

import argparse

from perplc.cli import arguments, flags, output

EXAMPLES = """
perplc emit plan cfg.ppl
perplc emit asm cfg.ppl -o cfg.s
"""
STAGES = ("ast", "linear", "mufree", "fgg", "plan", "numba", "llvm", "asm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stage", choices=STAGES, metavar="STAGE", help=" | ".join(STAGES))
    flags.add_program(parser)
    parser.add_argument("-o", "--output", type=flags.path, metavar="FILE", help="default: standard output")


def run(options: argparse.Namespace) -> int:
    output.keep_sources(options.output, options)
    early = options.stage in ("ast", "linear", "mufree", "fgg")
    text = arguments.load_compilation(options).show(options.stage) if early else _from_plan(options)
    output.write(options.output, text.rstrip("\n") + "\n")
    return 0


def _from_plan(options: argparse.Namespace) -> str:
    plan = arguments.load_plan(options)
    if options.stage == "plan":
        from perplc_ir.plan_text import show

        return show(plan)
    from perplc.codegen.build import emit

    return emit(plan, options.stage)
