"""`perplc draw`: a picture of a program's rules or plan, or of its derivations for one input."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from perplc.api.kernel import Kernel
from perplc.cli import arguments, arrays, flags, inputs, output
from perplc.cli.main import UsageError
from perplc.draw import Picture, draw_calls, draw_dependence, draw_matrix, draw_rules, draw_spans, draw_track
from perplc.engine.model import Model
from perplc.queries.calls.axes import Axis, Boundary
from perplc.support.picture import FORMATS, format_of
from perplc_ir.domains import INT, domain_values
from perplc_ir.interface import Input
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.values.notation import show_value

EXAMPLES = """
perplc draw rules coin.ppl -o coin.svg
perplc draw plan cfg.ppl --format dot
perplc draw derivation english.pcfg --input w="show me flights" -o tree.png
perplc draw spans english.pcfg --input w="show me flights" -o chart.png
perplc draw track hmm.kernel --input w=ACGCGT --posterior leave:w.start,state -o states.svg
perplc draw matrix rna.kernel --input w=GGGAAACCC --posterior paired:w.start,w.end -o pairs.png
"""
SUBJECTS = ("rules", "fgg", "plan", "derivation", "spans", "track", "matrix")
MOST_NAMES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject",
        nargs="?",
        default="rules",
        choices=SUBJECTS,
        metavar="WHAT",
        help="rules (or fgg; the default), plan, derivation (the best one), spans (their marginals), track or matrix",
    )
    flags.add_program(parser)
    parser.add_argument("-o", "--output", type=flags.path, metavar="FILE", help="default: standard output")
    parser.add_argument("--format", choices=FORMATS, help="default: by the suffix of FILE, or else svg")
    parser.add_argument("--only", action="append", default=[], metavar="NAME", help="rules: of this definition alone")
    parser.add_argument("--call", metavar="NAME", help="spans: of this global's calls (a grammar needs none)")
    arrays.add_request(parser, "--posterior", "track, matrix: this global's expected calls, over these axes")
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
    model, values = model.for_call(case.values)
    given = {**model.resolved.bindings.inputs, **values}
    lists = [each for each in model.program.original.interface.inputs if each.name in given and each.type != INT]
    lattices = model.program.lattices
    words = {each.name: None if each.name in lattices else _words(model, each, given[each.name]) for each in lists}
    if options.subject in ("track", "matrix"):
        return _posterior(model, options, value, values, words)
    if options.subject == "derivation":
        best = Kernel(model).best(value, **values)
        words |= {name: [*map(str, best.inputs[name])] for name in lattices if name in best.inputs}
        return draw_calls(best.calls, next(iter(words.values())) if len(words) == 1 and not is_grammar else None)
    if not (options.call or is_grammar):
        raise UsageError("say whose spans to draw, with --call NAME")
    marginals = Kernel(model).marginals(options.call or "gen", value, **values)
    name = next((call.input for call in marginals if call.input in words), "")
    if name in lattices:
        lattice = values[name].lattice
        words[name] = [f"to {lattice.given.names[state]}" for state in lattice.arcs.states[1:].tolist()]
    return draw_spans({call: count for call, count in marginals.items() if call.input == name}, words.get(name) or ())


def _posterior(
    model: Model, options: argparse.Namespace, value: Any, given: dict[str, Any], words: dict[str, list[str] | None]
) -> Picture:
    is_track = options.subject == "track"
    if options.posterior is None or len(options.posterior.axes) not in ((1, 2) if is_track else (2,)):
        wanted = "a position, and perhaps one more axis" if is_track else "two axes"
        raise UsageError(f"a {options.subject} needs --posterior NAME:AXIS,AXIS with {wanted}")
    name, axes = options.posterior
    array, types = Kernel(model).posterior(name, axes, value, **given), model.resolved.types

    def labels(axis: Axis, size: int) -> list[str] | None:
        """A span starts at the word after its start, and ends at the one before its end."""
        if isinstance(axis, Boundary):
            own = words.get(axis.input)
            return None if own is None else [""] * axis.side + own
        if axis.domain == INT or size > MOST_NAMES:
            return None
        values = domain_values(axis.domain, types.datatypes, types.sizes)
        return [show_value(types.from_node(node, axis.domain), axis.domain, types) for node in values]

    first, *others = map(labels, arrays.checked_axes(model, options.posterior), array.shape)
    if is_track:
        return draw_track(array, others[0] if others else None, first, label=str(axes[0]))
    return draw_matrix(array, first, others[0], labels=(str(axes[0]), str(axes[1])))


def _words(model: Model, declared: Input, value: Any) -> list[str] | None:
    """The elements of an input that is a list, as text."""
    types = model.resolved.types
    if (chain := types.chain(declared.type)) is None or chain.element is None:
        return None
    encoder = InputEncoder(declared, (), types, model.resolved.bindings.unknown)
    if encoder.symbols is not None:
        return [str(encoder.symbols.value(index)) for index in encoder.indices(value).tolist()]
    elements = types.from_code(types.code(value, declared.type), declared.type)
    return [each if isinstance(each, str) else show_value(each, chain.element, types) for each in elements]
