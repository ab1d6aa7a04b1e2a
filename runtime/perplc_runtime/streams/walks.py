"""Many pushes in one call: along a list, and over a trie.

Where only the zeros matter, two columns with the same nodes and items are the same. So a walk over a trie remembers
the columns that it meets and where each terminal leads from them, and builds a finite automaton as it goes.
"""

from __future__ import annotations

from perplc_runtime.native.records import Address, Floats, Ints, Pointer
from perplc_runtime.streams.columns import log_weight_after, push, release
from perplc_runtime.streams.primitives import identity, mixed
from perplc_runtime.streams.records import ALIVE, DEAD, DONE, NODE, TARGET, UNKNOWN, WAIT, Column, Engine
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
            work += 1 + engine.task_count + engine.cell_bounds[engine.cells]
        release(engine, engine.latest)
        engine.latest = column
        place += 1
    return place


def walk(
    engine: Engine,
    column: Column,
    trie: Ints,
    size: int,
    path: Pointer[Address[Column]],
    logs: Floats,
    weighs: int,
) -> None:
    """`trie` has the terminals, the depths and the ends of the subtrees. The nodes that weigh 0 are not written."""
    engine.status = DONE
    column.references += 1
    path[0] = column if weighs != 0 else known_like(engine, column)
    node, top = 0, 0
    while node < size:
        terminal, depth, after = trie[node], trie[size + node], trie[2 * size + node]
        while top > depth:
            release(engine, path[top])
            top -= 1
        parent = path[top]
        move = -1 if weighs != 0 or parent.number < 0 else parent.number * engine.terminals + terminal
        goal = UNKNOWN if move < 0 else engine.moves[move]
        log_weight = 0.0
        if goal == UNKNOWN:
            log_weight = log_weight_after(engine, parent, terminal)
            goal = DEAD if log_weight == -INFINITY else ALIVE
        if goal != DEAD:
            logs[node] = log_weight if weighs != 0 else 0.0
        if goal == DEAD or after == node + 1:
            node = after
        else:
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
            top += 1
            path[top] = child
            node += 1
        if move >= 0:
            engine.moves[move] = goal
    for depth in range(top + 1):
        release(engine, path[depth])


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
