"""What generated nests call: finding a cell, listing a point, and numbering a level's cells.

In checked mode the same names stand for versions that test every level, row, index and column against its bounds.
"""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from typing import Any

from perplc.codegen.dialect import I8, I64, field_address, inlined, item_address, routine, variadic
from perplc.codegen.primitives import address, call_intrinsic, greatest, least
from perplc_runtime.native.records import CELL, CELL_BITS, FAULT, POINTS, Int32s, Record, Run, Step, Store


def _constant(builder: Any, record: Any, kind: type[Record], name: str, llvm_type: Any = I64) -> Any:
    """A field that does not change while a nest runs, so that loops need not load it again."""
    value = builder.load(field_address(builder, record, kind, name, llvm_type))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _cell(builder: Any, store: Any, level: Any, *variables: Any) -> Any:
    first, mask = _constant(builder, store, Store, "first"), _constant(builder, store, Store, "mask")
    slot = place = builder.and_(builder.sub(level, first), mask)
    for variable in variables:
        rows = _constant(builder, store, Store, "rows", I8.as_pointer())
        row = builder.load(item_address(builder, rows, place, I64))
        row.set_metadata("invariant.load", builder.module.add_metadata([]))
        place = builder.add(row, variable)
    return _with_slot(builder, store, slot, place) if variables else place


def _with_slot(builder: Any, store: Any, slot: Any, cell: Any) -> Any:
    slot = builder.and_(slot, _constant(builder, store, Store, "summary_mask"))
    return builder.add(cell, builder.shl(slot, I64(CELL_BITS)))


def _checked_cell(builder: Any, store: Any, level: Any, *variables: Any) -> Any:
    slot = place = call_intrinsic(builder, "perplc_checked_slot", I64, store, level)
    for variable in variables:
        place = call_intrinsic(builder, "perplc_checked_row", I64, store, place, variable)
    return _with_slot(builder, store, slot, place) if variables else place


def _entry(builder: Any, store: Any, *indices: Any) -> Any:
    strides, place = _constant(builder, store, Store, "strides", I8.as_pointer()), I64(0)
    for axis, index in enumerate(indices):
        stride = builder.load(item_address(builder, strides, I64(axis), I64))
        stride.set_metadata("invariant.load", builder.module.add_metadata([]))
        place = builder.add(place, builder.mul(index, stride))
    return place


def _checked_entry(builder: Any, store: Any, *indices: Any) -> Any:
    checked = (
        call_intrinsic(builder, "perplc_checked_axis", I64, store, I64(axis), index)
        for axis, index in enumerate(indices)
    )
    return _entry(builder, store, *checked)


def _point(builder: Any, step: Any, count: Any, *words: Any) -> Any:
    points = _constant(builder, step, Step, "points", I8.as_pointer())
    for number, word in enumerate(words):
        at = builder.add(builder.mul(count, I64(len(words))), I64(number))
        builder.store(word, item_address(builder, points, at, I64))
    return call_intrinsic(builder, "perplc_make_space", I64, step, builder.add(count, I64(1)))


@variadic(_cell)
def cell(store: Store, level: int, *variables: int) -> int:
    """The cell at a level and at these values of its layout's loop variables, as a point has it."""


@variadic(_checked_cell)
def checked_cell(store: Store, level: int, *variables: int) -> int: ...


@variadic(_entry)
def entry(store: Store, *indices: int) -> int:
    """The cell of a row table, or of its adjoint, at these indices on its `Fin` axes."""


@variadic(_checked_entry)
def checked_entry(store: Store, *indices: int) -> int: ...


@variadic(_point)
def point(step: Step, count: int, *words: int) -> int:
    """List one more point, and give the new count."""


@inlined
def start(step: Step, first_cell: int, cells: int) -> int:
    """Begin the list of points for a run of head cells, and give its count."""
    step.first_cell = first_cell & CELL
    step.first_word = first_cell
    step.cells = cells
    return 0


@inlined
def add(step: Step, count: int) -> int:
    """Add the listed points' products to the run. Anything but 0 means that the call has failed."""
    return step.submit(step, count) if count else 0


@inlined
def make_space(step: Step, count: int) -> int:
    if count < POINTS:
        return count
    step.submit(step, count)
    return 0


@inlined
def too_many(store: Store) -> int:
    return store.measuring if greatest(store.next_cell, store.next_row) > store.most_cells else 0


@inlined
def read(run: Run, column: int, length: int, at: int) -> int:
    return run.columns[column][at]


@inlined
def index(run: Run, column: int, length: int, at: int) -> int:
    """The address of an entry of an input that is a symbol index."""
    return address(run.columns[column] + at)


@inlined
def branch(store: Store, row: int, lower: int, upper: int) -> int:
    """Give a row of rows its places. Adding the loop's variable to the result gives one of them."""
    first = store.next_row
    store.next_row += greatest(0, upper - lower + 1)
    if not store.measuring:
        fill_row(store, row, first, lower, upper)
        for child in range(first, store.next_row):
            fill_row(store, child, 0, 1, 0)
    return first - lower


@inlined
def leaves(store: Store, row: int, lower: int, upper: int) -> None:
    """Give a row its cells."""
    if not store.measuring:
        fill_row(store, row, store.next_cell, lower, upper)
    store.next_cell += greatest(0, upper - lower + 1)


@inlined
def fill_row(store: Store, row: int, first: int, lower: int, upper: int) -> None:
    store.rows[row] = first - lower
    store.limits[2 * row] = lower
    store.limits[2 * row + 1] = upper


@routine
def checked_slot(store: Store, level: int) -> int:
    kept = not store.window or store.level - store.window < level <= store.level
    if not (kept and store.first <= level <= store.last):
        store.run.status = FAULT
    return (level - store.first) & store.mask


@routine
def checked_row(store: Store, row: int, variable: int) -> int:
    if not store.run.status and store.limits[2 * row] <= variable <= store.limits[2 * row + 1]:
        return store.rows[row] + variable
    store.run.status = store.run.status or FAULT
    return 0


@routine
def checked_axis(store: Store, axis: int, index: int) -> int:
    if 0 <= index < store.sizes[axis]:
        return index
    store.run.status = FAULT
    return 0


@routine
def checked_place(run: Run, column: int, length: int, at: int) -> Int32s:
    if not 0 <= at <= length:
        run.status = FAULT
        at = 0
    return run.columns[column] + at


@inlined
def checked_read(run: Run, column: int, length: int, at: int) -> int:
    return checked_place(run, column, length, at)[0]


@inlined
def checked_index(run: Run, column: int, length: int, at: int) -> int:
    return address(checked_place(run, column, length, at))


def scope(checked: bool) -> dict[str, Any]:
    """The globals of generated source."""
    names = {"Run": Run, "Step": Step, "Store": Store, "min": least, "max": greatest}
    names |= {
        "routine": routine,
        "start": start,
        "point": point,
        "add": add,
        "too_many": too_many,
        "slot": cell,
        "branch": branch,
        "leaves": leaves,
    }
    if checked:
        return names | {"cell": checked_cell, "entry": checked_entry, "read": checked_read, "index": checked_index}
    return names | {"cell": cell, "entry": entry, "read": read, "index": index}


def called_by_primitives(checked: bool) -> list[Any]:
    return [make_space, checked_slot, checked_row, checked_axis] if checked else [make_space]
