"""A parameter's table as it was given, and split into one block for each variant of its type.

A table is checked and copied when it is given, which may be before its open types are known. So a sparse one (`Rows`)
numbers the names that it mentions in its own way, and is renumbered when it is split. It is never made dense, and
its explicit zeros stay entries.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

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
from perplc_ir.nodes import NamedTuple, dataclass
from perplc_ir.plan import is_fin
from perplc_runtime.binding.axes import checked_axes, forms
from perplc_runtime.binding.axes import open_types_of as open_types_of
from perplc_runtime.binding.axes import signature as signature
from perplc_runtime.binding.numbers import (
    NotNumbers,
    Reals,
    as_doubles,
    checked_wide_weight,
    first_fault,
    fits_doubles,
    real_array,
)
from perplc_runtime.binding.numbers import checked_weight as checked_weight
from perplc_runtime.support.errors import DataError, NumericError
from perplc_runtime.support.limits import MEMORY
from perplc_runtime.values.names import Indices, Mentioned, Mentions, quote
from perplc_runtime.values.notation import show_value
from perplc_runtime.values.placement import Placement, place
from perplc_runtime.values.types import Types
from perplc_runtime.weights.arrays import from_floats, from_logs
from perplc_runtime.weights.table import Floats, Integers, Table


class RowBlock(NamedTuple):
    """The entries of one variant. `lines` has each one's line in the file, or its place in the mapping.

    An entry is `weights * 2 ** exponents`, which is a logarithm if the table was given as a `Log`.
    """

    lines: Integers
    coordinates: Integers
    weights: Floats
    exponents: Integers | int = 0


@dataclass(frozen=True, slots=True)
class Rows:
    """On an open type's axis a coordinate is an index into `mentions`. `file` is "" for a mapping."""

    blocks: Mapping[int, RowBlock]
    mentions: Mapping[str, tuple[str | int, ...]]
    file: str = ""


GivenTable = Floats | Rows
"""A dense table has the shape that it was given in. It holds long doubles if some weight is beyond the doubles."""


def dense_table(parameter: Parameter, given: Any, is_log: bool = False) -> Floats:
    """A checked copy. Only `check_weights` looks at the weights of a table with a `Fin` axis, which may be padded."""
    if isinstance(given, np.ndarray):
        MEMORY.check(given.size * 8, f"the table for `{parameter.name}` needs")
    try:
        numbers = real_array(given, is_log)
    except NotNumbers:
        raise DataError(
            f"the table for {signature(parameter)} must be a rectangular array of real numbers, a mapping or a "
            f"file's path, but is {quote(given)}"
        ) from None
    except DataError as error:
        raise DataError(f"in the table for `{parameter.name}`: {error}") from None
    MEMORY.check(numbers.size * 8, f"the table for `{parameter.name}` needs")
    is_wide = numbers.itemsize > 8 and not is_log and not fits_doubles(numbers)
    array: Floats = np.atleast_1d(np.array(numbers, order="C") if is_wide else as_doubles(numbers))
    if not any(isinstance(domain, Open) and is_fin(domain.name) for domain in _fields(parameter.domains)):
        check_weights(parameter, array, is_log)
    forms(parameter, array.shape)
    array += 0.0  # Turns -0.0 into 0.0.
    array.flags.writeable = False
    return array


def _fields(domains: Sequence[Domain]) -> list[Domain]:
    found = list(domains)
    for domain in found:
        found += domain.fields if isinstance(domain, Product) else ()
    return found


def check_weights(parameter: Parameter, array: Reals, is_log: bool) -> None:
    if fault := first_fault(array, is_log):
        raise DataError(f"in the table for `{parameter.name}`, at {list(fault[0])}: {fault[1]}")


def mapping_table(
    parameter: Parameter, datatypes: Datatypes, entries: Iterable[tuple[Any, Any]], is_log: bool = False
) -> Rows:
    """A key has a value for each of the parameter's domains, but may leave out a result of type `()`."""
    count, has_unit = len(parameter.domains), parameter.domains[-1] == Product(())

    def whole(key: Any) -> Any:
        if count == 1:
            return (key,)
        if not has_unit or (isinstance(key, tuple) and len(key) == count and key[-1] in ((), "()")):
            return key
        return (key, ()) if count == 2 else (*key, ()) if isinstance(key, tuple) and len(key) == count - 1 else key

    rows = ((line, whole(key), weight) for line, (key, weight) in enumerate(entries, 1))
    return sparse_table(parameter, datatypes, rows, is_log=is_log)


