"""Encode the inputs of a call as the columns that a plan reads (see `perplc_ir.interface`).

Every index is checked here, since executors test no bounds, and every column is a fresh array or an unchanging one.
A list of symbols and a Nat are encoded by whole-array operations; any other value is walked with a stack.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.domains import Domain, domain_size, domain_values, show_domain
from perplc_ir.interface import FIRST_LEAF, PARENT, VARIANT, Input, NodeVariant, is_recursive, node_variants
from perplc_ir.plan import Plan, read_columns
from perplc_runtime.binding.bound import Encoded
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import INPUT_SIZE, MEMORY
from perplc_runtime.values.names import LARGEST_SIZE, Names, UnknownName, quote, suggestion
from perplc_runtime.values.notation import parse_value
from perplc_runtime.values.types import Applied, Chain, Types, as_natural, is_sequence

Column = NDArray[np.int32]
Columns = tuple[int, tuple[Column, ...]]
"""An input's length, and the columns that are wanted of it."""

ROW_BYTES = 256
SHORT = 512
"""The columns that depend on the length alone are kept for lengths up to this, which corpora repeat."""


class Encoder:
    """Encodes the inputs of one plan, under one choice of the open types."""

    def __init__(self, plan: Plan, types: Types) -> None:
        wanted = read_columns(plan)
        self.inputs = [
            InputEncoder(declared, [column for of, column in wanted if of == number], types)
            for number, declared in enumerate(plan.interface.inputs)
        ]
        self.names = {declared.name for declared in plan.interface.inputs if declared.is_given}
        self._unused = {declared.name for declared in plan.interface.inputs if not declared.is_used}
        self.needed = self.names - self._unused

    def __call__(self, values: Mapping[str, Any]) -> Encoded:
        return self.encoded(self.completed(values))

    def completed(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """The value of each input that is not known, from those that a call gives."""
        if values.keys() != self.names:
            self.check_names(list(values))
        return values

    def encoded(self, values: Mapping[str, Any]) -> Encoded:
        lengths: tuple[int, ...] = ()
        columns: tuple[Column, ...] = ()
        for encoder in self.inputs:
            if encoder.name in self._unused and encoder.name not in values:
                lengths += (0,)
                continue
            try:
                length, more = encoder.known or encoder.encode(values[encoder.name])
            except DataError as error:
                raise type(error)(f"in the input `{encoder.name}`: {error}") from None
            lengths += (length,)
            columns += more
        return Encoded(lengths, columns)

    def check_names(self, given: Sequence[str]) -> None:
        for name in given:
            if name not in self.names:
                raise DataError(f"the program has no input {quote(name)}{suggestion(name, sorted(self.names))}")
        for encoder in self.inputs:
            if encoder.name in self.needed and encoder.name not in given:
                raise DataError(f"the input `{encoder.name}` : {show_domain(encoder.type)} is not given")


class InputEncoder:
    """`symbols` has the values of the elements where the input is a list of symbols, and is None otherwise."""

    def __init__(self, declared: Input, wanted: Sequence[int], types: Types) -> None:
        self.name, self.type, self.wanted, self.types = declared.name, declared.type, wanted, types
        self.variants = node_variants(declared.type, types.datatypes)
        self.chain = types.chain(declared.type)
        self.symbols = types.names(self.chain.element) if self.chain and self.chain.element else None
        self.known = None if declared.known is None else self.columns(declared.known)
        self.encode: Callable[[Any], Columns] = self._encode_any
        self._short: dict[int, list[Column | None]] = {}
        self._kinds: dict[Domain, tuple[int, Callable[[Any, list[Any]], int]]] = {}
        if self.chain and len(self.variants) == 2:
            self.encode = self._encode_symbols if self.symbols else self.encode
            self.encode = self._encode_natural if self.chain.element is None else self.encode

    def from_text(self, text: str, unknown: str | None = None) -> Any:
        """The value that a text spells. A list may be bare words, of which `unknown` stands for any not known."""
        if self.symbols is None:
            is_list = self.chain is not None and self.chain.element is not None
            return self._bare_elements(text) if is_list else parse_value(text)
        words = text.split()
        # Brackets and the list's own constructors can also be words, and then they are.
        if not all(map(self.symbols.index.__contains__, words)) and self._looks_written_out(words, self.symbols):
            value = parse_value(text)
            if not isinstance(value, list):
                return self.types.from_code(self.types.code(value, self.type), self.type)
            words = value
        return self.from_words(words, unknown)

    def from_words(self, words: Sequence[Any], unknown: str | None) -> Sequence[Any]:
        if unknown is None or self.symbols is None:
            return words
        return [unknown if self.symbols.get(word) is None else word for word in words]

    def _looks_written_out(self, words: list[str], symbols: Names) -> bool:
        if symbols.get(words[0]) is not None:
            return False
        cases = self.types.datatypes[show_domain(self.type)]
        if any(words[0] == case.name and bool(case.fields) == (len(words) > 1) for case in cases):
            return True
        return words[0].startswith("[") and words[-1].endswith("]")

    def _bare_elements(self, text: str) -> Any:
        value = parse_value(text) if text.strip() else []
        cases = self.types.datatypes[show_domain(self.type)]
        is_whole = isinstance(value, list | Applied) or any(value == case.name for case in cases)
        return value if is_whole else [value]

    def indices(self, value: Any) -> NDArray[np.integer]:
        """The elements of a list of symbols, as indices that are in range."""
        symbols = self.symbols
        assert symbols is not None
        if type(value) is not list and type(value) is not tuple:
            if type(value) is not np.ndarray:
                value = self._as_sequence(value, symbols)
            if type(value) is np.ndarray:
                if value.ndim != 1:
                    raise DataError(f"expected a sequence, but found an array of shape {value.shape}")
                if value.dtype.kind in "iu":
                    return _in_range(value, symbols.size, symbols.type_name)
                value = value.tolist()
        try:
            if symbols.names is None:
                indices = np.fromiter(map(operator.index, value), np.int64, len(value))
                return _in_range(indices, symbols.size, symbols.type_name)
            return np.fromiter(map(symbols.index.__getitem__, value), np.int32, len(value))
        except (KeyError, TypeError, OverflowError):
            return _find_each(value, symbols)

    def _as_sequence(self, value: Any, symbols: Names) -> Any:
        if isinstance(value, str):
            # A string is also a sequence of characters, which is how it is taken where it cannot be a word.
            words = self.from_text(value)
            is_no_word = list(words) == [value] and symbols.get(value) is None
            return list(value) if is_no_word and None not in map(symbols.get, set(value)) else words
        if hasattr(value, "__array__"):
            return np.asarray(value)
        if not is_sequence(value) or isinstance(value, bytes):
            raise DataError(f"expected a sequence of {symbols.type_name}, but found {quote(value)}")
        return value

    def _encode_symbols(self, value: Any) -> Columns:
        indices = self.indices(value)
        length = len(indices)
        columns = []
        for column in self._short.get(length) or self._chain_columns(length):
            if column is None:
                column = np.zeros(length + 1, np.int32)
                column[:length] = indices
            columns.append(column)
        return length, tuple(columns)

    def _encode_natural(self, value: Any) -> Columns:
        length = as_natural(value.strip() if isinstance(value, str) else value)
        if length is None:
            return self._encode_any(value)
        return length, tuple(column for column in self._chain_columns(length) if column is not None)

    def _chain_columns(self, length: int) -> list[Column | None]:
        """The wanted columns of a chain with one variant of link, with None for the one that holds the elements."""
        assert self.chain is not None
        if length > SHORT:
            _check_length(length)
            MEMORY.check(4 * length * len(self.wanted), "holding this input needs")
        columns = [_chain_column(column, length, self.chain, self.variants[self.chain.link]) for column in self.wanted]
        if length <= SHORT:
            self._short[length] = columns
        return columns

    def _encode_any(self, value: Any) -> Columns:
        return self.columns(self.rows(value))

    def rows(self, value: Any) -> list[list[int]]:
        """A row `[variant, leaf, ...]` for each node, in preorder."""
        rows: list[list[Any]] = []
        limit = min(INPUT_SIZE.value, MEMORY.value // ROW_BYTES)
        waiting: list[tuple[Any, Domain, list[Any], int]] = [(self._whole(value), self.type, [0], 0)]
        while waiting:
            value, kind, parent, slot = waiting.pop()
            parent[slot] = len(rows)
            first, split = self._kinds.get(kind) or self._learn_kind(kind)
            row: list[Any] = [0]
            row[0] = first + split(value, row)
            rows.append(row)
            variant = self.variants[row[0]]
            for leaf in reversed(variant.children):
                waiting.append((row[1 + leaf], variant.leaves[leaf], row, 1 + leaf))
            if len(rows) > limit:
                _check_length(len(rows) - 1)
                MEMORY.check(len(rows) * ROW_BYTES, "reading this input needs over")
        return rows

    def _whole(self, value: Any) -> Any:
        if isinstance(value, str):
            return self.from_text(value) if self.symbols is None else self._as_sequence(value, self.symbols)
        element = self.chain.element if self.chain else None
        is_indices = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
        if element is None or not is_indices or not _is_finite(element, self.types):
            return value
        size = domain_size(element, self.types.datatypes, self.types.sizes)
        indices = _in_range(value, size, show_domain(element)).tolist()
        nodes = zip(range(max(indices, default=0) + 1), domain_values(element, self.types.datatypes, self.types.sizes))
        used = set(indices)
        elements = {index: self.types.from_node(node, element) for index, node in nodes if index in used}
        return [elements[index] for index in indices]

    def _learn_kind(self, kind: Domain) -> tuple[int, Callable[[Any, list[Any]], int]]:
        first = next((number for number, variant in enumerate(self.variants) if variant.kind == kind), 0)
        self._kinds[kind] = first, self.types.splitter(kind)
        return self._kinds[kind]

    def columns(self, rows: Sequence[Sequence[int]]) -> Columns:
        return len(rows) - 1, tuple(np.array(self._column(rows, column), np.int32) for column in self.wanted)

    def _column(self, rows: Sequence[Sequence[int]], column: int) -> list[int]:
        if column != PARENT:
            slot = 0 if column == VARIANT else 1 + column - FIRST_LEAF
            return [row[slot] if slot < len(row) else 0 for row in rows]
        parents = [0] * len(rows)
        for position, row in enumerate(rows):
            for leaf in self.variants[row[0]].children:
                parents[row[1 + leaf]] = position
        return parents


def _chain_column(column: int, length: int, chain: Chain, link: NodeVariant) -> Column | None:
    if column == VARIANT:
        entries = np.full(length + 1, chain.link, np.int32)
        entries[-1] = chain.end
    elif column == PARENT:
        entries = np.arange(-1, length, dtype=np.int32)
        entries[0] = 0
    elif column - FIRST_LEAF in link.children:
        entries = np.arange(1, length + 2, dtype=np.int32)
        entries[-1] = 0
    elif column - FIRST_LEAF < len(link.leaves):
        return None
    else:
        entries = np.zeros(length + 1, np.int32)
    return entries


def _check_length(length: int) -> None:
    INPUT_SIZE.check(length, "this input has")
    if length >= LARGEST_SIZE:
        raise DataError(f"an input can have at most {LARGEST_SIZE:,} nodes")


def _in_range(indices: NDArray[np.integer], size: int, type_name: str) -> NDArray[np.integer]:
    if len(indices) and (np.minimum.reduce(indices) < 0 or int(np.maximum.reduce(indices)) >= size):
        place = int(np.argmax((indices < 0) | (indices >= size)))
        values = f"{size:,} value{'s' * (size != 1)}"
        raise UnknownName(f"{indices[place]} at index {place} is out of range for {type_name}, which has {values}")
    return indices


def _find_each(words: Sequence[Any], symbols: Names) -> NDArray[np.int32]:
    indices = np.zeros(len(words), np.int32)
    for place, word in enumerate(words):
        try:
            indices[place] = symbols.find(word)
        except UnknownName as error:
            raise UnknownName(f"word {place + 1}: {error}") from None
    return indices


def _is_finite(domain: Domain, types: Types) -> bool:
    return not is_recursive(domain, types.datatypes) and not any(
        variant.children for variant in node_variants(domain, types.datatypes)
    )
