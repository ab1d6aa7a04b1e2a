"""Encode one input as the columns that a plan reads (see `perplc_ir.interface`), for one call or for a batch.

Every index is checked here, since executors test no bounds, and every column is a fresh array or an unchanging one.
A list of symbols or of Ints, and a Nat, are encoded by whole-array operations; any other value is walked with a stack.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_ir.domains import INT, Domain, domain_size, domain_values, show_domain
from perplc_ir.interface import FIRST_LEAF, PARENT, VARIANT, Input, NodeVariant, is_recursive, node_variants
from perplc_ir.nodes import NamedTuple
from perplc_runtime.inputs import routines
from perplc_runtime.inputs.headers import ArrayList, IntList, headers_of, matrix_headers
from perplc_runtime.inputs.symbols import Indices, SymbolReader, in_range
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import INPUT_SIZE, MEMORY, check_memory
from perplc_runtime.values.logs import unwrapped
from perplc_runtime.values.names import LARGEST_SIZE, Names
from perplc_runtime.values.notation import parse_value
from perplc_runtime.values.types import Applied, Chain, Types, as_array, as_int, as_natural, spelled_letters
from perplc_runtime.weights.table import Integers

Column = NDArray[np.int32]
Columns = tuple[int, tuple[Column, ...]]
"""An input's length, and the columns that are wanted of it."""

SOFT = "#rows "
"""Starts the name of the Nat-shaped type of an input that is given as scores. Its value is the matrix."""

ROW_BYTES = 256
SHORT = 512
"""The columns that depend on the length alone are kept for lengths up to this, which corpora repeat."""
LONG = 20_000
JOINED = np.dtype(np.int64), np.dtype(np.int32)


class Stacked(NamedTuple):
    """An input in every call of a batch: its lengths, and each wanted column with the calls' entries end to end."""

    lengths: Integers
    columns: Sequence[Column]


class Nodes:
    """The value of an input that has a topology: its length, its columns by number, and its least and greatest Int.

    `lattice` is what it was made from.
    """

    def __init__(self, length: int, columns: Mapping[int, Column], extremes: tuple[int, int], lattice: Any) -> None:
        _check_length(length)
        self.length, self.columns, self.extremes, self.lattice = length, columns, extremes, lattice


