"""Turn uncertain lists into the matrices that a softened program reads: `Scores`, and lists with ambiguous elements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from perplc_ir.domains import Domain, Product, domain_size, show_domain, variants
from perplc_ir.interface import Input, Parameter
from perplc_runtime.binding.bindings import Resolved
from perplc_runtime.binding.numbers import Reals, real_array
from perplc_runtime.binding.tables import given_blocks, mapping_table
from perplc_runtime.inputs.columns import InputEncoder
from perplc_runtime.inputs.row_tables import table_array
from perplc_runtime.inputs.symbols import Indices, SymbolReader
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import check_memory
from perplc_runtime.values.logs import Log, unwrapped
from perplc_runtime.values.names import Names, quote
from perplc_runtime.values.placement import place
from perplc_runtime.values.scores import Scores
from perplc_runtime.values.types import Types, is_sequence


class ScoreReader:
    """Reads the scores of one soft input, whose elements have this type."""

    def __init__(self, name: str, element: Domain, types: Types) -> None:
        self.name, self.element, self.types = name, element, types
        self.width = domain_size(element, types.datatypes, types.sizes)

    def matrix(self, scores: Scores) -> Reals | Log:
        given, is_log = unwrapped(scores.matrix)
        try:
            array = self._array(given, is_log)
        except DataError as error:
            raise type(error)(f"in the input `{self.name}`: {error}") from None
        return Log(array) if is_log else array

    def _array(self, given: Any, is_log: bool) -> Reals:
        if type(given) is np.ndarray and given.shape[1:] == (self.width,) and given.dtype.kind == "f":
            return table_array(self.name, given, is_log)
        if hasattr(given, "columns") and hasattr(given, "to_dict") and self._has_labels(given):
            given = given.to_dict("records")
        if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
            return dense_rows(Parameter(self.name, (self.element,)), given, is_log, self.types)
        try:
            array = real_array(given, is_log)
            found = f"these have shape {array.shape}"
        except DataError:
            array, found = np.zeros(()), f"{quote(given)} is no such matrix of real numbers"
        if array.shape == (0,):
            return np.zeros((0, self.width))
        if array.shape[1:] != (self.width,):
            raise DataError(
                f"Scores need a row for each element and a column for each of the {self.width:,} values of "
                f"{show_domain(self.element)}, but {found}"
            )
        return table_array(self.name, array, is_log)

    def _has_labels(self, frame: Any) -> bool:
        """Whether a data frame's columns are named after the elements. Otherwise their order counts."""
        names = self.types.names(self.element)
        return names is not None and all(isinstance(label, str) and label in names.index for label in frame.columns)

    def certain(self, encoder: InputEncoder, value: Any) -> Reals:
        """The scores that stand for an ordinary list. `encoder` is for the input's own type."""
        indices: Any
        if encoder.symbols is not None:
            indices = encoder.indices(value)
        else:
            parts, datatypes = variants(self.element, self.types.datatypes), self.types.datatypes
            places = [place(part, self.element, datatypes, self.types.sizes) for part in parts]
            links = [number for number, each in enumerate(encoder.variants) if each.children]
            indices = []
            for variant, *leaves in encoder.rows(value)[:-1]:
                offset, strides, _ = places[links.index(variant)]
                del leaves[encoder.variants[variant].children[0]]
                indices.append(offset + sum(map(int.__mul__, strides, leaves)))
        matrix = _zeros(len(indices), self.width)
        matrix[np.arange(len(indices)), indices] = 1
        return matrix


def dense_rows(parameter: Parameter, rows: Sequence[Any], is_log: bool, types: Types) -> Reals:
    """One array of the tables that some mappings spell. Its first axis is the row."""
    whole, datatypes = Product(parameter.domains), types.datatypes
    shape = [domain_size(domain, datatypes, types.sizes) for domain in parameter.domains]
    check_memory(8 * len(rows) * domain_size(whole, datatypes, types.sizes), f"`{parameter.name}` as an array")
    array = np.full((len(rows), *shape), -np.inf if is_log else 0.0)
    places = [place(part, whole, datatypes, types.sizes) for part in variants(whole, datatypes)]
    for number, row in enumerate(rows):
        table = mapping_table(parameter, datatypes, row.items(), is_log) if hasattr(row, "items") else row
        for (offset, strides, _), block in zip(places, given_blocks(parameter, table, types)):
            if np.any(block.exponents):
                raise DataError(f"a weight for `{parameter.name}` is outside the range of a double; give logarithms")
            assert block.coordinates is not None
            array[number].flat[offset + block.coordinates @ np.array(strides, np.int64)] = block.mantissas
    return array


class Ambiguity:
    """Reads a list of symbols in which some codes stand for any of several. `meanings` has a row for each code."""

    def __init__(self, declared: Input, resolved: Resolved) -> None:
        bindings = resolved.bindings
        self.encoder = encoder = InputEncoder(declared, (), resolved.types, bindings.unknown)
        assert encoder.symbols is not None and encoder.symbols.names is not None
        self.size = encoder.symbols.size
        codes = {
            code: indices
            for code, names in bindings.ambiguous.items()
            if encoder.symbols.get(code) is None and None not in (indices := [*map(encoder.symbols.get, names)])
        }
        self.meanings = _zeros(len(codes), self.size)
        for row, indices in zip(self.meanings, codes.values()):
            row[indices] = 1
        encoder.symbols = Names(encoder.symbols.type_name, [*encoder.symbols.names, *codes])
        encoder.reader = SymbolReader(encoder.symbols, bindings.unknown)

    def read(self, value: Any) -> Any:
        """`Scores` if the list has a code, and otherwise the list. One that is at fault is left for the encoder."""
        if isinstance(value, Scores) or getattr(getattr(value, "dtype", None), "kind", "U") not in "USO":
            return value
        if (
            is_sequence(value)
            and not isinstance(value, bytes | bytearray)
            and not set(map(type, value)) <= {str, np.str_}
        ):
            return value
        try:
            indices = self.encoder.indices(value)
        except DataError as error:
            raise type(error)(f"in the input `{self.encoder.name}`: {error}") from None
        return Scores(self._matrix(indices)) if indices.max(initial=0) >= self.size else indices

    def _matrix(self, indices: Indices) -> Reals:
        if self.size <= len(indices):
            check_memory(8 * len(indices) * self.size, "this list as scores")
            return np.vstack([np.eye(self.size, dtype=np.float32), self.meanings]).take(indices, axis=0)
        matrix, is_code = _zeros(len(indices), self.size), indices >= self.size
        matrix[~is_code, indices[~is_code]] = 1
        matrix[is_code] = self.meanings[indices[is_code] - self.size]
        return matrix


def _zeros(rows: int, width: int) -> Reals:
    check_memory(4 * rows * width, "this list as scores")
    return np.zeros((rows, width), np.float32)
