"""Read the elements of a streamed list, in any form that a call takes, as the numbers of a parser's terminals."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from perplc.engine.model import Model
from perplc.engine.soft import Ambiguity
from perplc_ir.domains import INT, domain_size, domain_values, show_domain, variants
from perplc_ir.interface import Input, node_variants
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.support.errors import DataError, QueryError
from perplc_runtime.values.names import UnknownName, quote, suggestion
from perplc_runtime.values.placement import place
from perplc_runtime.values.scores import Scores, WeightedLists
from perplc_runtime.values.types import Chain, Types
from perplc_runtime.weights.table import Integers


def list_inputs(model: Model) -> dict[str, Input]:
    """The inputs that are lists of values of a finite type."""
    interface = model.program.original.interface
    types = Types(interface.datatypes, {})
    return {
        each.name: each
        for each in interface.inputs
        if each.is_given and (chain := types.chain(each.type)) and chain.element
        if all(len(node.children) < 2 and INT not in node.leaves for node in node_variants(each.type, types.datatypes))
    }


def streamed_input(model: Model, name: Any) -> Input:
    inputs = {each.name: each for each in model.program.original.interface.inputs if each.is_given}
    if not isinstance(name, str) or name not in inputs:
        raise DataError(f"the program has no input {quote(name)}{suggestion(name, list(inputs))}")
    if name not in list_inputs(model):
        kind = show_domain(inputs[name].type)
        raise QueryError(f"a stream is a list of values of a finite type, but `{name}` has type {kind}")
    return inputs[name]


class Elements:
    """`count` is the number of values that an element can take. `classes` has those that each ambiguous code means.

    `index` has the terminals of the words that need no closer look.
    """

    def __init__(self, model: Model, declared: Input) -> None:
        model.resolved.require_all()
        self.name, self.types = declared.name, model.resolved.types
        chain = self.types.chain(declared.type)
        assert chain is not None and chain.element is not None
        self.chain: Chain = chain
        self.domain, datatypes, sizes = chain.element, self.types.datatypes, self.types.sizes
        self.count = domain_size(self.domain, datatypes, sizes)
        self.places = [place(each, self.domain, datatypes, sizes) for each in variants(self.domain, datatypes)]
        self.encoder = InputEncoder(declared, (), self.types, model.resolved.bindings.unknown)
        self.names = self.encoder.symbols
        self.unknown = self.encoder.reader.unknown if self.encoder.reader else None
        self.classes: list[list[int]] = []
        self._coded = self.encoder
        if model.resolved.bindings.ambiguous and self.names and self.names.names:
            ambiguity = Ambiguity(declared, model.resolved)
            self._coded, self.classes = ambiguity.encoder, [np.flatnonzero(row).tolist() for row in ambiguity.meanings]
        symbols = self._coded.symbols
        self.index: dict[Any, int] = {word: self._terminal(k) for word, k in (symbols.index if symbols else {}).items()}

    @functools.cached_property
    def values(self) -> tuple[Any, ...]:
        """The elements in canonical order."""
        if self.names is not None:
            return tuple(map(self.names.value, range(self.count)))
        nodes = domain_values(self.domain, self.types.datatypes, self.types.sizes)
        return tuple(self.types.from_node(node, self.domain) for node in nodes)

    def text(self, terminal: int) -> str:
        """An element or an ambiguous code, as the user would write it."""
        if (symbols := self._coded.symbols) is None:
            return str(self.values[terminal])
        return str(symbols.value(terminal if terminal < self.count else terminal - 2))

    def one(self, value: Any) -> int:
        """An element is as it would be in a list. An integer is also an index, as it is in an array."""
        try:
            if self.names is None or self._coded.symbols is None:
                return int(self._structured([value])[0])
            if isinstance(value, str) and (found := self._coded.symbols.get(value)) is not None:
                return self._terminal(found)
            found = self.names.find(value)
            if type(value) is int:
                self.index[value] = found
            return found
        except DataError as error:
            if isinstance(error, UnknownName) and isinstance(value, str) and self.unknown is not None:
                return self.unknown
            raise type(error)(f"in the input `{self.name}`: {error}") from None

    def many(self, value: Any) -> Integers:
        try:
            if isinstance(value, WeightedLists):
                kind = "Scores" if isinstance(value, Scores) else "a lattice"
                raise DataError(f"prefixes are those of one list, so it cannot be {kind}")
            if self.names is None:
                return self._structured(value)
            is_numbers = getattr(getattr(value, "dtype", None), "kind", "U") in "iu"
            indices = np.asarray((self.encoder if is_numbers else self._coded).indices(value), np.int64)
            return indices + 2 * (indices >= self.count) if self.classes else indices
        except DataError as error:
            raise type(error)(f"in the input `{self.name}`: {error}") from None

    def _terminal(self, index: int) -> int:
        """The end and the mark come between the elements and the codes."""
        return index if index < self.count else index + 2

    def _structured(self, value: Any) -> Integers:
        shapes = self.encoder.variants
        links, indices = [number for number, each in enumerate(shapes) if each.children], []
        for variant, *leaves in self.encoder.rows(value)[:-1]:
            offset, strides, _ = self.places[links.index(variant)]
            del leaves[shapes[variant].children[0]]
            indices.append(offset + sum(map(int.__mul__, strides, leaves)))
        return np.array(indices, np.int64)
