"""Find best derivations and draw samples on specialised code, which has the searches compiled into it."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from perplc.engine.specialising import SpecialisingExecutor
from perplc.queries.walk.searches import Search, Searches
from perplc_ir.affine import Affine, Bound, Item, Loop
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.fused import protocol
from perplc_runtime.native import NativeExecutor
from perplc_runtime.native.questions import Place

if TYPE_CHECKING:
    from perplc_runtime.fused.executor import Walked
    from perplc_runtime.fused.traces import Draws

LARGEST_EXPONENT = 200

_walks: weakref.WeakKeyDictionary[Searches, dict[int, protocol.Walk | None]] = weakref.WeakKeyDictionary()


def walk_specialised(
    executor: NativeExecutor,
    searches: Searches,
    calls: Sequence[Encoded],
    threads: int,
    place: Place,
    draws: Draws | None,
) -> Walked | None:
    """None if these calls are for generic code."""
    if not isinstance(executor, SpecialisingExecutor) or searches.plan.tensors[place[0]].stage != "input":
        return None

    def walk() -> protocol.Walk | None:
        made = _walks.setdefault(searches, {})
        if place[0] not in made:
            made[place[0]] = walk_from(searches, place[0])
        return made[place[0]]

    if (found := executor.walk(calls, threads, walk, place[1], draws)) is None:
        return None
    mantissas, exponents, words, spans = found
    return mantissas, exponents, words.view(searches.record)[:, 0], spans


def walk_from(searches: Searches, root: int) -> protocol.Walk | None:
    """None if a term's own weight is not an ordinary double."""
    tensors, found = [root], []
    for tensor in tensors:
        for search in searches.of(tensor):
            mantissa, exponent = search.weight
            if abs(exponent) > LARGEST_EXPONENT or mantissa == math.inf:
                return None
            children = tuple((child.tensor, child.indices) for child in search.children)
            nest, operands = (*search.nest, *_loops(searches, search)), tuple(_operands(searches, search))
            weight = math.ldexp(mantissa, exponent)
            notes = tuple(search.notes[place] for place in searches.layout.fields(search.term))
            found.append(protocol.Search(tensor, search.term, weight, nest, operands, children, notes))
            tensors += [number for number in dict(children) if number not in tensors]
    if not found:
        return None
    record, word = searches.record, np.dtype(searches.dtype).itemsize
    places = tuple(divmod(offset, word) for _, offset, *_ in (record.fields or {}).values())
    is_sampling = searches.bound.semiring == "sum"
    return protocol.Walk(root, tuple(found), searches.columns, record.itemsize // word, places, word == 8, is_sampling)


def _loops(searches: Searches, search: Search) -> Iterator[Item]:
    """The entries of a sparse table are in the order of these loops, so ties break alike."""
    sizes = dict(searches.plan.equations[search.term].symbols)
    for join in search.joins:
        for name in join.columns:
            yield Loop(name, (Bound(Affine()),), (Bound(Affine((), searches.bound.size(sizes[name]) - 1)),))
        yield from join.tests


def _operands(searches: Searches, search: Search) -> Iterator[tuple[int, tuple[Affine, ...]]]:
    for join in search.joins:
        if join.table is not None:
            driver, keys = searches.plan.equations[search.term].operands[join.driver], iter(join.keys)
            yield driver.tensor, tuple(Affine.of(str(k)) if k in join.columns else next(keys) for k in driver.symbols)
        yield from ((factor.tensor, factor.indices) for factor in join.factors)
