"""Work out the open types that were not given, and the sizes of the `Fin` types, from the tables.

An open type that is not given is the names that the tables mention, in order of first mention; failing those, it has
the size that the dense tables' shapes imply, or one more than the largest integer mentioned.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

from perplc_ir.domains import INT, Domain, Open
from perplc_ir.interface import Interface, Parameter, node_variants
from perplc_runtime.binding.axes import (
    axes_of,
    checked_axes,
    fitting_forms,
    implied_sizes,
    open_types_in,
    open_types_of,
)
from perplc_runtime.binding.tables import GivenTable, Rows
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import natural

OpenType = tuple[str, ...] | int


def unused_types(interface: Interface, given: Collection[str]) -> set[str]:
    """The open types of which the program can come by no value, so that it may as well have none."""
    domains = [domain for each in interface.parameters if each.is_used or each.name in given for domain in each.domains]
    for declared in interface.inputs:
        for variant in node_variants(declared.type, interface.datatypes) if declared.is_used else ():
            domains += [leaf for leaf in variant.leaves if isinstance(leaf, Open)]
    return set(interface.open_types).difference(open_types_in(domains, interface.datatypes))


def open_type_values(
    interface: Interface,
    given: Mapping[str, OpenType],
    inferred: Mapping[str, OpenType],
    tables: Mapping[Parameter, GivenTable],
    in_given_order: Iterable[GivenTable],
    row_axes: Sequence[tuple[Domain, int]],
) -> dict[str, OpenType]:
    """`row_axes` has the domains and lengths of axes of the tables that come with each call."""
    known = dict(given)
    if known.keys() >= set(interface.open_types):
        return known
    shapes = {parameter: table.shape for parameter, table in tables.items() if not isinstance(table, Rows)}
    sparse = [table for table in in_given_order if isinstance(table, Rows)]
    dense = [domain for parameter in shapes for domain in parameter.domains] + [domain for domain, _ in row_axes]
    in_dense = open_types_in(dense, interface.datatypes)
    largest: dict[str, int] = {}
    for name in interface.open_types:
        if name in known:
            continue
        mentioned = [value for table in sparse for value in table.mentions.get(name, ())]
        earlier = inferred.get(name)
        if _are_indices(mentioned, earlier, _from_shapes(interface, shapes, row_axes, known, is_last=False).get(name)):
            mentioned = [*map(int, mentioned)]
        names = {compose(value): value for value in reversed(mentioned) if isinstance(value, str)}
        if name in in_dense and isinstance(earlier, tuple) and earlier and set(earlier).issuperset(names.values()):
            known[name] = earlier
        elif names and len(names) == len({compose(str(value)) for value in mentioned}):
            known[name] = tuple(dict.fromkeys(names[compose(str(value))] for value in mentioned))
        elif names:
            raise DataError(
                f"the tables mention both names and integers of {name}: give its names to say which is which"
            )
        elif any(name in table.mentions for table in sparse):
            largest[name] = max(map(int, mentioned), default=-1)
    known |= _from_shapes(interface, shapes, row_axes, known, is_last=False)
    known |= {name: top + 1 if top >= 0 else () for name, top in largest.items() if name not in known}
    known |= _from_shapes(interface, shapes, row_axes, known, is_last=False)
    return known | _from_shapes(interface, shapes, row_axes, known, is_last=True)


def _are_indices(mentioned: Sequence[str | int], earlier: OpenType | None, dense_size: int | None) -> bool:
    """A file's cells are all text. Numerals among them are indices if something else says that the type has a size."""
    texts = [value for value in mentioned if isinstance(value, str)]
    if (
        not texts
        or (isinstance(earlier, tuple) and earlier)
        or any(natural(text) is None or text != str(int(text)) for text in texts)
    ):
        return False
    size = earlier if dense_size is None and isinstance(earlier, int) else dense_size
    return len(texts) < len(mentioned) if size is None else max(map(int, texts)) < size


def _from_shapes(
    interface: Interface,
    shapes: Mapping[Parameter, tuple[int, ...]],
    row_axes: Sequence[tuple[Domain, int]],
    known: Mapping[str, OpenType],
    is_last: bool,
) -> dict[str, int]:
    """A shape that fits several forms is first read in the usual one, and as a last resort in the most telling."""
    if known.keys() >= set(interface.open_types):
        return {}
    datatypes, sizes = interface.datatypes, _sizes(known)
    axes: list[tuple[Domain, int]] = []
    for parameter, shape in shapes.items():
        arguments = parameter, shape, datatypes, sizes
        axes += zip(axes_of(*arguments) if is_last else fitting_forms(*arguments)[0], shape)
    found = implied_sizes([*axes, *row_axes], datatypes, sizes)
    return {name: size for name, size in found.items() if name not in interface.extents}


def index_sizes(
    interface: Interface, tables: Mapping[Parameter, GivenTable], known: Mapping[str, OpenType]
) -> dict[str, int]:
    """The size of each `Fin` type of these tables. In a sparse one that is just enough for its entries."""
    found: dict[str, int] = {}
    for parameter, table in tables.items() if interface.extents else ():
        if isinstance(table, Rows):
            names = interface.extents.keys() & table.mentions.keys()
            found |= {name: 1 + max(map(int, table.mentions[name]), default=-1) for name in names}
        else:
            found |= checked_axes(parameter, table.shape, interface.datatypes, _sizes(known))[1]
    return found


def implied_ints(
    interface: Interface, tables: Mapping[Parameter, GivenTable], sizes: Mapping[str, int]
) -> dict[str, dict[int, str]]:
    """For each `Int` extern, the values that the tables' shapes give it, each with the name of such a table.

    Where no dense table gives one, it is the least value that covers the entries of the sparse ones.
    """
    ints = {each.name for each in interface.inputs if each.type == INT}
    dense: dict[str, dict[int, str]] = {}
    sparse: dict[str, dict[int, str]] = {}
    for parameter, table in tables.items() if interface.extents else ():
        for name in open_types_of(parameter, interface.datatypes):
            of, offset = interface.extents.get(name, (None, 0))
            if of in ints and of is not None:
                found = (sparse if isinstance(table, Rows) else dense).setdefault(of, {})
                found.setdefault(sizes[name] - offset, parameter.name)
    return {of: dict([max(found.items())]) for of, found in sparse.items()} | dense


def _sizes(known: Mapping[str, OpenType]) -> dict[str, int]:
    return {name: given if isinstance(given, int) else len(given) for name, given in known.items()}
