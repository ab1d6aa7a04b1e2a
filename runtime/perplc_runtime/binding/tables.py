"""A parameter's table as it was given, and split into one block for each variant of its type.

A table is checked and copied when it is given, which may be before its open types are known. So a sparse one (`Rows`)
numbers the names that it mentions in its own way, and is renumbered when it is split. It is never made dense, and
its explicit zeros stay entries.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from perplc_ir.domains import (
    Data,
    Datatypes,
    Domain,
    Open,
    Pattern,
    Product,
    Variant,
    domain_size,
    field_domains,
    show_domain,
    variants,
)
from perplc_ir.interface import Parameter
from perplc_ir.nodes import dataclass
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.names import Mentions, quote
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.placement import Placement, place
from perplc_runtime.values.types import Types
from perplc_runtime.weights.table import Floats, Integers, Table


class RowBlock(NamedTuple):
    """The entries of one variant. `lines` has each one's line in the file, or its place in the mapping."""

    lines: Integers
    coordinates: Integers
    weights: Floats


@dataclass(frozen=True, slots=True)
class Rows:
    """On an open type's axis a coordinate is an index into `mentions`. `file` is "" for a mapping."""

    blocks: Mapping[int, RowBlock]
    mentions: Mapping[str, tuple[str | int, ...]]
    file: str = ""


GivenTable = Floats | Rows


def signature(parameter: Parameter) -> str:
    return f"`{parameter.name}` : {' -> '.join(map(show_domain, parameter.domains))}"


def dense_table(parameter: Parameter, given: Any) -> Floats:
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "biufO":
            raise TypeError
        MEMORY.check(array.size * 8, f"the table for `{parameter.name}` needs")
        with np.errstate(over="raise"):
            array = np.array(array, np.float64, order="C", ndmin=1)
    except (TypeError, ValueError, ArithmeticError, RuntimeError):
        raise DataError(
            f"the table for {signature(parameter)} must be a rectangular array of real numbers, a mapping or a "
            f"file's path, but is {quote(given)}"
        ) from None
    if array.size and not array.min() >= 0:
        index = tuple(np.argwhere(~(array >= 0))[0].tolist())
        raise DataError(f"in the table for `{parameter.name}`, at {list(index)}: {_bad_weight(array[index])}")
    if array.ndim != len(parameter.domains):
        count = len(parameter.domains)
        raise DataError(
            f"the table for {signature(parameter)} must have {count} ax{'i' if count == 1 else 'e'}s (one for each "
            f"argument, then one for the result), but has shape {array.shape}"
        )
    array += 0.0  # Turns -0.0 into 0.0.
    array.flags.writeable = False
    return array


def mapping_table(parameter: Parameter, datatypes: Datatypes, entries: Iterable[tuple[Any, Any]]) -> Rows:
    alone = len(parameter.domains) == 1
    rows = ((line, (key,) if alone else key, weight) for line, (key, weight) in enumerate(entries, 1))
    return sparse_table(parameter, datatypes, rows)


