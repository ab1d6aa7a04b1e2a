"""Turn the recursive types that take few values into enumerations of those values.

Defunctionalizing `a + b + c` keeps a, b and c side by side, so a chain of operations on small values has as many folded
values as the product of its operands'. If a search finds every value that the program can build, a fold and an unfold
are small tables instead, and the chain is contracted one operation at a time. Evaluation is by value, so the weights
are the same. The types of the result stay recursive, and capture only enumerations.

A sum with many values is an `Int` instead, whose `+` needs no table. It may be in the result.
"""

from __future__ import annotations

import math
from collections import defaultdict

from perplc.lower.obstacles import find_obstacles
from perplc.lower.packing import Packer, large_sums, reached_types
from perplc.lower.possible_values import GiveUp, Value
from perplc.lower.recording import MOST_VALUES, Recording
from perplc_ir import core
from perplc_ir.core import Program, Recursive, Tensor, Type
from perplc_ir.core_walk import all_terms, bodies
from perplc_ir.domains import Data

MOST_FOLDED = 50_000
SHORTEST_CHAIN = 3
PATIENCE = 3
"""The search gets this many times its usual steps, since giving up leaves the program with its huge types."""


def has_huge_closures(linear: Program) -> bool:
    """Whether a program has a type that, defunctionalized, would have very many values.

    With an input, only their shapes count. A grammar's types hold many symbols, and are none the worse for it.
    """
    assert linear.interface is not None
    has_input = any(given.is_used and given.is_given for given in linear.interface.inputs)
    if len({term.type for term in all_terms(bodies(linear)) if isinstance(term, core.Fold)}) < SHORTEST_CHAIN:
        return False
    folds, sizes = find_obstacles(linear).sites.folds, dict[Type, int]()

    def size(type: Type) -> int:
        if type not in sizes:
            sizes[type] = 1
            if isinstance(type, Recursive):
                cases = [[local.type for local in site.captured] for site in folds.get(type.name, ())]
            elif isinstance(type, Data) and not has_input:
                cases = [list(case.fields) for case in linear.datatypes[type.name].constructors]
            else:
                cases = [list(type.fields) if isinstance(type, Tensor) else []]
            sizes[type] = min(sum(math.prod(map(size, fields)) for fields in cases), MOST_FOLDED + 1)
        return sizes[type]

    return any(size(Recursive(name)) > MOST_FOLDED for name in folds)


def enumerate_values(affine: Program) -> Program | None:
    """None if no type can be enumerated, or if the values seem endless."""
    search = Recording(affine)
    search.steps_left *= PATIENCE
    try:
        search.results()
    except GiveUp:
        return None
    kinds = _kinds(affine, _enumerable(affine, large_sums(affine, search), search.unrecorded))
    values: dict[str, set[Value]] = defaultdict(set)
    for name, kind in kinds.items():
        values[kind] |= search.built[name]
    if not kinds or max(map(len, values.values())) > MOST_VALUES:
        return None
    return Packer(affine, kinds, search, values).run()


def _fields(type: Type) -> list[Type]:
    return [part for field in type.fields for part in _fields(field)] if isinstance(type, Tensor) else [type]


def _enumerable(affine: Program, sums: set[str], unrecorded: set[str]) -> list[str]:
    """The recursive types that hold plain data, and that are tied to neither the result nor an extern.

    Types that hold or are compared with each other go together. Any of the `sums` may be a field of the result.
    """
    terms = list(all_terms(bodies(affine)))
    made = {term.type for term in terms if isinstance(term, core.Fold | core.Literal)}
    held = {
        type: reached_types(type, affine)
        for root in made
        for type in reached_types(root, affine)
        if isinstance(type, Recursive)
    }
    compared = (term.operands for term in terms if isinstance(term, core.Equal))
    ties = [
        *held.values(),
        *({part for each in operands for part in reached_types(each.type, affine)} for operands in compared),
    ]
    outer = [term.type for term in terms if isinstance(term, core.Read)]
    outer += map(Recursive, unrecorded)
    outer += [type for each in (*affine.inputs, *affine.parameters) for type in each.types]
    outer += [type for type in _fields(affine.main.type) if not (isinstance(type, Recursive) and type.name in sums)]
    barred = {part for type in outer for part in reached_types(type, affine) if isinstance(part, Recursive)}
    barred |= {type for type, parts in held.items() if not all(isinstance(p, Data | Recursive | Tensor) for p in parts)}
    barred |= {part for parts in ties for part in parts if isinstance(part, Recursive) and part not in held}
    while more := {p for parts in ties if parts & barred for p in parts if isinstance(p, Recursive)} - barred:
        barred |= more
    return sorted(type.name for type in held if type not in barred)


def _kinds(affine: Program, names: list[str]) -> dict[str, str]:
    """The instance whose enumeration each one uses. Those that may be compared with each other share one."""
    kinds = {name: name for name in names}
    for term in (term for term in all_terms(bodies(affine)) if isinstance(term, core.Equal)):
        parts = {part for operand in term.operands for part in reached_types(operand.type, affine)}
        compared = sorted({kinds[part.name] for part in parts if isinstance(part, Recursive) and part.name in kinds})
        last = {affine.datatypes[kind].untagged: kind for kind in compared}
        kinds = {
            name: last[affine.datatypes[kind].untagged] if kind in compared else kind for name, kind in kinds.items()
        }
    return kinds
