"""The records of the Earley parser.

The grammar's nodes are numbered so that a node comes before its children in sums, and before its left corners. A
*pair* is a node with a left and a right child and no weight. Every other rule is an entry of a `Matrix`.

A weight is `mantissa * 2 ** (QUANTUM * exponent)`. A mantissa that is stored is between `SMALL` and `LARGE`, so a
product of two is a double even when it is moved by `WINDOW` quanta. Infinity is a very large exponent.
"""

from __future__ import annotations

from perplc_runtime.native.records import Address, Floats, Ints, Pointer, Record, with_fields

QUANTUM = 128
SMALL, LARGE = 2.0**-192, 2.0**192
WINDOW = 4
INFINITE = 1 << 56
FINITE = INFINITE >> 2
"""An exponent above this stands for infinity."""
UNSET = -(1 << 62)

SHORTEST_BLOCK = 8
SLACK = 32
"""The mantissas of a matrix, and the plain weights of `Sums`, have this many more, which vectors may run into."""

DONE, NEEDS_ROOM, NEEDS_MEMORY = range(3)
UNKNOWN, DEAD, ALIVE = -1, -2, -3
"""What `Engine.moves` has in place of a column's number."""

RUN = 4
FIRST, COUNT, OFFSET, EXPONENT = range(RUN)
"""The words of a run of a matrix: `COUNT` targets from `FIRST` on, whose mantissas are at `OFFSET`."""
RIGHT, COMPLETES = OFFSET, EXPONENT
"""A run of pairs has right children from `RIGHT` on instead. They have inside weights only if it `COMPLETES`."""

WAIT = 3
NODE, TARGET, POWER = range(WAIT)
"""The words of a waiting item: when `NODE` is complete, so is `TARGET`. With no target, `NODE` is a left child that is
complete, and all its pairs wait."""

TASK = 4
CELL, SEGMENT, LAST, NEXT = range(TASK)
"""The words of a task: a finished cell, the next and the last segment to visit of a stretch in that cell's origin, and
the next task whose segment has the same origin."""

BYTE_WORDS = 4
TRIE_NODE = 4 + BYTE_WORDS
LETTER, DEPTH, AFTER, TOKENS, BELOW = range(5)
"""The words of a node of a trie of bytes, in preorder: its byte, its depth from 0, the first node that is not below it,
the place of its first token among those in order, and a bit for each byte below it. One more node ends the list."""


@with_fields
class Matrix(Record):
    """Row r has the runs from word `starts[r]` up to word `starts[r + 1]`."""

    starts: Ints
    runs: Ints
    mantissas: Floats


@with_fields
class Sums(Record):
    """A weight for each node, all 0 between uses. `touched` has a bit for each that may not be 0.

    Most of a weight is in `plain`, under the exponent `base`. Terms too far from that are in `far`, with `powers`.
    `exponent` goes with the mantissa that was last taken.
    """

    touched: Ints
    plain: Floats
    base: int
    has_far: int
    far: Floats
    powers: Ints
    exponent: int


@with_fields
class Column(Record):
    """All that is known after a prefix. `position` is greater than that of any column that it refers to.

    `predicted` has a bit for each node that can start here, and `ranks` counts the bits before each of its words. Those
    nodes' outside weights follow in order. The waiting items are in segments, each with the column where its targets
    start. They come in stretches whose origins go back in order, and `lasts` has the last segment of each's stretch.
    `link`, `stamp` and `tasks` are scratch, and `number` is the column's place in `Engine.known`, or -1.
    """

    references: int
    size: int
    position: int
    log_weight: float
    predicted: Ints
    ranks: Ints
    mantissas: Floats
    exponents: Ints
    is_uniform: int
    segments: int
    origins: Pointer[Address[Column]]
    lasts: Ints
    bounds: Ints
    waiting: Ints
    factors: Floats
    link: Column
    stamp: int
    tasks: int
    number: int


@with_fields
class Engine(Record):
    """A grammar, and scratch for one thread. Each list of scratch has `room` items."""

    words: int
    width: int
    start: int
    reading: Matrix
    """From a terminal to the nodes that derive it alone."""
    spelling: Matrix
    """The transpose, without the mark and the classes. `is_lexical` has a bit for each row that is not empty."""
    is_lexical: Ints
    parents: Matrix
    """From a node to the sums that have it and need an inside weight."""
    corners: Matrix
    """From a node's outside weight to those of the nodes that can start it."""
    pairs: Matrix
    """From a left child to its pairs."""
    entries: Ints
    """For each right child, the node that its outside weight is added to. For any other node, -1."""
    outside_blocks: Ints
    """How many nodes from each on are in its block. The runs of a block in `corners` have the exponent 0. Either its
    rows all have the same targets, if any, which makes a dense matrix; or each has one, and they are a diagonal."""
    lexical_blocks: Ints
    """Likewise for the dense matrices in `spelling`."""
    inside_blocks: Ints
    """How many nodes up to each are in its block. None is a right child. Either a block's rows in `parents` are a dense
    matrix and it has no pairs, or it has no parents and its pairs are a diagonal that does not complete."""

    status: int
    memory: int
    clock: int
    room: int
    inside: Sums
    outside: Sums
    following: Sums
    right_mantissas: Floats
    right_exponents: Ints
    found: Floats
    found_exponents: Ints
    predicted: Ints

    cells: int
    cell_origins: Pointer[Address[Column]]
    cell_bounds: Ints
    cell_nodes: Ints
    cell_mantissas: Floats
    cell_exponents: Ints
    completions: int
    task_count: int
    tasks: Ints
    heap_size: int
    heap: Pointer[Address[Column]]
    segments: int
    origins: Pointer[Address[Column]]
    bounds: Ints
    waiting_count: int
    waiting: Ints
    factors: Floats

    logs: Floats
    latest: Column
    """Where `advance` has got to."""
    known_count: int
    most_known: int
    known: Pointer[Address[Column]]
    """Columns that differ in more than their weights. `slots` is a hash table of twice the size, with 1 + a number."""
    slots: Ints
    moves: Ints
    """For each known column, `terminals` entries that say where each terminal leads."""
    loops: Ints
    """For each known column, `BYTE_WORDS` words with a bit for each byte that is known to lead back to it."""
    terminals: int