def sparse_table(
    parameter: Parameter, datatypes: Datatypes, rows: Iterable[tuple[int, Any, Any]], file: str = ""
) -> Rows:
    """Each row is a line number, a value for each of the parameter's domains, and a weight."""
    mentions = {name: Mentions(name) for name in open_types_of(parameter, datatypes)}
    split = Types(datatypes, mentions).splitter(Product(parameter.domains))
    found: dict[int, tuple[list[int], list[int], list[float]]] = {}
    for line, key, weight in rows:
        leaves: list[int] = []
        try:
            variant = split(key, leaves)
            if type(weight) is not float or not weight > 0:
                weight = checked_weight(weight)
        except DataError as error:
            shown = key[0] if len(parameter.domains) == 1 else key
            where = f"{file}:{line}" if file else f"in the table for {signature(parameter)}, at {quote(shown)}"
            raise DataError(f"{where}: {error}") from None
        lines, coordinates, weights = found.get(variant) or found.setdefault(variant, ([], [], []))
        lines.append(line)
        coordinates += leaves
        weights.append(weight)
    blocks = {
        variant: RowBlock(
            np.array(lines, np.int64),
            np.array(coordinates, np.int64).reshape(len(lines), len(coordinates) // len(lines)),
            np.array(weights, np.float64),
        )
        for variant, (lines, coordinates, weights) in found.items()
    }
    return Rows(blocks, {name: tuple(mentioned.index) for name, mentioned in mentions.items()}, file)


def checked_weight(weight: Any) -> float:
    try:
        if isinstance(weight, str | bytes | complex | np.complexfloating):
            raise TypeError
        number = float(weight)
    except OverflowError:
        number = math.inf
    except (TypeError, ValueError, RuntimeError):
        raise DataError(f"a weight must be a number, not {quote(weight)}") from None
    if not number >= 0:
        raise DataError(_bad_weight(number))
    if number in (0, math.inf) and weight != number:
        raise DataError(f"the weight {quote(weight)} is outside the range of a double")
    return number + 0.0


def _bad_weight(weight: float) -> str:
    return "the weight is NaN" if math.isnan(weight) else f"the weight {weight} is negative"


def open_types_of(parameter: Parameter, datatypes: Datatypes) -> list[str]:
    leaves = (leaf for domain in parameter.domains for part in variants(domain, datatypes) for leaf in part.leaves)
    return list(dict.fromkeys(leaf.name for leaf in leaves if isinstance(leaf, Open)))


def table_shape(parameter: Parameter, types: Types) -> tuple[int, ...]:
    return tuple(domain_size(domain, types.datatypes, types.sizes) for domain in parameter.domains)


def split_table(parameter: Parameter, table: GivenTable, types: Types) -> tuple[Table, ...]:
    """A block for each variant. A sparse block's entries are in the order in which they were given."""
    whole = Product(parameter.domains)
    parts = variants(whole, types.datatypes)
    if isinstance(table, Rows):
        numbers = {name: _renumbering(parameter, table, name, parts, types) for name in table.mentions}
        return tuple(_sparse_block(parameter, table, *part, numbers, types) for part in enumerate(parts))
    if table.shape != (shape := table_shape(parameter, types)):
        sizes = [f"{name} has {types.sizes[name]:,}" for name in open_types_of(parameter, types.datatypes)]
        reason = f", since {' and '.join(sizes)} values" if sizes else ""
        raise DataError(f"the table for {signature(parameter)} has shape {table.shape}, but needs {shape}{reason}")
    views = (place(part, whole, types.datatypes, types.sizes).view(table) for part in parts)
    return tuple(Table(view.shape, np.asarray(view, order="C")) for view in views)


def _renumbering(parameter: Parameter, table: Rows, name: str, parts: tuple[Variant, ...], types: Types) -> Integers:
    names = types.open_types[name]
    numbers = list(map(names.get, table.mentions[name]))
    if None in numbers:
        unknown = numbers.index(None)
        line = min(
            int(line)
            for variant, block in table.blocks.items()
            for leaf, column in zip(parts[variant].leaves, block.coordinates.T)
            if leaf == Open(name)
            for line in block.lines[column == unknown][:1]
        )
        try:
            names.find(table.mentions[name][unknown])
        except DataError as error:
            where = f"{table.file}:{line}" if table.file else f"in the table for `{parameter.name}`"
            raise DataError(f"{where}: {error}") from None
    return np.array(numbers, np.int64)


def _sparse_block(
    parameter: Parameter, table: Rows, variant: int, part: Variant, numbers: Mapping[str, Integers], types: Types
) -> Table:
    shape = tuple(domain_size(leaf, types.datatypes, types.sizes) for leaf in part.leaves)
    if variant not in table.blocks:
        return Table(shape, np.zeros(0), 0, np.zeros((0, len(shape)), np.int64))
    lines, coordinates, weights = table.blocks[variant]
    coordinates = coordinates.copy()
    for axis, leaf in enumerate(part.leaves):
        if isinstance(leaf, Open):
            coordinates[:, axis] = numbers[leaf.name][coordinates[:, axis]]
    order = np.lexsort((lines, *coordinates.T))
    for repeat in np.flatnonzero((coordinates[order[1:]] == coordinates[order[:-1]]).all(axis=1))[:1]:
        first, second = order[repeat : repeat + 2]
        whole = Product(parameter.domains)
        entry = show_value(_entries(part, coordinates[[first]], whole, types)[0], whole, types)
        if not table.file:
            raise DataError(f"the table for `{parameter.name}` has {entry} twice")
        raise DataError(
            f"{table.file}:{lines[second]}: a duplicate row: {entry} is also on line {lines[first]}. Keep one of them"
        )
    return Table(shape, weights, 0, coordinates)


Joiner = Callable[[Iterable[Floats]], Any]


def joiner(parameter: Parameter, table: GivenTable, blocks: Sequence[Table], types: Types) -> Joiner:
    """The inverse of `split_table`: it makes an array or a dict like `table` from new weights for each of `blocks`."""
    whole = Product(parameter.domains)
    parts = variants(whole, types.datatypes)
    if not isinstance(table, Rows):
        return functools.partial(
            _join_dense, table.shape, [place(p, whole, types.datatypes, types.sizes) for p in parts]
        )
    keys: list[Any] = []
    for part, block in zip(parts, blocks):
        assert block.coordinates is not None
        entries = _entries(part, block.coordinates, whole, types)
        keys += entries if len(parameter.domains) > 1 else [key for (key,) in entries]
    lines = [line for _, block in sorted(table.blocks.items()) for line in block.lines.tolist()]
    zeros = dict.fromkeys([keys[number] for number in sorted(range(len(keys)), key=lines.__getitem__)], 0.0)
    return functools.partial(_join_sparse, keys, zeros)


def _join_dense(shape: tuple[int, ...], placements: list[Placement], blocks: Iterable[Floats]) -> Floats:
    joined = np.zeros(shape)
    for placement, block in zip(placements, blocks):
        placement.view(joined)[...] = block
    return joined


def _join_sparse(keys: list[Any], zeros: dict[Any, float], blocks: Iterable[Floats]) -> dict[Any, float]:
    """Copying a dict hashes nothing, and a query's answer for one input is mostly zeros."""
    weights = np.concatenate([np.zeros(0), *blocks])
    nonzero = np.flatnonzero(weights)
    joined = zeros.copy()
    joined.update(zip(map(keys.__getitem__, nonzero.tolist()), weights[nonzero].tolist()))
    return joined


def _entries(part: Variant, coordinates: Integers, whole: Product, types: Types) -> list[Any]:
    """The value for each row of coordinates, made a column at a time."""

    def column(pattern: Pattern, domain: Domain) -> list[Any]:
        if isinstance(pattern, int):
            names = types.names(domain)
            assert names is not None
            return list(map(names.value, coordinates[:, pattern].tolist()))
        if not pattern.fields:
            return [types.from_node(pattern, domain)] * len(coordinates)
        fields = list(map(column, pattern.fields, field_domains(domain, pattern.case, types.datatypes)))
        if isinstance(domain, Data):
            fields.insert(0, [types.datatypes[domain.name][pattern.case].name] * len(coordinates))
        return list(zip(*fields))

    return column(part.pattern, whole)
