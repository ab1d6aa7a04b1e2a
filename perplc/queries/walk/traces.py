"""Read a trace: its weight, its result, the table entries that it uses, and the FGG derivation that it stands for."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc.queries.walk.searches import Searches, noted_operands
from perplc.rewrites.rule_uses import RuleUse
from perplc_ir import fgg
from perplc_ir.domains import Node, Pattern, Product, substitute, variants
from perplc_ir.plan import Access, Entries, Given, Path, Plan, Term
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.weights import wide

Trace = NDArray[np.int32]


def _noted(plan: Plan, term: Term) -> Iterator[tuple[Access, slice]]:
    """Each noted operand, and where its indices are in a row."""
    start = 1
    for operand in noted_operands(plan, term):
        yield operand, slice(start, start := start + len(operand.symbols))


def _by_term(trace: Trace) -> Iterator[tuple[int, Trace]]:
    rows = trace[np.argsort(trace[:, 0], kind="stable")]
    terms, starts = np.unique(rows[:, 0], return_index=True)
    return zip(terms.tolist(), np.split(rows, starts[1:]))


def log_weight(searches: Searches, trace: Trace) -> float:
    """The logarithm of the product of all that the trace uses."""
    plan, logs, exponent = searches.plan, [], 0
    for number, rows in _by_term(trace):
        term = plan.equations[number]
        weight = next(search.weight for search in searches.of(term.head.tensor) if search.term == number)
        logs.append(len(rows) * wide.to_log(weight))
        for operand, columns in _noted(plan, term):
            if plan.tensors[operand.tensor].source is not None:
                found = searches.lookup(operand.tensor).at(list(rows[:, columns].T), len(rows))
                mantissas, exponents = (np.broadcast_to(part, len(rows)) for part in found)
                logs.append(float(np.log(2 * mantissas).sum()))
                exponent += int(exponents.sum()) - len(rows)
    return math.fsum([*logs, exponent * wide.LOG_2])


def result(plan: Plan, trace: Trace) -> Node:
    """The value of a trace that starts at the root."""
    (operand,) = plan.equations[trace[0, 0]].operands
    pattern = next(output.pattern for output in plan.outputs if output.tensor == operand.tensor)
    return _filled(pattern, trace[0, 1:].tolist())


def _filled(pattern: Pattern, leaves: Sequence[int]) -> Node:
    value = substitute(pattern, [Node(leaf) for leaf in leaves])
    assert isinstance(value, Node)
    return value


def dense_counts(plan: Plan, resolved: Resolved, trace: Trace, name: str) -> NDArray[np.int64]:
    """How often each entry is used, of a parameter that was bound as an array."""
    blocks: list[Any] = [np.zeros(block.shape, np.int64) for block in resolved.blocks[name]]
    for source, indices in _given_entries(plan, trace):
        if source.parameter == name:
            np.add.at(blocks[source.variant][None], (np.zeros(len(indices), np.int64), *indices.T), 1)
    return np.asarray(resolved.like_table(name, blocks), np.int64)


def used(plan: Plan, resolved: Resolved, trace: Trace, names: Iterable[str]) -> dict[str, dict[Any, int]]:
    """These parameters' counts that are not zero, in canonical order, keyed as the entries of a sparse table are."""
    found: dict[str, Counter[Node]] = {name: Counter() for name in names}
    domains = {each.name: Product(each.domains) for each in resolved.interface.parameters}
    for source, indices in _given_entries(plan, trace):
        if source.parameter not in found:
            continue
        pattern = variants(domains[source.parameter], resolved.types.datatypes)[source.variant].pattern
        for leaves, count in Counter(map(tuple, indices.tolist())).items():
            found[source.parameter][_filled(pattern, leaves)] += count

    def key(entry: Node, name: str) -> Any:
        values = resolved.types.from_node(entry, domains[name])
        return values if len(values) > 1 else values[0]

    return {name: {key(entry, name): uses[entry] for entry in sorted(uses)} for name, uses in found.items()}


def _given_entries(plan: Plan, trace: Trace) -> Iterator[tuple[Given, Trace]]:
    for number, rows in _by_term(trace):
        for operand, columns in _noted(plan, plan.equations[number]):
            if isinstance(source := plan.tensors[operand.tensor].source, Given):
                yield source, rows[:, columns]


@dataclass(slots=True)
class _Site:
    """A place in an FGG derivation. It has a rule, or a parameter's entry, or neither."""

    rule: int = -1
    entry: tuple[Pattern, ...] | None = None
    below: dict[int, _Site] = field(default_factory=dict)

    def at(self, path: Path | None) -> _Site:
        """What has no path gets a site that is part of nothing."""
        site = _Site() if path is None else self
        for edge in path or ():
            site = site.below.get(edge) or site.below.setdefault(edge, _Site())
        return site


def rule_uses(plan: Plan, grammar: fgg.FGG, trace: Trace) -> list[RuleUse]:
    """The uses of the grammar's rules, from the top down. Rules that a conditioning pass added are left out.

    The first is the start symbol's. Those that are not below it are the unfoldings of the result, in preorder.
    """
    tops, waiting = [], [_sites(plan, trace)]
    while waiting:
        if (site := waiting.pop()).rule >= len(grammar.rules):
            waiting += [site.below[edge] for edge in sorted(site.below, reverse=True)]
        elif site.rule >= 0:
            tops.append(site)
    uses = []
    for site in (sites := list(tops)):
        edges: list[Any] = []
        for number, edge in enumerate(grammar.rules[site.rule].edges):
            below = site.below.get(number)
            if isinstance(edge.label, fgg.Call):
                assert below is not None, "the trace lacks a rule"
                edges.append(len(sites))
                sites.append(below)
            else:
                edges.append(below and below.entry)
        uses.append(RuleUse(site.rule, edges))
    return uses


def _sites(plan: Plan, trace: Trace) -> _Site:
    datatypes = plan.interface.datatypes
    shapes = {each.name: variants(Product(each.domains), datatypes) for each in plan.interface.parameters}
    terms = {number: plan.equations[number] for number in np.unique(trace[:, 0]).tolist()}
    noted = {number: list(_noted(plan, term)) for number, term in terms.items()}
    waiting = [top := _Site()]
    for row in trace.tolist():
        site, term = waiting.pop(), terms[row[0]]
        for path, rule in term.uses:
            site.at(path).rule = rule
        for operand, columns in noted[row[0]]:
            source = plan.tensors[operand.tensor].source
            if isinstance(source, Given):
                pattern = shapes[source.parameter][source.variant].pattern
                site.at(operand.path).entry = _filled(pattern, row[columns]).fields
            elif isinstance(source, Entries) and source.rules:
                site.at(operand.path).rule = source.rules[row[columns][-1]]
        waiting += [site.at(each.path) for each in reversed(term.operands) if plan.tensors[each.tensor].source is None]
    return top
