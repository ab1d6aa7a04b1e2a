"""`perplc draw`: a picture of a program's rules or plan, or of its derivations for one input."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from perplc.api.kernel import Kernel
from perplc.cli import arguments, flags, inputs, output
from perplc.cli.main import UsageError
from perplc.draw import Picture, draw_calls, draw_dependence, draw_rules, draw_spans
from perplc.engine.model import Model
from perplc.support.picture import FORMATS, format_of
from perplc_runtime.values.notation import show_value

EXAMPLES = """
perplc draw rules coin.ppl -o coin.svg
perplc draw plan cfg.ppl --format dot
perplc draw derivation english.pcfg --input w="show me flights" -o tree.png
perplc draw spans english.pcfg --input w="show me flights" -o chart.png
"""
SUBJECTS = ("rules", "fgg", "plan", "derivation", "spans")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject",
        nargs="?",
        default="rules",
        choices=SUBJECTS,
        metavar="WHAT",
        help="rules (or fgg; the default), plan, derivation (the best one) or spans (their marginals)",
    )
    flags.add_program(parser)
    parser.add_argument("-o", "--output", type=flags.path, metavar="FILE", help="default: standard output")
    parser.add_argument("--format", choices=FORMATS, help="default: by the suffix of FILE, or else svg")
    parser.add_argument("--only", action="append", default=[], metavar="NAME", help="rules: of this definition alone")
    parser.add_argument("--call", metavar="NAME", help="spans: of this global's calls (a grammar needs none)")
    parser.add_argument("--value", metavar="TEXT", help="the result to condition on")
    flags.add_backend(parser)
    flags.add_bindings(parser)
    flags.add_inputs(parser)


def run(options: argparse.Namespace) -> int:
    to_file = output.is_file(options.output)
    file_format = options.format or (format_of(options.output) if to_file else "svg")
    if options.corpus:
        raise UsageError("a picture is of one input; give it with --input")
    if not to_file and file_format in ("png", "pdf") and sys.stdout.isatty():
        raise UsageError(f"a terminal cannot show {file_format.upper()}; add -o FILE")
    output.keep_sources(options.output, options)
    output.write(options.output, _picture(options).render(file_format))
    return 0


def _picture(options: argparse.Namespace) -> Picture:
    if options.subject in ("rules", "fgg"):
        return draw_rules(arguments.load_compilation(options).fgg, options.only)
    if options.subject == "plan":
        return draw_dependence(arguments.load_plan(options))
    model = arguments.load_model(options)
    is_grammar = (model.program.origin.notes or {}).get("format") == "grammar"
    value = arguments.result_value(model, options.value)
    [case] = inputs.read_cases(options, model)
    words = {name: _words(model, name, given) for name, given in case.values.items()}
    if options.subject == "derivation":
        only = next(iter(words.values())) if len(words) == 1 and not is_grammar else None
        return draw_calls(Kernel(model).best(value, **case.values).calls, only)
    if not (options.call or is_grammar):
        raise UsageError("say whose spans to draw, with --call NAME")
    marginals = Kernel(model).marginals(options.call or "gen", value, **case.values)
    name = next((call.input for call in marginals if call.input in words), "")
    return draw_spans({call: count for call, count in marginals.items() if call.input == name}, words.get(name) or ())


def _words(model: Model, name: str, value: Any) -> list[str] | None:
    """The elements of an input that is a list, as text."""
    types = model.resolved.types
    [domain] = [declared.type for declared in model.interface.inputs if declared.name == name]
    if (chain := types.chain(domain)) is None or chain.element is None:
        return None
    elements = types.from_code(types.code(value, domain), domain)
    return [each if isinstance(each, str) else show_value(each, chain.element, types) for each in elements]
