"""Check what a kernel file holds before it is used.

The seal has shown that the file is as it was written, but not who wrote it. Its tables are always checked, as any that
`bind` is given are. Its plan is checked when its object code is not to be trusted, since new code is generated from
it: its types, its invariants, and that every name and bound in it is one that the planner could have chosen.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from perplc.program import PLAN_FAULTS, WEIGHT, Program, invalid_kernel, restore
from perplc_ir import plan_json
from perplc_ir.affine import Affine, Bound, Let, Loop, Read
from perplc_ir.cost import Quantity
from perplc_ir.domains import Data, Open, Position, Product, Variant, domain_size, variants
from perplc_ir.interface import Interface
from perplc_ir.plan import Access, Entries, Plan, Step, Tensor, Term
from perplc_ir.source import require
from perplc_runtime.bindings import Bindings
from perplc_runtime.kernel_file import Contents
from perplc_runtime.names import checked_names
from perplc_runtime.tables import RowBlock, Rows, dense_table, open_types_of

STEEPEST = 1000
"""No loop's bound grows faster than this with a length or an outer index. The planner's factors are far smaller."""


def checked_program(contents: Contents, plan_only: bool) -> Program:
    try:
        if plan_only:
            program = Program(dataclasses.replace(contents, plans={WEIGHT: contents.plans[WEIGHT]}, libraries=()))
            program.is_suspect = True
            _check_plan(program.plan())
        else:
            program = restore(contents)
        _check_bindings(program.plan().interface, contents.bindings)
    except PLAN_FAULTS as error:
        raise invalid_kernel(contents.origin, error) from None
    return program


def _check_plan(plan: Plan) -> None:
    from perplc_ir.plan_check import verify

    plan_json.check_types(plan)
    interface = plan.interface
    inputs = [each.name for each in interface.inputs]
    longest = STEEPEST * (len(plan.tensors) + sum(len(each.known or ()) for each in interface.inputs))
    for node in _nodes(plan):
        for name in _index_names(node):
            require(re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name), "an index has an impossible name")
        match node:
            case Data(name):
                require(name in interface.datatypes, f"there is no datatype {name}")
            case Quantity("size", wanted) | Open(wanted):
                require(wanted in interface.open_types, f"there is no open type {wanted}")
            case Position(name):
                require(name in inputs, f"there is no input {name}")
            case Quantity("length", number) | Read(input=number):
                require(number in range(len(inputs)), f"there is no input {number}")
            case Quantity("entries", number):
                require(number in range(len(plan.tensors)), f"there is no tensor {number}")
            case Tensor(sizes=sizes):
                require(all(isinstance(size, int) or size in interface.open_types for size in sizes), "a bad axis")
            case Bound(value, divisor):
                is_gentle = divisor > 0 and all(abs(factor) <= STEEPEST for _, factor in value.terms)
                require(is_gentle and abs(value.constant) <= longest, "a loop has an impossible bound")
    read = {operand.tensor for step in plan.steps for operand in step.operands}
    tables = {number for number in read if plan.tensors[number].stage != "input"}
    counted = {node.of for node in _nodes(plan.choices) if isinstance(node, Quantity) and node.kind == "entries"}
    require(counted <= tables, "a choice counts the entries of a table that no step reads")
    verify(plan)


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
        case Loop() | Let() | Read():
            return [node.name]
        case Access():
            return [index for index in node.symbols if isinstance(index, str)]
        case Step() | Term():
            return [name for name, _ in node.symbols]
    return ()


def _check_bindings(interface: Interface, bindings: Bindings) -> None:
    datatypes = interface.datatypes
    parameters = {parameter.name: parameter for parameter in interface.parameters}
    for name, given in (*bindings.open_types.items(), *bindings.inferred.items()):
        checked_names(name, given)
    for name, table in bindings.tables.items():
        if not isinstance(table, Rows):
            dense_table(parameters[name], table)
            continue
        require(list(table.mentions) == open_types_of(parameters[name], datatypes), "a table has the wrong open types")
        require({type(value) for names in table.mentions.values() for value in names} <= {str, int}, "a bad name")
        parts = dict(enumerate(variants(Product(parameters[name].domains), datatypes)))
        for variant, block in table.blocks.items():
            _check_block(block, parts[variant], table, interface)


def _check_block(block: RowBlock, part: Variant, table: Rows, interface: Interface) -> None:
    lines, coordinates, weights = block
    sizes = [
        len(table.mentions[leaf.name]) if isinstance(leaf, Open) else domain_size(leaf, interface.datatypes, {})
        for leaf in part.leaves
    ]
    require(lines.shape == weights.shape == (len(lines),), "a table's columns differ in length")
    require(coordinates.shape == (len(lines), len(sizes)), "a table has the wrong number of columns")
    require(((coordinates >= 0) & (coordinates < sizes)).all(), "a table has an index out of range")
    require((weights >= 0).all(), "a table has a weight that is negative or NaN")
