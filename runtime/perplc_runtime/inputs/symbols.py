"""Read a list of symbols, in any form that users have it in, as an array of indices that are in range.

No Python runs for each element of an integer array or of a string of letters. A type is an *alphabet* if each of its
names is one character, apart from marks such as `<unk>`. A string over an alphabet is read as FASTA is: white space
only lays it out, and a letter that the type lacks is tried in the other case.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perplc_runtime.support.errors import DataError
from perplc_runtime.values.logs import Log
from perplc_runtime.values.names import Names, UnknownName, quote
from perplc_runtime.values.types import as_array, is_sequence

Indices = NDArray[np.integer]

UNKNOWN, SPACE = -1, -2
ASCII = 128
USE_SCORES = "; a matrix of weights, with a row for each element, goes in perplc.Scores(matrix)"


class SymbolReader:
    """`unknown` is the index that stands for any word or letter that `symbols` lacks."""

    def __init__(self, symbols: Names, unknown: str | None = None) -> None:
        self.symbols, self._unknown_word = symbols, unknown
        self.unknown = symbols.get(unknown)

    @functools.cached_property
    def is_alphabet(self) -> bool:
        names = [name for name in self.symbols.names or () if name != self._unknown_word]
        return bool(names) and all(len(name) == 1 or name[:1] + name[-1:] == "<>" for name in names)

    def is_spelled(self, text: str, words: Sequence[str]) -> bool:
        """Whether a text, not all of whose words are symbols, is a string of letters."""
        if not self.is_alphabet:
            return words == [text] and None not in map(self.symbols.get, set(text))
        return " " in self.symbols.index or 1 not in map(len, words[:-1]) or all(len(word) == 1 for word in words)

    def letters(self, text: str, unknown: str | None = None) -> NDArray[np.int32]:
        indices = self.letter_indices(text)
        if indices.min(initial=0) >= 0:
            return indices
        kept = indices != SPACE
        missing, stand_in = indices == UNKNOWN, self.unknown if unknown is None else self.symbols.get(unknown)
        if stand_in is not None:
            indices[missing] = stand_in
        elif missing.any():
            place = int(missing.argmax())
            try:
                self.symbols.find(text[place])
            except UnknownName as error:
                raise UnknownName(f"letter {np.count_nonzero(kept[:place]) + 1}: {error}") from None
        return indices.compress(kept)

    def letter_indices(self, text: str) -> NDArray[np.int32]:
        """For each character its index, or else `UNKNOWN` or `SPACE`."""
        if text.isascii():
            return self._ascii.take(np.frombuffer(text.encode(), np.uint8))
        codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
        distinct, places = np.unique(codes, return_inverse=True)
        return np.array([self._letter(chr(code)) for code in distinct.tolist()], np.int32)[places]

    @functools.cached_property
    def _ascii(self) -> NDArray[np.int32]:
        return np.array([self._letter(chr(code)) for code in range(ASCII)], np.int32)

    def _letter(self, letter: str) -> int:
        found = (self.symbols.get(spelling) for spelling in (letter, letter.swapcase()))
        return next((index for index in found if index is not None), SPACE if letter.isspace() else UNKNOWN)

    def indices(self, value: Any) -> Indices:
        """For a sequence of names or of indices."""
        symbols = self.symbols
        if type(value) is not list and type(value) is not tuple:
            if type(value) is not np.ndarray:
                value = self._sequence(value)
            if type(value) is np.ndarray:
                if value.ndim != 1:
                    hint = USE_SCORES * (value.ndim == 2 and value.dtype.kind in "biuf")
                    raise DataError(f"expected a sequence, but found an array of shape {value.shape}{hint}")
                if value.dtype.kind in "iu":
                    return self._known(value)
                value = value.astype(str).tolist() if value.dtype.kind == "S" else value.tolist()
        try:
            if symbols.names is None:
                return self._known(np.fromiter(map(operator.index, value), np.int64, len(value)))
            try:
                return np.fromiter(map(symbols.index.__getitem__, value), np.int32, len(value))
            except KeyError:
                found = np.fromiter(map(symbols.index.get, value, itertools.repeat(UNKNOWN)), np.int32, len(value))
        except (TypeError, OverflowError):
            found = np.full(len(value), UNKNOWN, np.int32)
        for place in np.flatnonzero(found < 0).tolist():
            found[place] = self._find(value[place], place)
        return found

    def _sequence(self, value: Any) -> Any:
        if isinstance(value, Log):
            raise DataError("logarithms in place of a list go in perplc.Scores(perplc.Log(matrix))")
        if hasattr(value, "__array__"):
            return as_array(value)
        if not is_sequence(value):
            raise DataError(f"expected a sequence of {self.symbols.type_name}, but found {quote(value)}")
        return value

    def _known(self, indices: Indices) -> Indices:
        return in_range(indices, self.symbols.size, self.symbols.type_name)

    def _find(self, word: Any, place: int) -> int:
        try:
            return self.symbols.find(word)
        except UnknownName as error:
            if self.unknown is not None and isinstance(word, str):
                return self.unknown
            is_row = is_sequence(word) and len(word) == self.symbols.size
            raise UnknownName(f"word {place + 1}: {error}{USE_SCORES * is_row}") from None


def in_range(indices: Indices, size: int, type_name: str) -> Indices:
    # Read as unsigned, a negative number is at least half of its type's range.
    limit = min(size, 1 << 8 * indices.itemsize - 1) if indices.dtype.kind == "i" else size
    if len(indices) and int(np.maximum.reduce(indices.view(indices.dtype.str.replace("i", "u")))) >= limit:
        place = int(np.argmax((indices < 0) | (indices >= size)))
        values = f"{size:,} value{'s' * (size != 1)}"
        raise UnknownName(f"{indices[place]} at index {place} is out of range for {type_name}, which has {values}")
    return indices
