"""Read the lattices that are given for one input, and encode each for the plan of a topology.

One lattice becomes several externs of the rewritten program. Its distinct elements are looked up once each, and
everything else is done on whole arrays.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc.engine.lattices.ordering import Ordered, ordered
from perplc_ir import interface as ir
from perplc_ir.domains import INT, show_domain
from perplc_ir.interface import FIRST_LEAF, VARIANT, Input, Topology, node_variants
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.inputs.columns import Column, InputEncoder, Nodes
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose
from perplc_runtime.values.arcs import EMPTY, Arcs
from perplc_runtime.values.logs import Log
from perplc_runtime.values.names import quote
from perplc_runtime.values.notation import parse_value
from perplc_runtime.values.scores import Scores
from perplc_runtime.weights.table import Integers

SHAPES = ("path", "sausage", "acyclic", "looping", "cyclic")
"""Each fits all the lattices that those before it do."""


class Spelled(NamedTuple):
    """A lattice in a model's terms. `arcs.labels` index `elements`, and each of the `columns` of their list.

    `arcs.numbers` are those of the arcs that were `given`. One that has an ambiguous code becomes several.
    """

    arcs: Ordered
    elements: Sequence[Any]
    columns: Mapping[int, Column]
    extremes: tuple[int, int]
    given: Arcs
    is_log: bool
    encoded: dict[tuple[Topology, bool], dict[str, Any]]

    def externs(self, name: str, topology: Topology, as_log: bool = False) -> dict[str, Any]:
        """What a call gives the program that has been rewritten for `topology`, in place of the lattice."""
        if (topology, as_log) not in self.encoded:
            self.encoded[topology, as_log] = _externs(name, self._replace(encoded={}), topology, as_log)
        return self.encoded[topology, as_log]

    def by_arc(self, values: Any) -> Any:
        """Add up a number for each of `arcs`, by the user's arcs."""
        numbers, values = self.arcs.numbers, np.asarray(values)
        totals = np.bincount(numbers[numbers >= 0], values[numbers >= 0], len(self.given.sources))
        return totals.astype(values.dtype, copy=False)


def common_topology(lattices: Iterable[Spelled]) -> Topology:
    found = {each.arcs.topology for each in lattices}
    shape = max((each.shape for each in found), key=SHAPES.index)
    return Topology(shape, any(each.may_skip for each in found))


class LatticeReader:
    """For one input of a model in which it is still a list."""

    def __init__(self, declared: Input, resolved: Resolved) -> None:
        resolved.require_all()
        self.name, self.types = declared.name, resolved.types
        chain, shapes = self.types.chain(declared.type), node_variants(declared.type, self.types.datatypes)
        if not (chain and chain.element) or any(len(each.children) > 1 for each in shapes):
            raise DataError(
                f"in the input `{self.name}`: a lattice stands for a list whose elements are not recursive, "
                f"but this has type {show_domain(declared.type)}"
            )
        leaves = max(len(each.leaves) for each in shapes)
        self.wanted = [VARIANT, *range(FIRST_LEAF, FIRST_LEAF + leaves)]
        self.encoder = InputEncoder(declared, self.wanted, self.types, resolved.bindings.unknown)
        self.has_ints = any(INT in each.leaves for each in shapes)
        symbols = self.encoder.symbols
        self.codes = {
            code: names
            for code, names in resolved.bindings.ambiguous.items()
            if symbols and symbols.get(code) is None and None not in map(symbols.get, names)
        }

    def read(self, value: Any, lists: InputEncoder | None = None) -> Spelled:
        """An ordinary list is a lattice of one path. `lists` reads it, if it may have ambiguous codes."""
        try:
            if not isinstance(value, Arcs):
                return self._spelled(self._one_path(value, lists or self.encoder))
            latest = value.prepared.get("spelled")
            if latest is None or latest[0] is not self:
                latest = value.prepared["spelled"] = self, self._spelled(value)
        except DataError as error:
            raise type(error)(f"in the input `{self.name}`: {error}") from None
        spelled: Spelled = latest[1]
        return spelled

    def _one_path(self, value: Any, encoder: InputEncoder) -> Arcs:
        if isinstance(value, Scores):
            raise DataError("a column cannot have both `Scores` and lattices; give these scores as a lattice")
        if encoder.symbols is None:
            encoder.encode(value)
            value = encoder.from_text(value) if isinstance(value, str) else value
            elements = self.types.from_code(self.types.code(value, encoder.type), encoder.type)
            labels = np.arange(len(elements))
        else:
            indices, labels = np.unique(encoder.indices(value), return_inverse=True)
            elements = [*map(encoder.symbols.value, indices.tolist())]
        states, ones = np.arange(len(labels) + 1), np.ones(len(labels) + 1)
        return Arcs(
            states[:-1], states[1:], labels, ones[1:], states[-1:], ones[:1], 0, elements, False, range(len(ones))
        )

    def _spelled(self, given: Arcs) -> Spelled:
        arcs, origins = _without_codes(given, self.codes) if self.codes else (given, None)
        try:
            elements = self._elements(arcs.elements)
            columns = self.encoder.encode(elements)[1]
        except DataError:
            raise self._located(arcs, given, origins) from None
        found, symbols = ordered(arcs), self.encoder.symbols
        if symbols and not symbols.size and found.topology.shape != "path":
            raise DataError(f"the type {symbols.type_name} has no values, so it has no lattice but one path")
        if origins is not None:
            found = found._replace(numbers=np.append(origins, -1)[found.numbers])
        extremes = self.encoder.extremes_of(elements) if self.has_ints else (0, 0)
        return Spelled(found, elements, dict(zip(self.wanted, columns)), extremes, given, given.is_log, {})

    def _elements(self, given: Sequence[Any]) -> list[Any]:
        """A file has only text, which may spell a number or a constructor with arguments."""
        symbols = self.encoder.symbols
        if symbols is None:
            return [parse_value(each) if isinstance(each, str) else each for each in given]
        return list(given) if symbols.names is not None else self.encoder.indices(list(given)).tolist()

    def _located(self, arcs: Arcs, given: Arcs, origins: Integers | None) -> DataError:
        symbols = self.encoder.symbols
        for label, element in enumerate(arcs.elements):
            try:
                self.encoder.encode(self._elements([element]))
            except DataError as error:
                arc = int((arcs.labels == label).argmax())
                place = given.place(arc if origins is None else int(origins[arc]))
                needs_table = given.file and symbols and symbols.names and str(element).isdecimal()
                hint = "; if the labels are numbers, give their symbol table" * bool(needs_table)
                return type(error)(f"{place}: {str(error).removeprefix('word 1: ')}{hint}")
        return DataError(f"{quote(arcs.elements)} are not all elements of this input")


