"""The heaviest choice of all the symbols of one product of tables, such as a network's.

Its plan only splits the product into parts, each of which is read once. Bound for maxima, a part has the best weight of
what lies below it. So the choice is read off from the result down, and needs no traced plan.
"""

from __future__ import annotations

import numpy as np

from perplc_ir.plan import Term
from perplc_runtime.binding.bound import BoundPlan
from perplc_runtime.static import algebra
from perplc_runtime.static.arithmetic import MAX
from perplc_runtime.static.contraction import contract
from perplc_runtime.static.fixpoint import read
from perplc_runtime.weights.arrays import align, normalize
from perplc_runtime.weights.table import Table


def heaviest_entries(bound: BoundPlan) -> dict[int, tuple[int, ...]]:
    """The entry of each tensor that the heaviest choice uses. The result must be one weight that is not 0."""
    terms = {term.head.tensor: term for term in bound.plan.equations}
    assert bound.semiring == "max" and len(terms) == len(bound.plan.equations), "the plan is not one product"
    tables = {number: algebra.settle(table, MAX) for number, table in bound.tables.items()}
    (output,) = bound.plan.outputs
    entries: dict[int, tuple[int, ...]] = {}
    waiting: list[tuple[int, tuple[int, ...]]] = [(output.tensor, ())]
    while waiting:
        tensor, entry = waiting.pop()
        assert tensor not in entries, "the plan reads a table twice"
        entries[tensor] = entry
        if term := terms.get(tensor):
            values = _heaviest_symbols(term, entry, bound, tables)
            waiting += [
                (o.tensor, tuple(values[s] if isinstance(s, str) else s for s in o.symbols)) for o in term.operands
            ]
    return entries


def _heaviest_symbols(term: Term, entry: tuple[int, ...], bound: BoundPlan, tables: dict[int, Table]) -> dict[str, int]:
    """One symbol is chosen at a time, since all their values together could be far more than any table has."""
    values = {name: value for name, value in zip(term.head.symbols, entry) if isinstance(name, str)}
    sizes = {name: bound.size(size) for name, size in term.symbols if name not in values}
    for name in list(sizes):
        factors = [
            read(tables[operand.tensor], [values.get(s, s) if isinstance(s, str) else s for s in operand.symbols])
            for operand in term.operands
        ]
        places, weights = algebra.entries(contract(factors, (name,), sizes, MAX))
        values[name] = int(places[np.argmax(align(*normalize(*weights))[0]), 0])
        del sizes[name]
    return values
