"""`perplc FLAGS PROGRAM`, with no command: the flags and the output of the PERPL paper's own compiler."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from typing import Any

from perplc.api.kernel import model_of
from perplc.api.loading import Loaded, make_kernel
from perplc.cli import arguments, flags, inputs, output, terminal
from perplc.cli.main import UsageError
from perplc.cli.totals import warn_of_total
from perplc.engine.model import Model
from perplc.engine.program import start_compilation
from perplc.formats.fgg_json.integer_ranges import InputRows, IntegerDomain
from perplc.formats.fgg_json.listed import with_listed_result
from perplc.formats.fgg_json.writer import LARGEST_LISTED, write_fgg
from perplc.formats.spelling import spell_code, spell_node, spell_weight
from perplc_ir.domains import INT, domain_size, domain_values, reached_domains
from perplc_ir.interface import CANDIDATES, Interface
from perplc_runtime.binding.bindings import Bindings, Resolved, extend, resolve
from perplc_runtime.binding.tables import Rows
from perplc_runtime.inputs.encoder import InputEncoder
from perplc_runtime.inputs.row_tables import fin_axes
from perplc_runtime.results.result import Result, show_weight
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import RESULT_SIZE
from perplc_runtime.support.text import compose
from perplc_runtime.values.types import Code, Types

EXAMPLES = """
perplc coin.ppl -o coin.json
perplc -p coin.ppl
perplc -m reverse.ppl
perplc -z -r List/inst0 reverse.ppl
"""
STAGES = {
    "t": ("ast", "type checking"),
    "m": ("affine", "monomorphizing"),
    "l": ("linear", "linearizing"),
    "e": ("mufree", "eliminating recursive types"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output (with none of these, FGG JSON)")
    for letter, (_, stage) in STAGES.items():
        group.add_argument(f"-{letter}", action="store_true", help=f"print the program after {stage}")
    group.add_argument("-z", action="store_true", help="print the weights of all values on one line")
    group.add_argument("-p", action="store_true", help="print each value and its weight")
    group.add_argument("-s", action="store_true", help="write domains as ranges, without value names")
    group.add_argument(
        "-o", type=flags.path, action="append", default=[], metavar="FILE", help="send the output to FILE"
    )
    flags.add_program(parser)
    flags.add_bindings(parser)
    flags.add_assignment(parser.add_argument_group("inputs"), "--input", "NAME=TEXT", "the value of an input")
    parser.set_defaults(corpus=[], corpus_format=None, chars=False, unknown=None, ambiguous=[])


def run(options: argparse.Namespace) -> int:
    if len(options.o) > 1:
        raise UsageError("-o can be given only once")
    path = options.o[0] if options.o else None
    stages = [stage for letter, (stage, _) in STAGES.items() if getattr(options, letter)]
    is_fgg_again = not (stages or options.z or options.p) and options.program.lower().endswith(".json")
    output.keep_sources(path, options, replaceable=[options.program] * is_fgg_again)
    text = _stage(options, stages[0]) if stages else _weights(options) if options.z or options.p else _fgg(options)
    output.write(path, text)
    return 0


def _stage(options: argparse.Namespace, stage: str) -> str:
    compilation = arguments.load_compilation(options)
    if stage == "ast" and compilation.is_source:
        compilation.affine  # noqa: B018  (The types are checked on the way there.)
    return compilation.show(stage).rstrip("\n") + "\n"


def _weights(options: argparse.Namespace) -> str:
    rows = _all_values(arguments.load_model(options), options)
    if options.p:
        return "\n".join(f"{value}\t{spell_weight(weight)}" for value, weight in rows) + "\n"
    return f"[{', '.join(spell_weight(weight) for _, weight in rows)}]\n"


def _all_values(model: Model, options: argparse.Namespace) -> list[tuple[str, float]]:
    """A recursive type or one with Ints has no end of values, so only those that occur are listed."""
    types, domain = model.resolved.types, model.interface.result_type
    [case] = inputs.read_cases(options, model)
    result = model.weigh(dict(case.values))
    warn_of_total(model, case, result)
    found = {text: weight for text, _, weight in _occurring(model, result)}
    if 0 in found.values() or math.inf in found.values():
        _warn_of_rounding(result)
    if model.interface.unfolded or INT in {domain, *reached_domains(domain, types.datatypes)}:
        return list(found.items())
    RESULT_SIZE.check(size := domain_size(domain, types.datatypes, types.sizes), "the result's type has")
    values = domain_values(domain, types.datatypes, types.sizes) if size else ()
    return [(text, found.get(text, 0.0)) for value in values for text in [spell_node(value, domain, types)]]


def _warn_of_rounding(result: Result) -> None:
    """These formats have no logarithm to tell 1e-400 from impossible, or 1e400 from divergent."""
    for (_, weight), (_, log) in zip(result.items(), result.log_items()):
        if weight in (0, math.inf) and math.isfinite(log):
            terminal.warn(
                f"a weight printed as {spell_weight(weight)} is {show_weight(weight, log)}, which is outside "
                "the range of a double; `perplc run` prints weights of any size"
            )
            return


def _occurring(model: Model, result: Result) -> Iterator[tuple[str, Code, float]]:
    types, domain = model.resolved.types, model.interface.result_type
    for value, weight in result.items():
        code = types.code(value, domain)
        yield spell_code(code, domain, types), code, weight


def _fgg(options: argparse.Namespace) -> str:
    # No plan is made unless it must be, since a program can have a small FGG and yet be too hard to solve.
    loaded = arguments.load_program(options)
    compilation = start_compilation(loaded.origin, from_disk=loaded.contents is None)
    grammar = compilation.fgg
    resolved = _resolved(grammar.interface, loaded, options)
    rows = _inputs(resolved, flags.once_each(options.input))

    def solved() -> tuple[Model, Result]:
        model = Model(model_of(make_kernel(loaded, "auto")).program, resolved.bindings)
        [case] = inputs.read_cases(options, model)
        return model, model.weigh(dict(case.values))

    values = None
    # Each Int in a result takes every value of the domain, so a tuple of them would have far too many to list.
    holds_ints = INT in reached_domains(grammar.interface.result_type, grammar.interface.datatypes)
    if grammar.interface.unfolded or (holds_ints and not resolved.missing):
        values = {text: code for text, code, _ in _occurring(*solved())}
        for declared in grammar.interface.inputs:
            if declared.name == CANDIDATES:
                found = [resolved.types.from_code(code, grammar.interface.result_type) for code in values.values()]
                rows[CANDIDATES] = InputEncoder(declared, (), resolved.types).rows(found)

    def write() -> str:
        whole = grammar if values is None else with_listed_result(grammar, values)
        types = Types(whole.interface.datatypes, resolved.types.open_types)
        integers = IntegerDomain(grammar, rows)
        _check_extents(resolved, integers)
        largest = -1 if options.s else LARGEST_LISTED
        # With a table missing there is no run to check.
        return write_fgg(whole, types, resolved.blocks, rows, integers, largest, lambda: resolved.missing or solved())

    return compilation.run("write", None, write)


def _resolved(interface: Interface, loaded: Loaded, options: argparse.Namespace) -> Resolved:
    resolved = resolve(interface, loaded.contents.bindings if loaded.contents else Bindings())
    for given in (loaded.bindings or {}, flags.once_each(options.type), arguments.given_tables(options)):
        resolved = resolve(interface, extend(resolved, given))
    _require([f"--type {name}=FILE|SIZE" for name in interface.open_types if name not in resolved.types.sizes])
    # Here an open type is final, even if a table that is not given could have added names to it.
    settled = {name: resolved.types.open_types[name].given for name in interface.open_types}
    return resolve(interface, extend(resolved, settled))


def _inputs(resolved: Resolved, texts: dict[str, str]) -> dict[str, InputRows]:
    """The nodes of each input: a long literal, one that is given or bound, or an Int that a table's shape implies."""
    wanted = {declared.name: declared for declared in resolved.interface.inputs if declared.is_given}
    for name in texts.keys() - wanted.keys():
        raise DataError(f"the program has no input `{name}`")
    encoders = {name: InputEncoder(declared, (), resolved.types) for name, declared in wanted.items()}
    values: dict[str, Any] = {name: next(iter(found)) for name, found in resolved.implied.items() if len(found) == 1}
    values |= resolved.bindings.inputs
    values |= {name: encoders[name].from_text(compose(text)) for name, text in texts.items()}
    _require([f"--input {name}=TEXT" for name, declared in wanted.items() if declared.is_used and name not in values])
    known = {declared.name: declared.known for declared in resolved.interface.inputs if declared.known}
    return {**known, **{name: encoders[name].rows(value) for name, value in values.items()}}


def _check_extents(resolved: Resolved, integers: IntegerDomain) -> None:
    lengths = list(integers.lengths.values())
    for parameter in resolved.interface.parameters:
        is_dense = parameter.name in resolved.blocks and not isinstance(resolved.bindings.tables[parameter.name], Rows)
        for fin in fin_axes(parameter, resolved.interface) if parameter.is_used else ():
            fin.in_call(lengths, resolved.types.sizes[fin.index_type] if is_dense else None)


def _require(flags: list[str]) -> None:
    if flags:
        raise DataError(f"in FGG JSON every domain has a size, so add {' '.join(flags)}")