def _without_codes(arcs: Arcs, codes: Mapping[str, Sequence[str]]) -> tuple[Arcs, Integers | None]:
    """An arc for each symbol that an arc's code stands for, and the number of the arc that each comes from."""
    meanings = [codes.get(compose(each), (each,)) if isinstance(each, str) else (each,) for each in arcs.elements]
    if not any(isinstance(each, str) and compose(each) in codes for each in arcs.elements):
        return arcs, None
    meanings = [tuple(dict.fromkeys(each)) for each in meanings]
    sizes = np.array([*map(len, meanings), 1])
    counts = sizes[arcs.labels]
    origins = np.repeat(np.arange(len(counts)), counts)
    ranks = np.arange(len(origins)) - (counts.cumsum() - counts)[origins]
    labels = np.append(sizes.cumsum()[:-1] - sizes[:-1], EMPTY)[arcs.labels[origins]] + ranks
    elements = [element for each in meanings for element in each]
    sources, targets, weights = arcs.sources[origins], arcs.targets[origins], arcs.weights[origins]
    ends = arcs.finals, arcs.final_weights
    return Arcs(sources, targets, labels, weights, *ends, arcs.start_number, elements, arcs.is_log, arcs.names), origins


def _externs(name: str, lattice: Spelled, topology: Topology, as_log: bool) -> dict[str, Any]:
    arcs, last = lattice.arcs, len(lattice.arcs.states) - 1
    weights: Any = arcs.weights
    if as_log and not lattice.is_log:
        with np.errstate(divide="ignore"):
            weights = np.log(weights)
    found: dict[str, Any] = {name + ir.WEIGHTS: Log(weights) if as_log or lattice.is_log else weights}
    # An arc with no element has the label -1, and so gets the columns of the list's end.
    if topology.shape == "path":
        columns = {number: column[arcs.labels] for number, column in lattice.columns.items()}
        return found | {name: Nodes(last, columns, lattice.extremes, lattice)}
    labels = np.append(arcs.labels, EMPTY)
    columns = {number: column[labels] for number, column in lattice.columns.items()} | _structure(arcs, topology)
    found[name] = Nodes(last, {}, (0, 0), lattice)
    found[name + ir.ARCS] = Nodes(len(arcs.labels), columns, lattice.extremes, lattice)
    if topology.is_banded:
        found |= {name + ir.LONGEST_SKIP: arcs.longest_skip(), name + ir.EARLIEST_FINAL: arcs.earliest_final()}
    return found


def _structure(arcs: Ordered, topology: Topology) -> dict[int, Column]:
    """Every state has an arc or a final weight, so a column over the arcs is long enough to be one over the states."""
    by_target = np.argsort(arcs.targets, kind="stable")
    states = np.arange(len(arcs.states) + 1)
    is_loop = (arcs.sources == arcs.targets) & (arcs.kinds != ir.FINAL_ARC) & (topology.shape == "looping")
    parts = {
        ir.SOURCE: arcs.sources,
        ir.TARGET: arcs.targets,
        ir.KIND: arcs.kinds + ir.LOOP * is_loop,
        ir.BY_TARGET: by_target,
        ir.FIRST_OUT: arcs.sources.searchsorted(states),
        ir.FIRST_IN: arcs.targets[by_target].searchsorted(states),
    }
    columns = np.zeros((len(parts), len(arcs.sources) + 1), np.int32)
    for column, part in zip(columns, parts.values()):
        column[: len(part)] = part
    return dict(zip(parts, columns))
