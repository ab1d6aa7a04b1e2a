"""The records of the native walker, which finds a derivation in the stores of a finished call.

The walker depends on no program: each term of the plan is a `Search`, a list of moves that it interprets. Entries that
wait for an instance are frames on a stack: a weight, a depth, a mark for finding cycles, a tensor, and its indices.
"""

from __future__ import annotations

from perplc_runtime.native.records import Columns, Floats, Int32s, Ints, Pointer, Record, Store, with_fields

AT_LEAST, EQUAL, UNEQUAL, READ, TIMES, DIVIDE, MODULO, LOOP, JOIN, LAST_JOIN = range(10)

WEIGHT, EXPONENT, DEPTH, MARK, TENSOR = range(5)
"""The words of a frame. It weighs `weight / WHOLE * 2 ** exponent`."""
WHOLE = 2.0**53

PAUSED, NEEDS_STACK, STUCK = range(3)
"""`PAUSED`: the stack is empty or the rows are full. `STUCK`: a tie led round a cycle, or an entry has no instance."""

BEST, GIVEN_DRAWS, SEEDED_DRAWS = range(3)
"""The values of `Walk.sampling`."""
SPLIT_MIX_STEP = 0x9E3779B97F4A7C15
SPLIT_MIX_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
"""The generator SplitMix64: its state goes up by the step, and each round is `(x ^ x >> shift) * multiplier`."""

UNROLLED = 3
"""After a join's own factors come others that read 1 at every row, up to this many in all."""

TIE = 2.0**-43
"""Shares that are this close to 1 differ from it only by the order in which their factors were multiplied."""
COARSE = 1024.0
"""Taking this from a score and adding it back rounds the score to a multiple of `2 * TIE`."""


@with_fields
class Form(Record):
    """An affine expression. `terms` has a slot and then a coefficient for each of `count` terms.

    The bound of a loop is that over `divisor`, rounded down.
    """

    constant: int
    count: int
    terms: Ints
    divisor: int


@with_fields
class Factor(Record):
    """An operand in a join. `forms` gives its offset in its cell, the cell's level, and the layout's loop variables.

    For a row table, the indices on the `Fin` axes take the place of those variables.
    Row r of the join is `offsets[r]` further on. The other fields are scratch: the weights from the offset on, and
    the place among them of the row in hand. In the fast tier `exponents` is unused, and `exponent` is the cell's.
    """

    store: Store
    forms: Pointer[Form]
    offsets: Ints
    weights: Floats
    exponents: Ints
    exponent: int
    at: int


@with_fields
class Move(Record):
    """A move has its expressions in `forms`: a loop has its `lower` bounds first, and a join has its keys.

    A join narrows its `rows` by a binary search in each of `keys`, and for each row copies `columns` to `slots`.
    """

    kind: int
    forms: Pointer[Form]
    form_count: int
    slot: int
    column: int
    lower: int
    keys: Pointer[Ints]
    sizes: Ints
    rows: int
    slots: Ints
    columns: Pointer[Ints]
    column_count: int
    factors: Pointer[Factor]
    factor_count: int


@with_fields
class Child(Record):
    tensor: int
    indices: Pointer[Form]
    index_count: int
    factor: Factor


@with_fields
class Search(Record):
    term: int
    mantissa: float
    exponent: int
    moves: Pointer[Move]
    children: Pointer[Child]
    child_count: int
    notes: Pointer[Form]
    note_count: int


@with_fields
class Block(Record):
    searches: Pointer[Search]
    search_count: int
    rank: int


@with_fields
class Walk(Record):
    """An instance is taken once `total` passes `goal`: that is its share, or if `sampling` all the shares so far."""

    blocks: Pointer[Block]
    values: Ints
    first_index: int  # the slot of the entry's first index
    columns: Columns
    stack: Ints
    frame: int  # the words in a frame
    depth: int
    stack_capacity: int
    most_children: int
    rows: Int32s
    width: int
    is_long: int  # whether the words of a row have 64 bits
    row_count: int
    row_capacity: int
    steps: int  # the rows so far of the latest derivation
    sampling: int
    draws: Floats  # one for each row
    goal: float
    total: float
    reached: float  # the largest total so far
    wanted: int  # if not 0, instances are not taken but listed: the heaviest so many
    listed: int
    search: Search
    scores: Floats  # from the highest down
    places: Ints  # for each score, the number of its row, and of its group of `most_children` frames after the first
    root: Ints  # for a batch: the frame that each derivation starts from
    count: int  # how many derivations each call wants
    started: int  # how many of them the call in hand has begun
    first_row: int  # the first row of that call
    seeds: Ints
    seed: int
    spans: Ints  # for each derivation, its first row and the one past its last
    owners: Ints  # for each call, the `owner` whose rows those are
    owner: int