class InputEncoder:
    """`symbols` has the values of the elements where the input is a list of symbols, and is None otherwise.

    `encode` takes a value and gives its `Columns`. `unknown` stands for any word that `symbols` lacks.
    """

    def __init__(self, declared: Input, wanted: Sequence[int], types: Types, unknown: str | None = None) -> None:
        self.name, self.type, self.wanted, self.types = declared.name, declared.type, wanted, types
        self.variants = node_variants(declared.type, types.datatypes)
        self.chain = types.chain(declared.type)
        self.symbols = types.names(self.chain.element) if self.chain and self.chain.element else None
        self.reader = None if self.symbols is None else SymbolReader(self.symbols, unknown)
        self.is_soft = show_domain(self.type).startswith(SOFT)
        self.known = None if declared.known is None else self.columns(declared.known)
        self._short: dict[int, list[Column | None]] = {}
        self._kinds: dict[Domain, tuple[int, Callable[[Any, list[Any]], int]]] = {}
        is_simple_chain = self.chain is not None and len(self.variants) == 2 and not declared.topology
        element = self.chain.element if self.chain else None
        self._is_flat_list = is_simple_chain and (self.symbols is not None or element == INT)
        self._is_natural = is_simple_chain and element is None
        self._wants_only_symbols = self._is_flat_list and self._is_column_of_elements(wanted)
        self.encode: Callable[[Any], Columns] = self._encode_any
        if declared.topology:
            self.encode = lambda nodes: (nodes.length, tuple(map(nodes.columns.__getitem__, wanted)))
        elif self.type == INT:
            self.encode = lambda value: (as_int(value), ())
        elif self._is_flat_list:
            self.encode = self._encode_list
        elif self._is_natural:
            self.encode = self._encode_natural

    def _is_column_of_elements(self, wanted: Sequence[int]) -> bool:
        assert self.chain is not None
        link = self.variants[self.chain.link]
        return len(wanted) == 1 and wanted[0] - FIRST_LEAF in {*range(len(link.leaves))}.difference(link.children)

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

    def letters(self, text: str, unknown: str | None = None) -> Column:
        """The characters of a text as a list of symbols, read as FASTA is."""
        assert self.reader is not None
        return self.reader.letters(text, unknown)

    def indices(self, value: Any) -> Indices:
        """The elements of a list of symbols, as indices that are in range; or those of a list of Ints."""
        reader = self.reader
        if reader is None:
            return self._integers(value)
        if type(value) is list or type(value) is np.ndarray or type(value) is tuple:
            return reader.indices(value)
        text = value if isinstance(value, str) else spelled_letters(value)
        if text is None:
            return reader.indices(value)
        words = text.split()
        is_words = all(map(reader.symbols.index.__contains__, words)) or self._looks_written_out(words, reader.symbols)
        if not is_words and reader.symbols.get(text) is None and reader.is_spelled(text, words):
            return reader.letters(text)
        return reader.indices(self.from_text(text))

    def _integers(self, value: Any) -> Indices:
        if hasattr(value, "__array__"):
            value = array = as_array(value)
            if array.ndim == 1 and array.dtype.kind in "iu":
                return _short_integers(array)
        elif type(value) in (list, tuple) and set(map(type, value)) <= {int}:
            return _short_integers(np.array(value, None if value else np.int32))
        assert self.chain is not None
        slot = 1 + self.variants[self.chain.link].leaves.index(INT)
        return _short_integers(np.array([row[slot] for row in self.rows(value)[:-1]], np.int64))

    def _encode_list(self, value: Any) -> Columns:
        is_long = self._wants_only_symbols and type(value) is np.ndarray and value.size > LONG
        if is_long and (found := self._joined(value[None])):
            return len(value), tuple(found.columns)
        indices = self.indices(value)
        length = len(indices)
        columns = []
        for column in self._short.get(length) or self._chain_columns(length):
            if column is None:
                column = np.empty(length + 1, np.int32)
                column[:length], column[length] = indices, 0
            columns.append(column)
        return length, tuple(columns)

    def _encode_natural(self, value: Any) -> Columns:
        if self.is_soft and type(value) is not int:
            value = len(unwrapped(value)[0])
        length = as_natural(value.strip() if isinstance(value, str) else value)
        if length is None:
            return self._encode_any(value)
        return length, tuple(self._short.get(length) or self._chain_columns(length))  # type: ignore[arg-type]

    def _chain_columns(self, length: int) -> list[Column | None]:
        """The wanted columns of a chain with one variant of link, with None for the one that holds the elements."""
        if length > SHORT:
            _check_length(length)
        columns = self._chains_end_to_end(np.array([length]))
        if length <= SHORT:
            self._short[length] = columns
        return columns

    def _chains_end_to_end(self, lengths: Integers) -> list[Column | None]:
        assert self.chain is not None
        ends = np.cumsum(lengths + 1) - 1
        check_memory(4 * (int(ends[-1]) + 1) * len(self.wanted), "holding this input")
        link = self.variants[self.chain.link]
        return [_chain_column(column, lengths, ends, self.chain, link) for column in self.wanted]

    def stack(self, values: Any) -> Stacked:
        """Encode the values of a batch, of which there is at least one. An error does not say which is at fault."""
        if self.type == INT:
            return Stacked(_whole_numbers(values, as_int), ())
        if self._wants_only_symbols and (found := self._joined(values)):
            return found
        elements: Any = None
        if self._is_natural and (isinstance(values, np.ndarray | IntList) or set(map(type, values)) == {int}):
            lengths = _whole_numbers(values, lambda value: self.encode(value)[0])
            self.encode(int(lengths.min()))
        elif self._is_flat_list:
            lengths, elements = self._elements(values)
        else:
            each = list(map(self.encode, values))
            wholes = map(np.concatenate, zip(*(columns for _, columns in each)))
            return Stacked(np.array([length for length, _ in each], np.int64), list(wholes))
        _check_length(int(lengths.max()))
        columns = []
        for column in self._chains_end_to_end(lengths):
            if column is None:
                column = _with_ends(lengths, elements)
            columns.append(column)
        return Stacked(lengths, columns)

    def _joined(self, values: Any) -> Stacked | None:
        """In one pass, if native code is loaded and these are arrays of indices that are in range."""
        if type(values) is ArrayList:
            headers = values.headers
        elif type(values) is np.ndarray and values.flags.aligned:
            headers = matrix_headers(values)
        else:
            return None
        if not (routines.loaded and self.symbols is not None and len(headers.fields) == 3 and headers.dtype in JOINED):
            return None
        _check_length(int(np.maximum.reduce(lengths := headers.fields[1])))
        size = int(np.add.reduce(lengths)) + len(lengths)
        check_memory(4 * size, "holding this input")
        join = routines.loaded.join if headers.dtype.itemsize == 8 else routines.loaded.join32
        column = np.empty(size, np.int32)
        return None if join(headers.fields, column, self.symbols.size) else Stacked(lengths, [column])

    def _elements(self, values: Any) -> tuple[Integers, Indices]:
        """The length of each list, and all their elements end to end."""
        if isinstance(values, np.ndarray) and values.ndim == 2:
            return np.full(len(values), values.shape[1]), self.indices(values.reshape(-1))
        if (headers := headers_of(values)) and headers.dtype.kind in "iu" and len(headers.fields) == 3:
            return headers.fields[1], self.indices(np.concatenate(values))
        kinds, whole = set(map(type, values)), None
        if kinds <= {list, tuple}:
            whole = self.indices(list(itertools.chain.from_iterable(values)))
        elif kinds == {str}:
            whole = self._bare_letters(values)
        if whole is None:
            values = list(map(self.indices, values))
            whole = np.concatenate(values, dtype=np.int32, casting="unsafe")
        return np.fromiter(map(len, values), np.int64, len(values)), whole

    def _bare_letters(self, texts: Sequence[str]) -> Indices | None:
        """The letters of all the texts, if each can only be a string of known letters."""
        if not (self.reader and self.reader.is_alphabet and self.chain):
            return None
        joined = "".join(texts)
        if not joined.isalnum() or self.types.datatypes[show_domain(self.type)][self.chain.end].name in texts:
            return None
        if self.reader.unknown is not None and self.reader.symbols.value(self.reader.unknown) in texts:
            return None
        return self.reader.letters(joined)

    def extremes_of(self, value: Any) -> tuple[int, int]:
        """The least and the greatest Int in a value, or 0 if there is none."""
        if isinstance(value, Nodes):
            return value.extremes
        if not self._is_flat_list:
            slots = [[1 + k for k, leaf in enumerate(each.leaves) if leaf == INT] for each in self.variants]
            found = [row[slot] for row in self.rows(value) for slot in slots[row[0]]]
            return min(found, default=0), max(found, default=0)
        numbers = self.indices(value)
        return (int(numbers.min()), int(numbers.max())) if len(numbers) else (0, 0)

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
        if self.is_soft and type(value) is not int:
            return len(unwrapped(value)[0])
        if self.symbols is not None and (self._is_flat_list or not isinstance(value, list | tuple)):
            return [*map(self.symbols.value, self.indices(value).tolist())]
        if isinstance(value, str):
            return self.from_text(value)
        element = self.chain.element if self.chain else None
        is_indices = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
        if element is None or element == INT or not is_indices or not _is_finite(element, self.types):
            return value
        size = domain_size(element, self.types.datatypes, self.types.sizes)
        indices = in_range(value, size, show_domain(element)).tolist()
        nodes = zip(range(max(indices, default=0) + 1), domain_values(element, self.types.datatypes, self.types.sizes))
        used = set(indices)
        elements = {index: self.types.from_node(node, element) for index, node in nodes if index in used}
        return [elements[index] for index in indices]

    def _learn_kind(self, kind: Domain) -> tuple[int, Callable[[Any, list[Any]], int]]:
        first = next((number for number, variant in enumerate(self.variants) if variant.kind == kind), 0)
        self._kinds[kind] = first, self.types.splitter(kind)
        return self._kinds[kind]

    def columns(self, rows: Sequence[Sequence[int]]) -> Columns:
        return len(rows) - 1, tuple(_short_integers(np.array(self._column(rows, column))) for column in self.wanted)

    def _column(self, rows: Sequence[Sequence[int]], column: int) -> list[int]:
        if column != PARENT:
            slot = 0 if column == VARIANT else 1 + column - FIRST_LEAF
            return [row[slot] if slot < len(row) else 0 for row in rows]
        parents = [0] * len(rows)
        for position, row in enumerate(rows):
            for leaf in self.variants[row[0]].children:
                parents[row[1 + leaf]] = position
        return parents


