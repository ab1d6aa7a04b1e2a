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

from perplc_runtime.weights import exponents

T = TypeVar("T")

QUANTUM = 128
ZERO = exponents.ZERO_EXPONENT
NOTHING = ZERO // 2
INFINITE = exponents.INFINITE_EXPONENT
"""The exponent of infinity, in the wide tier. `ZERO` outweighs several of them, which makes 0 * inf = 0."""
LARGEST_EXPONENT = exponents.LARGEST_EXPONENT

POINTS = 512
"""How many points a nest may list before it hands them over."""
SPAN = 512
"""How many scalar cells are worked on at a time."""
STACK = 96
"""How many cells become the rows of one matrix product."""
CELL_BITS = 40
CELL = (1 << CELL_BITS) - 1
"""A point has a cell's number in these bits, and above them the slot of its level (see `Store.summaries`)."""
FACTORS = 3
EAGER_PITCH = 16
"""Cells up to this size are cleared a level at a time; larger ones when something is first added to them."""

FAR = 1 << 62
"""More than any level, and than any difference of exponents."""
MARK = 1
"""A cell's exponent is even, so this bit of it is free to be a mark. It is cleared before any arithmetic."""
WIDEST_TABLE = 800
"""How many bits the weights of a table, or of a row table's cell, may span in the fast tier."""

DONE, LOST, NEEDS_MEMORY, TOO_LARGE, STOPPED, OUT_OF_RANGE, BAD_INDEX, FAULT, NEEDS_KNOT_MEMORY, UNSOLVED = range(10)
NEEDS_ROOM, BAD_SHAPE, BAD_WEIGHT = range(10, 13)
"""A call's status. `LOST`: the fast tier may have lost a weight. `FAULT`: a check of the checked mode failed.
`NEEDS_ROOM`: the query's `finish` wants more memory, and will be resumed. `BAD_WEIGHT` has the number of the row
table's tensor added to it."""

DATA, KIND, SHAPE = range(3)
"""The words that describe an array of the caller's: its address, its kind, its shape, and then its strides in bytes."""
IS_SINGLE, IS_LOG = 1, 2
"""The bits of a kind. An adjoint that `IS_LOG` is by the logarithms: it is multiplied by its table."""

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

    A row table, or its adjoint, is `indexed` instead: a cell's number is its indices on the `Fin` axes times `strides`.
    A large sum is `on_demand`: each cell is a slice of it, and is cleared and listed when a step first adds to it.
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
    needs_check: int  # whether a term has been dropped, so that finishing must see that it was negligible
    scattered: int  # whether a step adds to a level before the sweep reaches that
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
    tensor: int
    is_result: int  # whether it is among the plan's outputs
    indexed: int
    axes: int
    sizes: Ints
    strides: Ints
    on_demand: int
    is_touched: Ints
    touched: Ints
    touched_count: int
    ceilings: Floats  # see `library.ceilings`
    ceiling_mask: int
    highest: float


@record
class RowArray(Record):
    """A row table or its adjoint, beside the caller's array, which is described from `Run.tables[place]` on.

    Each pointer has an entry for each axis. One step along it is `cell_steps` cells and `offsets` entries.
    """

    store: Store
    place: int
    rank: int
    extents: Pointer[Edge]
    is_fin: Ints
    counts: Ints  # the extents for this call; but 1 on a `Fin` axis along which a row table is constant
    cell_steps: Ints
    offsets: Ints
    is_padded: int  # whether a cell has room that no entry fills
    table: RowArray  # for an adjoint


@record
class Lookup(Record):
    """A symbol index that the nest binds. A point has it at `slot` if it is `direct`, or else its address in an input.

    Along a run, the index or the address moves by `move`.
    """

    slot: int
    move: int
    direct: int
    size: int
    stride: int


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
    shifts: Ints  # if the store is indexed: `move` for each of its axes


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
    sorts: int  # whether terms differ only in their exponents, so that gathering equal ones is cheap
    first_cell: int  # the run whose points are being listed
    first_word: int  # that cell as a point would have it
    cells: int
    slice: Operand  # if the head is on demand, its offset and lookups give the cell
    ceiling: float  # log2 of the most that the static operands and the sum over symbols can multiply by
    tiles: Pointer[Tile]
    tile_count: int
    turn: int  # on odd levels the tiles start this far on, where they are listed backwards to reuse the cache
    stacked: Pointer[Tile]
    stacked_count: int
    table: Operand  # its offset is the key, when visiting `BY_READ`
    visits: int
    entries: Pointer[Entry]
    entry_count: int
    far_count: int  # so many of the last entries are far below the others, and keep their own exponents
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
    simple: int  # whether it has one tensor, no knot and no step that scatters
    lone: int  # whether, besides, a level is one cell of whole vectors that has no list
    knot: int


@record
class Sweep(Record):
    levels: Levels
    stages: Pointer[Stage]
    stage_count: int


@record
class Worker(Record):
    """One thread's scratch."""

    run: Run
    terms: Pointer[Term]
    top: int
    low: int
    shared: int
    has_dropped: int
    rows: Pointer[Row]
    mantissas: Floats  # two spans each, used in turn
    exponents: Ints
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
class Sum(Record):
    """A kept tensor, added up over calls. Terms that do not fit a double go to `spilled`, which has exponents."""

    totals: Floats
    count: int
    has_spilled: int
    spilled: Floats
    exponents: Ints


@record
class Query(Record):
    """What to do with each call in place of copying its outputs: find its weight, and then call `finish`.

    The weight is `mantissa * 2 ** exponent`, plus the entry at `offset` of `tensor`; or if that is negative, plus the
    sum of the results. `finish` is also called for a call that has failed, and gives a status.
    """

    finish: Callable[[Run, Batch], int]
    tensor: int
    offset: int
    mantissa: float
    exponent: int
    scales: Floats
    sums: Pointer[Sum]
    turn: Ints  # the place in the batch's order of the next call to add to the sums


@record
class Batch(Record):
    """Calls that threads take in turn. Each has a row of `inputs`, one of `exponents` and one of `weights`.

    A row of `inputs` has the lengths, the descriptions of the arrays, and the addresses of the columns.
    """

    count: int
    taken: Ints
    stop: Ints
    statuses: Ints
    order: Ints
    inputs: Ints
    exponents: Ints
    weights: Floats
    inputs_per_call: int
    exponents_per_call: int
    weights_per_call: int
    margin: int  # how many bits below an answer all that masked entries could add must be
    has_query: int
    query: Query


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
    tables: Ints
    table_words: int
    arrays: Pointer[Address[RowArray]]  # the row tables, and then their adjoints
    table_count: int
    array_count: int
    moving: Pointer[Address[Operand]]  # those whose store is indexed
    moving_count: int
    sums: Pointer[Address[Store]]
    sum_count: int
    may_mask: int  # whether stores have room for ceilings
    bound_gap: int  # how many bits below its table's largest each masked entry of a bound table is; FAR if none
    gap: int  # the same for this call, row tables included
    masked: int
    stores: Pointer[Address[Store]]
    store_count: int
    sweeps: Pointer[Sweep]
    sweep_count: int
    outputs: Pointer[Address[Store]]
    output_count: int
    knot: Knot
    call: int  # the call to resume, or -1
    turn: int  # its place in the batch's order
    is_finishing: int  # whether only its query's `finish` is to be resumed
    context: int  # for that function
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