def sparse_table(
    parameter: Parameter,
    datatypes: Datatypes,
    rows: Iterable[tuple[int, Any, Any]],
    file: str = "",
    is_log: bool = False,
) -> Rows:
    """Each row is a line number, a value for each of the parameter's domains, and a weight."""
    mentions = {
        name: Indices(show_domain(Open(name))) if is_fin(name) else Mentions(name)
        for name in open_types_of(parameter, datatypes)
    }
    split = Types(datatypes, mentions).splitter(Product(parameter.domains))
    found: dict[int, tuple[list[int], list[int], list[float], dict[int, int]]] = {}
    for line, key, weight in rows:
        leaves: list[int] = []
        exponent = 0
        try:
            variant = split(key, leaves)
            if type(weight) is not float or not weight > 0:
                weight, exponent = checked_wide_weight(weight, is_log)
        except DataError as error:
            shown = key[0] if len(parameter.domains) == 1 else key
            where = f"{file}:{line}" if file else f"in the table for {signature(parameter)}, at {quote(shown)}"
            raise DataError(f"{where}: {error}") from None
        lines, coordinates, weights, exponents = found.get(variant) or found.setdefault(variant, ([], [], [], {}))
        if exponent:
            exponents[len(lines)] = exponent
        lines.append(line)
        coordinates += leaves
        weights.append(weight)
    blocks = {
        variant: RowBlock(
            np.array(lines, np.int64),
            np.array(coordinates, np.int64).reshape(len(lines), len(coordinates) // len(lines)),
            np.array(weights, np.float64),
            np.array([exponents.get(entry, 0) for entry in range(len(lines))], np.int64) if exponents else 0,
        )
        for variant, (lines, coordinates, weights, exponents) in found.items()
    }
    return Rows(blocks, {name: tuple(mentioned.index) for name, mentioned in mentions.items()}, file)


def table_shape(parameter: Parameter, types: Types) -> tuple[int, ...]:
    return tuple(domain_size(domain, types.datatypes, types.sizes) for domain in parameter.domains)


def split_table(parameter: Parameter, table: GivenTable, types: Types, is_log: bool = False) -> tuple[Table, ...]:
    """A block of weights for each variant. A sparse block's entries are in the order in which they were given."""
    blocks = given_blocks(parameter, table, types)
    try:
        return tuple(_with_weights(block, is_log) for block in blocks)
    except NumericError as error:
        raise DataError(f"in the table for `{parameter.name}`: {error}") from None


def _with_weights(block: Table, is_log: bool) -> Table:
    if not is_log and block.mantissas.itemsize == 8:
        return block
    return Table(block.shape, *(from_logs if is_log else from_floats)(block.mantissas), block.coordinates)


def given_blocks(parameter: Parameter, table: GivenTable, types: Types) -> tuple[Table, ...]:
    """Like `split_table`, but with the numbers as they were given: they may be logarithms or long doubles."""
    whole = Product(parameter.domains)
    parts = variants(whole, types.datatypes)
    if isinstance(table, Rows):
        numbers = {name: _renumbering(parameter, table, name, parts, types) for name in table.mentions}
        return tuple(_sparse_block(parameter, table, *part, numbers, types) for part in enumerate(parts))
    _, indices = checked_axes(parameter, table.shape, types.datatypes, types.sizes)
    views = (place(part, whole, types.datatypes, types.sizes | indices).view(table) for part in parts)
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
    lines, coordinates, weights, exponents = table.blocks[variant]
    coordinates = coordinates.copy()
    for axis, leaf in enumerate(part.leaves):
        if isinstance(leaf, Open):
            coordinates[:, axis] = numbers[leaf.name][coordinates[:, axis]]
    order = np.lexsort((lines, *coordinates.T))
    for repeat in np.flatnonzero((coordinates[order[1:]] == coordinates[order[:-1]]).all(axis=1))[:1]:
        first, second = order[repeat : repeat + 2]
        whole = Product(parameter.domains)
        entry = show_value(entries_at(part, coordinates[[first]], whole, types)[0], whole, types)
        if not table.file:
            raise DataError(f"the table for `{parameter.name}` has {entry} twice")
        raise DataError(
            f"{table.file}:{lines[second]}: a duplicate row: {entry} is also on line {lines[first]}. Keep one of them"
        )
    return Table(shape, weights, exponents, coordinates)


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
        entries = entries_at(part, block.coordinates, whole, types)
        keys += entries if len(parameter.domains) > 1 else [key for (key,) in entries]
    lines = [line for _, block in sorted(table.blocks.items()) for line in block.lines.tolist()]
    zeros = dict.fromkeys([keys[number] for number in sorted(range(len(keys)), key=lines.__getitem__)], 0.0)
    return functools.partial(_join_sparse, keys, zeros)


def copy_of(parameter: Parameter, table: GivenTable, types: Types | None, datatypes: Datatypes) -> Any:
    """The table as an array or a dict, with the numbers that it was given. `types` is None if they are not settled."""
    if not isinstance(table, Rows):
        return table.copy()
    if types is None:
        types = Types(datatypes, {name: Mentioned(name, values) for name, values in table.mentions.items()})
    blocks = given_blocks(parameter, table, types)
    if not any(np.any(block.exponents) for block in blocks):
        return joiner(parameter, table, blocks, types)(block.mantissas for block in blocks)
    from decimal import Decimal

    from perplc_runtime.support.decimals import decimal_text

    pairs = (zip(block.mantissas.tolist(), np.broadcast_to(block.exponents, block.mantissas.shape)) for block in blocks)
    numbers = [[Decimal(decimal_text(x, int(power))) if power else x for x, power in each] for each in pairs]
    return joiner(parameter, table, blocks, types)(np.array(each, object) for each in numbers)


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


def entries_at(part: Variant, coordinates: Integers, whole: Product, types: Types) -> list[Any]:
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
