"""Many pushes in one call: along a list, and over a trie.

Where only the zeros matter, two columns with the same nodes and items are the same. So a walk over a trie remembers
the columns that it meets and where each terminal leads from them, and builds a finite automaton as it goes.
"""

from __future__ import annotations

from perplc_runtime.native.records import Address, Floats, Ints, Pointer
from perplc_runtime.streams.columns import log_weight_after, push, release
from perplc_runtime.streams.primitives import identity, mixed
from perplc_runtime.streams.records import (
    AFTER,
    ALIVE,
    BELOW,
    BYTE_WORDS,
    DEAD,
    DEPTH,
    DONE,
    LETTER,
    NODE,
    TARGET,
    TOKENS,
    TRIE_NODE,
    UNKNOWN,
    WAIT,
    Column,
    Engine,
)
from perplc_runtime.streams.sums import INFINITY

WORK_PER_CALL = 1 << 16
"""After about this many cells and tasks a call returns, so that Python can see a signal."""


def advance(engine: Engine, first: Column, terminals: Ints, logs: Floats, place: int, end: int) -> int:
    """Go on from `place`, and give the place that is reached. A terminal of -1 starts another list, from `first`."""
    work = 0
    engine.status = DONE
    while place < end and work < WORK_PER_CALL:
        column = first
        if terminals[place] < 0:
            first.references += 1
            logs[place] = first.log_weight
        elif place + 1 == end or terminals[place + 1] < 0:
            first.references += 1
            logs[place] = log_weight_after(engine, engine.latest, terminals[place])
        else:
            column = push(engine, engine.latest, terminals[place])
            if engine.status != DONE:
                break
            logs[place] = column.log_weight
            work += 1 + engine.completions + engine.cell_bounds[engine.cells]
        release(engine, engine.latest)
        engine.latest = column
        place += 1
    return place


def walk(
    engine: Engine,
    column: Column,
    trie: Ints,
    size: int,
    tokens: Ints,
    path: Pointer[Address[Column]],
    logs: Floats,
    weighs: int,
) -> None:
    """Write the log weight after each token, or 0 unless it `weighs`. A token of weight 0 is not written."""
    engine.status = DONE
    column.references += 1
    path[0] = column if weighs != 0 else known_like(engine, column)
    node, top = 0, 0
    while node < size:
        at = TRIE_NODE * node
        terminal, following = trie[at + LETTER], trie[at + AFTER]
        while top > trie[at + DEPTH]:
            release(engine, path[top])
            top -= 1
        parent = path[top]
        move = -1 if weighs != 0 or parent.number < 0 else parent.number * engine.terminals + terminal
        goal = UNKNOWN if move < 0 else engine.moves[move]
        log_weight = 0.0
        if goal == UNKNOWN:
            found = log_weight_after(engine, parent, terminal)
            goal = DEAD if found == -INFINITY else ALIVE
            log_weight = found if weighs != 0 else 0.0
        if goal != DEAD and following > node + 1 and (goal < 0 or stays_below(engine, goal, trie, at) == 0):
            if goal >= 0:
                child = engine.known[goal]
                child.references += 1
            else:
                child = push(engine, parent, terminal)
                if engine.status != DONE:
                    break
                if move >= 0:
                    child = known_like(engine, child)
                    goal = ALIVE if child.number < 0 else child.number
                    if goal == parent.number:
                        engine.loops[BYTE_WORDS * goal + (terminal >> 6)] |= 1 << (terminal & 63)
            top += 1
            path[top] = child
            following = node + 1
        if goal != DEAD:
            for place in range(trie[at + TOKENS], trie[TRIE_NODE * following + TOKENS]):
                logs[tokens[place]] = log_weight
        if move >= 0:
            engine.moves[move] = goal
        node = following
    for depth in range(top + 1):
        release(engine, path[depth])


def stays_below(engine: Engine, number: int, trie: Ints, at: int) -> int:
    """Whether each byte below a node leads from a known column back to itself, as most do inside a quoted string."""
    others = 0
    for word in range(BYTE_WORDS):
        others |= trie[at + BELOW + word] & ~engine.loops[BYTE_WORDS * number + word]
    return 1 if others == 0 else 0


def known_like(engine: Engine, column: Column) -> Column:
    """Exchange a column for the known one that has the same nodes and items. A new one is known if there is room."""
    if column.number >= 0:
        return column
    digest = 0
    for word in range(engine.words):
        digest = mixed(digest, column.predicted[word])
    for segment in range(column.segments):
        digest = mixed(digest, identity(column.origins[segment]))
    mask = 2 * engine.most_known - 1
    slot = digest & mask
    while engine.slots[slot] != 0:
        other = engine.known[engine.slots[slot] - 1]
        if are_alike(engine, column, other) != 0:
            other.references += 1
            release(engine, column)
            return other
        slot = (slot + 1) & mask
    if engine.known_count < engine.most_known:
        column.references += 1
        column.number = engine.known_count
        engine.known[column.number] = column
        engine.known_count += 1
        engine.slots[slot] = engine.known_count
        for terminal in range(engine.terminals):
            engine.moves[column.number * engine.terminals + terminal] = UNKNOWN
        for word in range(BYTE_WORDS):
            engine.loops[BYTE_WORDS * column.number + word] = 0
    return column


def are_alike(engine: Engine, one: Column, other: Column) -> int:
    if one.segments != other.segments:
        return 0
    for word in range(engine.words):
        if one.predicted[word] != other.predicted[word]:
            return 0
    for k in range(one.segments):
        if identity(one.origins[k]) != identity(other.origins[k]) or one.bounds[k + 1] != other.bounds[k + 1]:
            return 0
    for item in range(0, WAIT * one.bounds[one.segments], WAIT):
        if one.waiting[item + NODE] != other.waiting[item + NODE]:
            return 0
        if one.waiting[item + TARGET] != other.waiting[item + TARGET]:
            return 0
    return 1


def forget(engine: Engine) -> None:
    """Let go of the known columns."""
    for number in range(engine.known_count):
        engine.known[number].number = -1
        release(engine, engine.known[number])
    for slot in range(2 * engine.most_known):
        engine.slots[slot] = 0
    engine.known_count = 0
