"""The records through which Python and native code talk. Both sides take their layout from these annotations.

Every field is eight bytes. A field whose type is a record, a `Pointer` or a function holds an address.

A weight is `mantissa * 2 ** exponent`, in one of two *tiers*. In the fast tier a cell has one exponent. When the cell
is final that is a multiple of `QUANTUM`, plus 1 if the cells of its level do not all have the same. In the wide tier
each entry has its own exponent, and a mantissa of about 1. In both an exponent below `NOTHING` stands for zero, and a
large cell that is zero is not even written.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Annotated, Protocol, TypeVar

T = TypeVar("T")

QUANTUM = 128
ZERO = -(1 << 58)
NOTHING = ZERO // 2
INFINITE = 1 << 54
"""The exponent of infinity, in the wide tier. `ZERO` outweighs several of them, which makes 0 * inf = 0."""
LARGEST_EXPONENT = 1 << 50

POINTS = 512
"""How many points a nest may list before it hands them over."""
SPAN = 512
"""How many scalar cells are worked on at a time."""
STACK = 96
"""How many cells become the rows of one matrix product."""
STRANDS = 6
"""How many strands go along a row together: their addresses just fit the registers."""
CELL_BITS = 40
CELL = (1 << CELL_BITS) - 1
"""A point has a cell's number in these bits, and above them the slot of its level (see `Store.summaries`)."""
FACTORS = 3
EAGER_PITCH = 16
"""Cells up to this size are cleared a level at a time; larger ones when something is first added to them."""

DONE, LOST, NEEDS_MEMORY, TOO_LARGE, STOPPED, OUT_OF_RANGE, BAD_INDEX, FAULT, NEEDS_KNOT_MEMORY, UNSOLVED = range(10)
TRACING = -1
"""A call's status. `LOST`: the fast tier may have lost a weight. `FAULT`: a check of the checked mode failed.
`TRACING`: a nest is being run only to see its point."""

EVERY_ENTRY, BY_READ, BY_NONZERO = range(3)
"""Which entries of its table a sparse step visits."""


class Pointer(Protocol[T]):
    """The address of an array, as native code sees it."""

    def __getitem__(self, index: int) -> T: ...
    def __setitem__(self, index: int, value: T) -> None: ...
    def __add__(self, offset: int) -> Pointer[T]: ...


Floats = Pointer[float]
Ints = Pointer[int]
Int32 = Annotated[int, 32]
Int32s = Pointer[Int32]
Columns = Pointer[Int32s]
Address = Annotated[T, "address"]
"""A `Pointer[Address[R]]` is an array of the addresses of records, and a `Pointer[R]` an array of the records."""


class Record(ctypes.Structure):
    pass


R = TypeVar("R", bound=Record)
RECORDS: list[type[Record]] = []


def with_fields(kind: type[R]) -> type[R]:
    fields = kind.__annotations__.items()
    kind._fields_ = [(name, ctypes.c_double if field == "float" else ctypes.c_int64) for name, field in fields]
    return kind


def record(kind: type[R]) -> type[R]:
    RECORDS.append(kind)
    return with_fields(kind)


@record
class Edge(Record):
    """One bound on a range of levels: `(constant + coefficients . lengths) // divisor`. Dividing by 0 is infinite."""

    coefficients: Ints
    constant: int
    divisor: int


@record
class Levels(Record):
    """A range of levels: `lower` then `upper` edges, and the ends that they give for the current call."""

    edges: Pointer[Edge]
    lower: int
    upper: int
    first: int
    last: int


@record
class Store(Record):
    """A tensor's cells. Cell c has `size` entries from `weights[c * pitch]` on. A static tensor is cell 0.

    A level's *slot* is `(level - first) & mask`. With no loop in the layout, that is the number of its cell. Otherwise
    `rows[slot]` plus the first loop's variable is the next place in `rows`, and so on; the last sum is the cell.
    `limits` has each row's least and greatest variable, and `extents` each slot's first cell and the one past its last.
    """

    weights: Floats
    exponents: Ints
    size: int
    pitch: int
    wide: int
    static: int
    rows: Ints
    summaries: Ints  # by slot, the exponent of a final level whose cells all have the same; or else something odd
    summary_mask: int  # 0 if there are no summaries but one odd number
    first: int
    mask: int
    last: int
    begin: int  # the cells of the level being computed
    end: int
    level: int
    fresh: int  # whether nothing has been added to the level being computed
    doubt: int  # whether a term has been dropped as too faint, so that finishing must see that it was
    pushed: int  # whether a step pushes into it
    eager: int  # whether cells that are zero are written all the same
    scans: int  # whether finishing a level looks at its weights
    lists: int  # whether each final cell has, in `nonzero`, a count and then the places of its nonzero entries
    nonzero: Int32s
    window: int  # 0 for none
    depth: int
    layout: Callable[[Run, Store, int], None]
    run: Run
    sweep: Levels
    levels: Levels
    limits: Ints
    extents: Ints
    slots: int
    cell_count: int
    row_count: int
    cells_per_slot: int
    rows_per_slot: int
    next_cell: int
    next_row: int
    measuring: int
    most_cells: int
    unknown: int  # while its knot is being listed, the number of the unknown for cell `begin`; else -1


