"""Make the next column of a weighted Earley chart.

A *cell* has the inside weights of the nodes that run from some earlier column, its origin, to the new one. Only the
nodes that the origin predicted count. Cells are finished from the latest origin back, each from the finished cells and
the items that wait at their origins. A left child in a cell leaves a waiting item, and hands its pair's outside weight
on to the right child. From those, the new column predicts all that can start in it, with its outside weight.

A column refers only to the origins of its waiting items. So a column that nothing waits on is freed.
"""

from __future__ import annotations

from perplc_runtime.streams.bits import ones_down_from, ones_from, set_bits
from perplc_runtime.streams.primitives import (
    count_bits,
    dot,
    free_column,
    highest_bit,
    identity,
    low_bits,
    lowest_bit,
    new_column,
    quanta_of,
    scale,
)
from perplc_runtime.streams.records import (
    CELL,
    COMPLETES,
    COUNT,
    DONE,
    EXPONENT,
    FINITE,
    FIRST,
    INFINITE,
    LAST,
    NEEDS_ROOM,
    NEXT,
    NODE,
    OFFSET,
    POWER,
    RIGHT,
    RUN,
    SEGMENT,
    SHORTEST_BLOCK,
    TARGET,
    TASK,
    UNSET,
    WAIT,
    Column,
    Engine,
)
from perplc_runtime.streams.sums import (
    INFINITY,
    add,
    add_block,
    add_products,
    add_row,
    add_run,
    clear,
    is_plain,
    log_of,
    reset,
    take,
)

FEW = 4
"""A left child with no more predicted pairs than this gets a waiting item for each."""
SHORT = 16
"""The most items or rules to look through in order to skip a tail call."""


def first_column(engine: Engine, mark: int) -> Column:
    """The column after the mark that comes before the list. Whoever gets a column must `release` it."""
    begin(engine)
    add(engine.outside, engine.start, 1.0, 0)
    root = predict(engine, 0)
    if engine.status != DONE:
        return root
    column = push(engine, root, mark)
    release(engine, root)
    return column


def push(engine: Engine, column: Column, terminal: int) -> Column:
    """After any status but `DONE` there is no new column, and the scratch is not fit for use."""
    log_weight = log_weight_after(engine, column, terminal)
    begin(engine)
    add_row(engine.inside, engine.reading, terminal, 1.0, 0)
    finish_cell(engine, column)
    while engine.heap_size > 0 and engine.status == DONE:
        origin = pop_origin(engine)
        task, tasks = origin.tasks, engine.tasks
        while task >= 0:
            cell, segment, following = tasks[task + CELL], tasks[task + SEGMENT], tasks[task + NEXT]
            complete(engine, cell, segment)
            if segment < tasks[task + LAST]:
                tasks[task + SEGMENT] = segment + 1
                schedule(engine, engine.cell_origins[cell].origins[segment + 1], task)
            task = following
            engine.completions += 1
        finish_cell(engine, origin)
    if engine.status != DONE:
        return column
    made = predict(engine, column.position + 1)
    if engine.status == DONE:
        made.log_weight = log_weight
    return made


def release(engine: Engine, column: Column) -> None:
    column.references -= 1
    unused = 1 if column.references == 0 else 0
    following = column
    while unused > 0:
        column = following
        following = column.link
        unused -= 1
        for segment in range(column.segments):
            origin = column.origins[segment]
            origin.references -= 1
            if origin.references == 0:
                origin.link = following
                following = origin
                unused += 1
        free_column(engine, column)


def log_weight_after(engine: Engine, column: Column, terminal: int) -> float:
    reading, sums = engine.reading, engine.following
    for run in range(reading.starts[terminal], reading.starts[terminal + 1], RUN):
        first, offset, power = reading.runs[run + FIRST], reading.runs[run + OFFSET], reading.runs[run + EXPONENT]
        k, count = 0, reading.runs[run + COUNT]
        while k < count:
            length = alike_from(column, first + k, count - k)
            if length > 0:
                rank = rank_of(column, first + k)
                total = dot(column.mantissas, rank, reading.mantissas, offset + k, length)
                add(sums, 0, total, column.exponents[rank] + power)
            k += max(length, 1)
    mantissa = take(sums, 0)
    reset(sums)
    return log_of(mantissa, sums.exponent)


def log_weight_of(column: Column) -> float:
    return column.log_weight