def _chain_column(column: int, lengths: Integers, ends: Integers, chain: Chain, link: NodeVariant) -> Column | None:
    """`ends` has the place of each chain's last node."""
    size, leaf = int(ends[-1]) + 1, column - FIRST_LEAF
    if column == VARIANT:
        entries = np.full(size, chain.link, np.int32)
        entries[ends] = chain.end
    elif column == PARENT:
        entries = np.maximum(_positions(lengths, ends) - 1, 0)
    elif leaf in link.children:
        entries = _positions(lengths, ends) + 1
        entries[ends] = 0
    elif leaf < len(link.leaves):
        return None
    else:
        entries = np.zeros(size, np.int32)
    return entries


def _with_ends(lengths: Integers, elements: Indices) -> Column:
    """Each list's elements, and then a 0 for its last node."""
    if (lengths == lengths[0]).all():
        matrix = np.empty((len(lengths), lengths[0] + 1), np.int32)
        matrix[:, :-1], matrix[:, -1] = elements.reshape(len(lengths), lengths[0]), 0
        return matrix.reshape(-1)
    is_link = np.ones(len(elements) + len(lengths), bool)
    is_link[np.cumsum(lengths + 1) - 1] = False
    column = np.zeros(len(is_link), np.int32)
    column[is_link] = elements.astype(np.int32, copy=False)
    return column