@record
class Memo(Record):
    """What a lookup in a static table gives at each position of its column, in the order in which runs go.

    It is kept in a store with a level for each position: the weights, and the offsets in place of exponents.
    """

    store: Store
    table: Store
    column: int
    move: int
    size: int
    stride: int
    valid: int  # whether all of this call's column is in the lookup's range


@record
class Lookup(Record):
    """A symbol index that comes from an input. A point has its address at `slot`; along a run that moves by `move`."""

    slot: int
    move: int
    size: int
    stride: int
    slope: int  # in a chain, how far it moves from one level to the next
    memo: Memo


@record
class Guard(Record):
    """A test that changes along a run: whether `a - b - constant` is 0 or not, for entries of the inputs.

    A point has their addresses at the slots, and `b` is masked so that it can be left out.
    """

    a_slot: int
    a_move: int
    b_slot: int
    b_move: int
    b_mask: int
    constant: int
    unequal: int


@record
class Operand(Record):
    """At place t of a run, the cell is `(point[slot] & mask) + t * move`, and the entries start at `offset` in it."""

    store: Store
    slot: int
    mask: int
    move: int
    offset: int
    lookups: Pointer[Lookup]
    lookup_count: int
    gathers: int  # how many lookups move
    memoized: int  # whether each of those has a memo
    slope: int  # in a chain, how far the cell moves from one level to the next


@record
class Term(Record):
    """A point whose operands are not zero: where its factors start, and the product of everything else."""

    a: int
    b: int
    exponent: int
    point: int
    c: int
    head: int
    key: int
    weight: float


@record
class Strand(Record):
    """A term of a sum over rows of scalars: `weight * a[t] * b[t]` for each place t of the run."""

    a: int
    b: int
    weight: float


@record
class Row(Record):
    a: int
    head: int
    scale: float


@record
class Tile(Record):
    """As much of a dense step as fits the registers. `kernels[h]` does h rows; the last vector has `tail` lanes."""

    depth: int
    a_step: int
    b_step: int
    tail: int
    whole: int  # whether the head has room for all of the last vector, whose other lanes are zero
    a: int
    b: int
    head: int
    rows: Pointer[Row]
    height: int
    setter: Callable[[Tile, Floats, Floats, Floats], None]  # one row and one term, which replace the head
    kernels: Pointer[Callable[[Tile, Pointer[Row], Pointer[Term], int, Floats, Floats, Floats, float], None]]


@record
class Entry(Record):
    """Offsets into the head and the factors, with a weight if this is an entry of a sparse table."""

    weight: float
    head: int
    a: int
    b: int
    c: int
    exponent: int


@record
class Step(Record):
    """A step whose sizes are known. `operands` has `FACTORS` factors, padded with ones, and then the scalars.

    Its nest lists points for a *run* of consecutive head cells, as they are for the first, and calls `submit`.
    """

    nest: Callable[[Run, Step, int], None]
    submit: Callable[[Step, int], int]
    checked_submit: Callable[[Step, int], int]  # where the checked mode's `submit` goes on to
    consume: Callable[[Step, Worker, int, int, int, int], None]
    run: Run
    stores: Pointer[Address[Store]]  # for the nest: the head's and then its input-stage operands'
    points: Ints
    width: int
    work: int  # about how many multiplications a point takes
    splits: int  # whether threads may share a run
    head: Operand
    operands: Pointer[Operand]
    operand_count: int
    guards: Pointer[Guard]
    guard_count: int
    weight: float
    exponent: int
    plain: int  # whether there are only two factors, and no lookups or guards
    steady: int  # whether all that changes along a run is the cells of the first two factors, each within a level
    streams: int  # whether the operands are just two stored scalars, which move with the head
    sorts: int  # whether terms differ only in their exponents, so that gathering equal ones is cheap
    first_cell: int  # the run whose points are being listed
    cells: int
    levels: Levels  # outside these it has no point
    chains: int  # whether it has one point at each of them, in cells that move evenly from level to level
    overwrites: int  # whether its tiles' setters give the whole cell
    tiles: Pointer[Tile]
    tile_count: int
    turn: int  # on odd levels the tiles start this far on, where they are listed backwards to reuse the cache
    stacked: Pointer[Tile]
    stacked_count: int
    table: Operand  # its offset is the key, when visiting `BY_READ`
    visits: int
    entries: Pointer[Entry]
    entry_count: int
    starts: Ints
    keys: Ints
    key_count: int
    outer: Pointer[Entry]  # the symbols that the table lacks: every choice of all but one, and strides for that one
    outer_count: int
    inner: Entry
    inner_count: int