def log_next(engine: Engine, column: Column) -> None:
    """Write `log_weight_after` of each element, and of the end, to the engine's `logs`."""
    sums, node = engine.following, 0
    while node < 64 * engine.words:
        bits = (column.predicted[node >> 6] & engine.is_lexical[node >> 6]) >> (node & 63)
        if bits == 0:
            node = (node | 63) + 1
            continue
        node += lowest_bit(bits)
        rank, length = rank_of(column, node), alike_from(column, node, engine.lexical_blocks[node])
        exponent = column.exponents[rank]
        if length >= SHORTEST_BLOCK and exponent <= FINITE and (sums.base == UNSET or sums.base == exponent):
            sums.base = exponent
            add_block(sums, engine.spelling, node, length, column.mantissas, rank)
            node += length
        else:
            add_row(sums, engine.spelling, node, column.mantissas[rank], exponent)
            node += 1
    for terminal in range(engine.width):
        if sums.plain[terminal] == 0.0 and sums.has_far == 0:
            engine.logs[terminal] = -INFINITY
        else:
            mantissa = take(sums, terminal)
            engine.logs[terminal] = log_of(mantissa, sums.exponent)
    reset(sums)


def is_predicted(column: Column, node: int) -> int:
    return (column.predicted[node >> 6] >> (node & 63)) & 1


def rank_of(column: Column, node: int) -> int:
    """The place of a predicted node's outside weight."""
    return column.ranks[node >> 6] + count_bits(column.predicted[node >> 6] & low_bits((node & 63) + 1)) - 1


def alike_from(column: Column, first: int, most: int) -> int:
    """How many nodes in a row are predicted and are known to have one exponent, up to a limit."""
    if most > 1 and column.is_uniform != 0:
        return ones_from(column.predicted, first, most)
    return is_predicted(column, first)


def begin(engine: Engine) -> None:
    engine.status = DONE
    engine.clock += 1
    engine.cells = 0
    engine.completions = 0
    engine.task_count = 0
    engine.heap_size = 0
    engine.segments = 0
    engine.waiting_count = 0


def finish_cell(engine: Engine, origin: Column) -> None:
    """Take the inside weights from the children up. The cell keeps the right children, for the origin's items."""
    inside, start = engine.inside, engine.cell_bounds[engine.cells]
    if max(start + 64 * engine.words + 2, engine.task_count + origin.segments) > engine.room:
        engine.status = NEEDS_ROOM
        return
    end, word, tried = start, engine.words - 1, 64 * engine.words
    while word >= 0:
        bits = inside.touched[word]
        if bits == 0:
            word -= 1
            continue
        node = (word << 6) + highest_bit(bits)
        if engine.inside_blocks[node] >= SHORTEST_BLOCK and node < tried:
            length = ones_down_from(origin.predicted, node, engine.inside_blocks[node])
            length = ones_down_from(inside.touched, node, length)
            tried = node + 1 - length
            if length >= SHORTEST_BLOCK and finish_block(engine, origin, tried, length) != 0:
                continue
        inside.touched[word] = bits ^ (1 << (node & 63))
        mantissa = take(inside, node)
        exponent = inside.exponent
        if mantissa == 0.0 or is_predicted(origin, node) == 0:
            continue
        add_row(inside, engine.parents, node, mantissa, exponent)
        if engine.pairs.starts[node] < engine.pairs.starts[node + 1]:
            start_pairs(engine, origin, node, mantissa, exponent)
        if engine.entries[node] >= 0:
            engine.cell_nodes[end] = node
            engine.cell_mantissas[end] = mantissa
            engine.cell_exponents[end] = exponent
            end += 1
    reset(inside)
    if end > start and origin.segments > 0:
        engine.cell_origins[engine.cells] = origin
        segment = 0
        while segment < origin.segments:
            task = TASK * engine.task_count
            engine.task_count += 1
            engine.tasks[task + CELL] = engine.cells
            engine.tasks[task + SEGMENT] = segment
            engine.tasks[task + LAST] = origin.lasts[segment]
            schedule(engine, origin.origins[segment], task)
            segment = origin.lasts[segment] + 1
        engine.cells += 1
        engine.cell_bounds[engine.cells] = end


def finish_block(engine: Engine, origin: Column, first: int, count: int) -> int:
    """Take the inside weights of some predicted nodes of a block as one vector, if they allow it. Say if they did."""
    inside = engine.inside
    if is_plain(inside, first, count) == 0:
        return 0
    if engine.parents.starts[first] < engine.parents.starts[first + 1]:
        add_block(inside, engine.parents, first, count, inside.plain, first)
    else:
        run = engine.pairs.starts[first]
        pair, right = engine.pairs.runs[run + FIRST], engine.entries[engine.pairs.runs[run + RIGHT]]
        if alike_from(origin, pair, count) < count:
            return 0
        rank = rank_of(origin, pair)
        exponent = inside.base + origin.exponents[rank]
        add_products(engine.outside, right, count, inside.plain, first, origin.mantissas, rank, exponent)
    clear(inside, first, count)
    return 1