def _positions(lengths: Integers, ends: Integers) -> Column:
    steps = np.ones(int(ends[-1]) + 1, np.int32)
    steps[0], steps[ends[:-1] + 1] = 0, -lengths[:-1]
    return np.cumsum(steps, dtype=np.int32)


def _whole_numbers(values: Any, read: Callable[[Any], int]) -> Integers:
    if type(values) is IntList:
        return values.numbers
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "i":
        return values.astype(np.int64)
    if set(map(type, values)) == {int} and (array := np.array(values)).dtype.kind == "i":
        return array.astype(np.int64, copy=False)
    return np.array([*map(read, values)], np.int64)


def _short_integers(numbers: NDArray[Any]) -> Column:
    for number in (numbers.min(), numbers.max()) if len(numbers) else ():
        if abs(int(number)) > LARGEST_SIZE:
            raise DataError(f"an Int inside an input must fit in 32 bits, which {number} does not")
    return numbers.astype(np.int32)


def _check_length(length: int) -> None:
    INPUT_SIZE.check(length, "this input has")
    if length >= LARGEST_SIZE:
        raise DataError(f"an input can have at most {LARGEST_SIZE:,} nodes")


def _is_finite(domain: Domain, types: Types) -> bool:
    return not is_recursive(domain, types.datatypes) and not any(
        variant.children for variant in node_variants(domain, types.datatypes)
    )