@record
class Stage(Record):
    stores: Pointer[Address[Store]]
    store_count: int
    store: Store
    steps: Pointer[Step]
    step_count: int
    simple: int  # whether it has one tensor, no knot and no step that pushes
    lone: int  # whether, besides, a level is one cell of whole vectors that has no list
    knot: int


@record
class Cursor(Record):
    """An access t levels into a chain: cell `(cell + t * slope) & mask`, and `indices[t * move]` if it has a `size`."""

    weights: Floats
    exponents: Ints
    cell: int
    slope: int
    mask: int
    pitch: int
    size: int
    indices: Int32s
    move: int
    stride: int


@record
class Link(Record):
    """A step of a chain. The first of its stage `opens` the head's cell, and the last `finishes` it."""

    cursors: Pointer[Cursor]  # the factors', then the head's
    step: Step
    exponent: int  # copies of the step's, so that a level touches few cache lines
    tiles: Pointer[Tile]
    tile_count: int
    turn: int
    overwrites: int
    opens: int
    finishes: int


@record
class Sweep(Record):
    levels: Levels
    stages: Pointer[Stage]
    stage_count: int
    links: Pointer[Link]
    chains: int  # whether any of its steps does
    gentle: int  # whether those are linear, and read only the level before: then mantissas drift slowly


@record
class Worker(Record):
    """One thread's scratch."""

    run: Run
    terms: Pointer[Term]
    top: int
    low: int
    shared: int
    rows: Pointer[Row]
    strands: Pointer[Strand]
    mantissas: Floats  # two spans each, used in turn
    exponents: Ints
    gathered: Floats
    places: Ints
    origin: Pointer[Term]  # one term, at offset 0 in both factors
    ones: Floats
    zeros: Ints
    thread: Ints


@record
class Knot(Record):
    """The monomials of one level of a knot. Counts may pass the capacities, which then says how much is needed."""

    solve: Callable[[int, int, Ints, Ints, Ints, Floats, Ints, int, Floats, Ints, Ints, Floats, int], int]
    maximize: int
    unknowns: int
    monomials: int
    factors: int
    heads: Ints
    mantissas: Floats
    exponents: Ints
    starts: Ints
    variables: Ints
    values: Floats
    value_exponents: Ints
    floats: Floats
    ints: Ints
    capacity: int
    scratch: int


@record
class Batch(Record):
    """Calls that threads take in turn. Each has a row of `inputs` (lengths, then columns) and one of each output."""

    count: int
    taken: Ints
    stop: Ints
    statuses: Ints
    order: Ints
    inputs: Ints
    exponents: Ints
    weights: Floats


@record
class Run(Record):
    """All that one call changes."""

    status: int
    fuel: int
    level: int
    workers: Pointer[Address[Worker]]
    lengths: Ints
    columns: Columns
    input_count: int
    column_count: int
    stores: Pointer[Address[Store]]
    store_count: int
    memos: Pointer[Address[Memo]]
    memo_count: int
    sweeps: Pointer[Sweep]
    sweep_count: int
    outputs: Pointer[Address[Store]]
    output_count: int
    weights_per_call: int
    exponents_per_call: int
    knot: Knot
    call: int  # the call to resume, or -1
    arena: int
    capacity: int
    needed: float
    limit: int
    checked: int
    flags: int  # the C library's bits for underflow, overflow and invalid
    overflow_flag: int
    invalid_flag: int
    main_thread: int  # the one thread that Python gives signals to
    python: int
    stop: Ints
    threads: int
    helpers: int
    shareable: int  # the work so far in this call that helpers could have shared
    serve: int
    job: Step
    job_head: int
    job_count: int
    job_begin: int
    job_end: int
    tickets: Ints  # the parts of the job that are not taken, those that are done, and whether helpers should leave