def start_pairs(engine: Engine, origin: Column, left: int, mantissa: float, exponent: int) -> None:
    """A left child is complete. Its pairs' right children get outside weights, and the pairs wait for them."""
    runs, start, end = engine.pairs.runs, engine.pairs.starts[left], engine.pairs.starts[left + 1]
    waiting = 0
    for run in range(start, end, RUN):
        k, first, count, entry = 0, runs[run + FIRST], runs[run + COUNT], engine.entries[runs[run + RIGHT]]
        while k < count:
            length = alike_from(origin, first + k, count - k)
            if length > 0:
                rank = rank_of(origin, first + k)
                power = exponent + origin.exponents[rank]
                if length == 1:
                    add(engine.outside, entry + k, mantissa * origin.mantissas[rank], power)
                else:
                    add_run(engine.outside, entry + k, length, origin.mantissas, rank, mantissa, power)
                waiting += length * runs[run + COMPLETES]
            k += max(length, 1)
    if waiting > FEW:
        add_waiting(engine, origin, left, -1, mantissa, exponent)
    elif waiting > 0:
        for run in range(start, end, RUN):
            for k in range(runs[run + COUNT] * runs[run + COMPLETES]):
                if is_predicted(origin, runs[run + FIRST] + k) != 0:
                    skip_tail_calls(engine, origin, runs[run + RIGHT] + k, runs[run + FIRST] + k, mantissa, exponent)


def skip_tail_calls(engine: Engine, origin: Column, right: int, target: int, mantissa: float, exponent: int) -> None:
    """Add a waiting item. While its target would only complete one other node, that is the target instead (Leo 1991).

    So a right recursion takes constant time for each element, and leaves no chain of columns.
    """
    parents, pairs = engine.parents, engine.pairs
    while origin.bounds[origin.segments] <= SHORT:
        uses, budget = 0, SHORT
        following, parent, factor, power = origin, 0, 0.0, 0
        for run in range(pairs.starts[target], min(pairs.starts[target + 1], pairs.starts[target] + RUN * SHORT), RUN):
            budget -= pairs.runs[run + COUNT]
            for k in range(min(pairs.runs[run + COUNT], SHORT)):
                uses += 2 * is_predicted(origin, pairs.runs[run + FIRST] + k)
        run = parents.starts[target]
        while run < parents.starts[target + 1] and budget > 0:
            budget -= parents.runs[run + COUNT]
            for k in range(min(parents.runs[run + COUNT], SHORT)):
                if is_predicted(origin, parents.runs[run + FIRST] + k) != 0:
                    uses += 1
                    parent, power = parents.runs[run + FIRST] + k, parents.runs[run + EXPONENT]
                    factor = parents.mantissas[parents.runs[run + OFFSET] + k]
            run += RUN
        for segment in range(origin.segments if engine.entries[target] >= 0 else 0):
            for item in range(origin.bounds[segment], origin.bounds[segment + 1]):
                if origin.waiting[WAIT * item + TARGET] < 0:
                    uses += 2
                elif origin.waiting[WAIT * item + NODE] == target:
                    uses += 1
                    parent, power = origin.waiting[WAIT * item + TARGET], origin.waiting[WAIT * item + POWER]
                    following, factor = origin.origins[segment], origin.factors[item]
        if uses != 1 or budget <= 0:
            break
        shift = quanta_of(mantissa * factor)
        mantissa = mantissa * factor * scale(-shift)
        exponent = INFINITE if exponent + power > FINITE else exponent + power + shift
        origin, target = following, parent
    add_waiting(engine, origin, right, target, mantissa, exponent)


def add_waiting(engine: Engine, origin: Column, node: int, target: int, mantissa: float, exponent: int) -> None:
    item = engine.waiting_count
    if item + 2 > engine.room:
        engine.status = NEEDS_ROOM
        return
    if engine.segments == 0 or identity(engine.origins[engine.segments - 1]) != identity(origin):
        engine.origins[engine.segments] = origin
        engine.segments += 1
    engine.waiting[WAIT * item + NODE] = node
    engine.waiting[WAIT * item + TARGET] = target
    engine.waiting[WAIT * item + POWER] = exponent
    engine.factors[item] = mantissa
    engine.waiting_count = item + 1
    engine.bounds[engine.segments] = item + 1


