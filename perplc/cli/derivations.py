"""What `best` and `sample` share: their arguments, and a derivation as text or as JSON."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from perplc.cli import arguments, arrays, cases, flags, output, terminal
from perplc.cli.inputs import Case
from perplc.engine.model import Model
from perplc.queries.calls.call import Call, walk
from perplc.queries.walk.derivation import Derivation
from perplc_ir.domains import UNIT, Product
from perplc_runtime.results.result import show_weight
from perplc_runtime.values.notation import show_value

Answer = Derivation | Sequence[Derivation]
Ask = Callable[[Any, dict[str, Any]], Answer]
"""Answers for a result value and the inputs of one case."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--value", metavar="TEXT", help="only derivations of this result (default: of any)")
    parser.add_argument(
        "--tree", choices=("indented", "bracketed", "none"), default="indented", help="how to print the calls"
    )
    arrays.add_request(parser, "--array", "print these axes of each call of a global, as integers")
    arrays.add_output(parser, "--array")
    flags.add_inputs(parser)
    flags.add_bindings(parser)
    flags.add_program(parser)
    flags.add_execution(parser)


def print_answers(model: Model, options: argparse.Namespace, ask: Ask, counter: str | None = None) -> int:
    """If an answer is a list, `counter` names the column of `--array` that tells its derivations apart."""
    value = arguments.result_value(model, options.value)

    def answer(case: Case) -> Answer:
        return ask(value, cases.query_arguments(model, case, options))

    if options.array:
        return _print_arrays(model, options, answer, counter)

    def show(case: Case, answer: Answer) -> None:
        if not options.json:
            cases.print_lines(case, _lines(case.model or model, answer, options.tree))
        elif isinstance(answer, Derivation):
            cases.print_json(case, _json(case.model or model, answer, options.tree))
        else:
            cases.print_json(case, {"derivations": [_json(case.model or model, each, options.tree) for each in answer]})

    return cases.answer_each(model, options, answer, show)


def _print_arrays(
    model: Model, options: argparse.Namespace, answer: Callable[[Case], Answer], counter: str | None
) -> int:
    name, axes = options.array
    arrays.checked_axes(model, options.array)

    def array(case: Case) -> arrays.Array:
        if isinstance(found := answer(case), Derivation):
            return found.array(name, axes)
        return np.concatenate([np.insert(each.array(name, axes), 0, k, axis=1) for k, each in enumerate(found)])

    return arrays.write_each(model, options, array, arrays.rows_form([*filter(None, [counter]), *map(str, axes)]))


def _lines(model: Model, answer: Answer, tree: str) -> Iterator[str]:
    for number, derivation in enumerate([answer] if isinstance(answer, Derivation) else answer, 1):
        value = "" if model.interface.result_type == UNIT else f"value {derivation.value_text}, "
        weight = show_weight(derivation.weight, derivation.log_weight)
        rank = "" if isinstance(answer, Derivation) else f"{number}. "
        yield f"{rank}{value}weight {weight}, log weight {derivation.log_weight:.12g}"
        for name, words in _chosen_lists(model, derivation).items():
            yield f"  {name} = {terminal.printable(' '.join(words) or '[]')}"
        yield from (f"  {terminal.printable(line)}" for line in _tree_lines(model, derivation, tree))


def _chosen_lists(model: Model, derivation: Derivation) -> dict[str, list[str]]:
    """For each lattice that is mentioned, the elements of its path."""

    def text(element: Any, name: str) -> str:
        declared = next(each.type for each in model.interface.inputs if each.name == name)
        chain = model.resolved.types.chain(declared)
        assert chain is not None
        assert chain.element is not None
        if element is None or isinstance(element, str):
            return "_" if element is None else element
        return show_value(element, chain.element, model.resolved.types)

    chosen = (name for name in model.program.lattices if name in derivation.inputs)
    return {name: [text(element, name) for element in derivation.inputs[name]] for name in chosen}


def _tree_lines(model: Model, derivation: Derivation, tree: str) -> list[str]:
    """With no call to show, the table entries are all that tell one derivation from another."""
    if tree == "none":
        return []
    if derivation.calls:
        return (derivation.indented() if tree == "indented" else derivation.bracketed()).split("\n")
    rows = [(name, entry, str(count)) for name, entry, count in _entries(model, derivation)]
    return list(terminal.table_lines(("parameter", "entry", "uses"), rows)) if rows else []


def _entries(model: Model, derivation: Derivation) -> Iterator[tuple[str, str, int]]:
    for name, uses in derivation.used.items():
        if name in model.program.lattices:
            yield from ((name, f"arc {arc}", count) for arc, count in uses.items())
            continue
        domains = model.resolved.parameter(name).domains
        whole = Product(domains) if len(domains) > 1 else domains[0]
        yield from ((name, show_value(key, whole, model.resolved.types), count) for key, count in uses.items())


def _json(model: Model, derivation: Derivation, tree: str) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "value": derivation.value_text,
        "weight": output.json_number(derivation.weight),
        "log_weight": derivation.log_weight,
    }
    if model.program.lattices:
        fields |= {"inputs": _chosen_lists(model, derivation), "paths": derivation.paths}
    if tree == "none":
        return fields
    if derivation.calls:
        return fields | {"tree": derivation.bracketed(), "calls": list(_json_calls(derivation.calls))}
    entries = [{"parameter": name, "entry": entry, "count": n} for name, entry, n in _entries(model, derivation)]
    return fields | {"tree": "", "calls": [], "counts": entries}


def _json_calls(calls: Sequence[Call]) -> Iterator[dict[str, Any]]:
    """In preorder, each with its parent's index: no JSON reader takes a tree that is 100,000 deep."""
    path: list[int] = []
    for number, (depth, call) in enumerate(walk(calls)):
        path[depth:] = [number]
        parent = path[-2] if depth else None
        spans = {"span": call.span} | ({"spans": call.spans} if call.other_spans else {})
        yield {"name": call.name, "args": call.args, "result": call.result, **spans, "parent": parent}
