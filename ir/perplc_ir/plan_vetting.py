"""Check a plan that the planner may not have made: its types, its invariants, and every name and bound in it.

A fault is an `InvalidIR`, or the error of looking up something that the plan lacks.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from perplc_ir import plan_json
from perplc_ir.affine import INTEGER, Affine, Bound, Compute, Let, Loop, Read, axis, length
from perplc_ir.cost import Quantity
from perplc_ir.domains import Data, Integer, Open, Position, Product, leaf_size, variable_domains
from perplc_ir.plan import Access, Entries, Numbering, Output, Plan, Step, Tensor, Term
from perplc_ir.plan_check import verify
from perplc_ir.source import require

STEEPEST = 1000
"""No loop's bound grows faster than this with a length or an outer index. Only Ints give large factors."""


def check_plan(plan: Plan) -> None:
    plan_json.check_types(plan)
    interface = plan.interface
    inputs = [each.name for each in interface.inputs]
    longest = STEEPEST * (len(plan.tensors) + sum(len(each.known or ()) for each in interface.inputs))
    open_types = {*interface.open_types, *interface.extents}
    open_types |= {group.size for group in plan.groups if isinstance(group, Numbering)}
    has_integers = any(INTEGER in dict(term.positions).values() for term in plan.equations)
    has_integers |= any(isinstance(each.type, Integer) for each in interface.inputs)
    for node in _nodes(plan):
        for name in _index_names(node):
            require(re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name), "an index has an impossible name")
        match node:
            case Data(name):
                require(name in interface.datatypes, f"there is no datatype {name}")
            case Quantity("size", wanted) | Open(wanted):
                require(wanted in open_types, f"there is no open type {wanted}")
            case Position(name):
                require(name in inputs, f"there is no input {name}")
            case Read(input=number) if number == INTEGER:
                pass
            case Quantity("length", number) | Read(input=number):
                require(number in range(len(inputs)), f"there is no input {number}")
            case Quantity("entries", number):
                require(number in range(len(plan.tensors)), f"there is no tensor {number}")
            case Tensor(sizes=sizes):
                require(all(isinstance(size, int) or size in open_types for size in sizes), "a bad axis")
            case Bound(value, divisor):
                is_small = abs(value.constant) <= longest and all(abs(c) <= STEEPEST for _, c in value.terms)
                require(divisor > 0 and (is_small or has_integers), "a loop has an impossible bound")
    read = {operand.tensor for step in plan.steps for operand in step.operands}
    tables = {number for number in read if plan.tensors[number].stage != "input"}
    counted = {node.of for node in _nodes(plan.choices) if isinstance(node, Quantity) and node.kind == "entries"}
    require(counted <= tables, "a choice counts the entries of a table that no step reads")
    in_steps = (item for step in plan.steps for item in step.cells + step.sums if isinstance(item, Read))
    require(all(item.input != INTEGER for item in in_steps), "a step reads no input")
    verify(plan)
    for output in plan.outputs:
        _check_output(plan, output)


def _check_output(plan: Plan, output: Output) -> None:
    interface, tensor = plan.interface, plan.tensors[output.tensor]
    bound = {*map(axis, range(len(tensor.positions))), *map(length, range(len(interface.inputs)))}
    require(all(bound.issuperset(value.names) for value in output.positions), "an output has an unbound position")
    folded = output.unfolds
    domain = interface.result if folded is None else Product((Data(folded), interface.unfolded[folded]))
    found = {
        (variable, None if isinstance(leaf, Position | Integer) else leaf_size(leaf, interface.datatypes))
        for variable, leaf in variable_domains(output.pattern, domain, interface.datatypes)
    }
    require(found == set(enumerate([None] * len(output.positions) + [*tensor.sizes])), "an output has the wrong axes")


def _nodes(node: Any) -> Iterator[Any]:
    """The node and all that it holds, except for the many numbers in a table."""
    yield node
    if isinstance(node, Mapping):
        node = tuple(node.values())
    elif dataclasses.is_dataclass(node) and not isinstance(node, Entries):
        node = tuple(getattr(node, field.name) for field in dataclasses.fields(node))
    for part in node if isinstance(node, tuple) else ():
        yield from _nodes(part)


def _index_names(node: Any) -> Iterable[str]:
    match node:
        case Affine():
            return node.names
        case Loop() | Let() | Compute() | Read():
            return [node.name]
        case Access():
            return [index for index in node.symbols if isinstance(index, str)]
        case Step() | Term():
            return [name for name, _ in node.symbols]
    return ()