def complete(engine: Engine, cell: int, segment: int) -> None:
    """Add to the inside weights what a finished cell completes of one segment of its origin."""
    column, start, end = engine.cell_origins[cell], engine.cell_bounds[cell], engine.cell_bounds[cell + 1]
    inside, runs, mantissas, exponents = (
        engine.inside,
        engine.pairs.runs,
        engine.right_mantissas,
        engine.right_exponents,
    )
    common, differences = engine.cell_exponents[start], 0
    for k in range(start, end):
        mantissas[engine.cell_nodes[k]] = engine.cell_mantissas[k]
        exponents[engine.cell_nodes[k]] = engine.cell_exponents[k]
        differences |= engine.cell_exponents[k] ^ common
    for item in range(column.bounds[segment], column.bounds[segment + 1]):
        node, target = column.waiting[WAIT * item + NODE], column.waiting[WAIT * item + TARGET]
        factor, power = column.factors[item], column.waiting[WAIT * item + POWER]
        if target >= 0:
            if mantissas[node] != 0.0:
                add(inside, target, factor * mantissas[node], power + exponents[node])
            continue
        run, last = engine.pairs.starts[node], engine.pairs.starts[node + 1]
        while run < last:
            first, count, right = runs[run + FIRST], runs[run + COUNT] * runs[run + COMPLETES], runs[run + RIGHT]
            if count > 2 and differences == 0:
                add_run(inside, first, count, mantissas, right, factor, power + common)
            else:
                for k in range(count):
                    if mantissas[right + k] != 0.0:
                        add(inside, first + k, factor * mantissas[right + k], power + exponents[right + k])
            run += RUN
    for k in range(start, end):
        mantissas[engine.cell_nodes[k]] = 0.0


def schedule(engine: Engine, origin: Column, task: int) -> None:
    """The heap has the origins that have a task, with the latest on top."""
    if origin.stamp != engine.clock:
        origin.stamp = engine.clock
        origin.tasks = -1
        place = engine.heap_size
        engine.heap_size += 1
        while place > 0 and engine.heap[(place - 1) >> 1].position < origin.position:
            engine.heap[place] = engine.heap[(place - 1) >> 1]
            place = (place - 1) >> 1
        engine.heap[place] = origin
    engine.tasks[task + NEXT] = origin.tasks
    origin.tasks = task


def pop_origin(engine: Engine) -> Column:
    heap, size = engine.heap, engine.heap_size - 1
    top, moved, place = heap[0], heap[size], 0
    engine.heap_size = size
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and heap[child + 1].position > heap[child].position:
            child += 1
        if heap[child].position <= moved.position:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = moved
    return top


def predict(engine: Engine, position: int) -> Column:
    """Take the outside weights from the parents down, and put them and the waiting items in a new column."""
    outside, found, exponents, count = engine.outside, engine.found, engine.found_exponents, 0
    tried = 0
    for word in range(engine.words):
        engine.predicted[word] = 0
    for word in range(engine.words):
        while outside.touched[word] != 0:
            node = (word << 6) + lowest_bit(outside.touched[word])
            length = 0
            if engine.outside_blocks[node] >= SHORTEST_BLOCK and node >= tried:
                length = ones_from(outside.touched, node, engine.outside_blocks[node])
                tried = node + length
            if length >= SHORTEST_BLOCK and is_plain(outside, node, length) != 0:
                plain, base = outside.plain, outside.base
                for k in range(length):
                    found[count + k] = plain[node + k]
                    exponents[count + k] = base
                count += length
                set_bits(engine.predicted, node, length)
                add_block(outside, engine.corners, node, length, plain, node)
                clear(outside, node, length)
                continue
            outside.touched[word] ^= 1 << (node & 63)
            mantissa = take(outside, node)
            if mantissa != 0.0:
                engine.predicted[word] |= 1 << (node & 63)
                found[count] = mantissa
                exponents[count] = outside.exponent
                count += 1
                add_row(outside, engine.corners, node, mantissa, outside.exponent)
    reset(outside)
    column = new_column(engine, count)
    if engine.status == DONE:
        column.position = position
        fill(engine, column, count)
    return column


def fill(engine: Engine, column: Column, count: int) -> None:
    column.references = 1
    column.link = column
    column.stamp = 0
    column.number = -1
    rank = 0
    for word in range(engine.words):
        column.predicted[word] = engine.predicted[word]
        column.ranks[word] = rank
        rank += count_bits(engine.predicted[word])
    mantissas, exponents, found, found_exponents = (
        column.mantissas,
        column.exponents,
        engine.found,
        engine.found_exponents,
    )
    common, differences = found_exponents[0], 0
    for k in range(count):
        mantissas[k] = found[k]
    for k in range(count):
        exponents[k] = found_exponents[k]
        differences |= found_exponents[k] ^ common
    column.is_uniform = 1 if differences == 0 else 0
    column.segments = engine.segments
    column.bounds[0] = 0
    for segment in range(engine.segments):
        column.origins[segment] = engine.origins[segment]
        column.origins[segment].references += 1
        column.bounds[segment + 1] = engine.bounds[segment + 1]
    last = engine.segments - 1
    for segment in range(last, -1, -1):
        if segment < last and column.origins[segment].position <= column.origins[segment + 1].position:
            last = segment
        column.lasts[segment] = last
    for item in range(engine.waiting_count):
        column.factors[item] = engine.factors[item]
    for word in range(WAIT * engine.waiting_count):
        column.waiting[word] = engine.waiting[word]
