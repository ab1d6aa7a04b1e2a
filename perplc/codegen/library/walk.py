"""Walk down from an entry, taking one instance of each: the first that is as heavy as its entry, or a random one.

A share is carried as a mantissa and an exponent from one join to the next, and becomes a double only in the last.
"""

from __future__ import annotations

from perplc.codegen.dialect import inlined, routine
from perplc.codegen.library.numbers import BIAS, FRACTION, LIFT, LIFTED, NEGLIGIBLE, power, unmarked
from perplc.codegen.primitives import (
    address,
    bits,
    from_bits,
    greatest,
    ints_at,
    least,
    prefetch,
    split_mix,
    truncate,
    walk_at,
)
from perplc_runtime.native.records import DONE, FAR, INFINITE, NEEDS_ROOM, NOTHING, Batch, Ints, Pointer, Run
from perplc_runtime.native.walk_records import (
    AT_LEAST,
    COARSE,
    DEPTH,
    DIVIDE,
    EQUAL,
    EXPONENT,
    GIVEN_DRAWS,
    JOIN,
    LOOP,
    MARK,
    NEEDS_STACK,
    PAUSED,
    READ,
    STUCK,
    TENSOR,
    TIE,
    TIMES,
    UNEQUAL,
    UNROLLED,
    WEIGHT,
    WHOLE,
    Block,
    Factor,
    Form,
    Move,
    Search,
    Walk,
)

SMALL, LARGE, NEAR = 2.0**-300, 2.0**300, 600
"""A plain product in this range lost nothing on the way, and can be scaled by a power of 2 up to `NEAR`."""
AHEAD = 256
MIXER = 0x2545F4914F6CDD1D


@routine
def walk_call(run: Run, batch: Batch) -> int:
    """A query's `finish`: walk a call's derivations. A call that has none, or that gets stuck, has empty spans."""
    walk = walk_at(run.context)
    if not run.is_finishing:
        if run.status or not NOTHING < batch.exponents[run.call] < INFINITE // 2:
            return DONE
        begin_call(walk, run, batch.weights[run.call], batch.exponents[run.call])
    spans = walk.spans + 2 * walk.count * run.call
    while walk.depth or walk.started < walk.count:
        if not walk.depth:
            for word in range(walk.frame):
                walk.stack[word] = walk.root[word]
            spans[2 * walk.started] = walk.row_count
            walk.started += 1
            walk.depth = 1
        if walk_down(walk) == STUCK:
            for word in range(2 * walk.count):
                spans[word] = 0
            walk.row_count = walk.first_row
            return DONE
        if walk.depth:
            return NEEDS_ROOM
        spans[2 * walk.started - 1] = walk.row_count
    return DONE


@inlined
def begin_call(walk: Walk, run: Run, mantissa: float, exponent: int) -> None:
    """The mantissa is in [1, 2)."""
    for number in range(run.input_count):
        walk.values[number] = run.lengths[number]
    walk.columns = run.columns
    walk.root[WEIGHT] = truncate(mantissa * (WHOLE / 2))
    walk.root[EXPONENT] = exponent + 1
    walk.depth = walk.started = 0
    walk.first_row = walk.row_count
    walk.seed = walk.seeds[run.call] if walk.sampling else 0
    walk.owners[run.call] = walk.owner


@inlined
def next_draw(walk: Walk) -> float:
    if walk.sampling == GIVEN_DRAWS:
        return walk.draws[walk.row_count]
    return split_mix(walk.seed, walk.row_count - walk.first_row + 1) / WHOLE


@routine
def walk_down(walk: Walk) -> int:
    while walk.depth and walk.row_count < walk.row_capacity:
        if walk.depth + walk.most_children > walk.stack_capacity:
            return NEEDS_STACK
        walk.depth -= 1
        frame = walk.stack + walk.depth * walk.frame
        block = walk.blocks[frame[TENSOR]]
        mark = enter(walk, block, frame)
        # Brent's test: a path that repeats an entry meets the one that was marked at some power of 2.
        if mark == frame[MARK] and not walk.sampling:
            return STUCK
        depth = frame[DEPTH]
        mark = frame[MARK] if depth & (depth - 1) else mark
        walk.steps = walk.steps + 1 if depth else 1
        found = choose(walk, block, frame, next_draw(walk) if walk.sampling else 1 - TIE)
        if found < 0:
            found = choose(walk, block, frame, walk.reached * (1 - TIE))
        if found < 0:
            return STUCK
        take_instance(walk, block.searches[found], depth + 1, mark)
    return PAUSED


@routine
def list_heaviest(walk: Walk) -> int:
    """List instances of the entry in the first frame, and say how many."""
    block = walk.blocks[walk.stack[TENSOR]]
    enter(walk, block, walk.stack)
    walk.listed = walk.sampling = 0
    choose(walk, block, walk.stack, -1.0)
    return walk.listed


@inlined
def enter(walk: Walk, block: Block, frame: Ints) -> int:
    """Put an entry's indices in their slots, and give its hash."""
    mark = (frame[TENSOR] + 1) * MIXER
    for number in range(block.rank):
        walk.values[walk.first_index + number] = frame[TENSOR + 1 + number]
        mark = (mark ^ (mark >> 29) ^ frame[TENSOR + 1 + number]) * MIXER
    return mark


@routine
def choose(walk: Walk, block: Block, frame: Ints, goal: float) -> int:
    """The number of the search that reaches the goal, which leaves its instance in the slots; or -1."""
    walk.goal = goal
    walk.total = walk.reached = 0.0
    inverse = WHOLE / frame[WEIGHT]
    for number in range(block.search_count):
        search = walk.search = block.searches[number]
        if follow(walk, search.moves, search.mantissa * inverse, search.exponent - frame[EXPONENT]):
            return number
    return -1


@routine
def offer(walk: Walk, mantissa: float, exponent: int) -> int:
    """List the instance in hand if its share is among the heaviest, and say whether no later one can be."""
    word = bits(mantissa)
    exponent += (word >> 52) - BIAS
    mantissa = from_bits(word & FRACTION | BIAS << 52)
    score = (exponent - 1) + mantissa
    score = 0.0 if score > -2 * TIE else score - COARSE + COARSE
    at = place = walk.listed
    if at < walk.wanted:
        walk.listed += 1
    elif score > walk.scores[at - 1]:
        at -= 1
        place = walk.places[at]
    else:
        # Nothing as light as this will be listed, so the innermost loop need not offer it.
        walk.goal = mantissa * power(least(exponent, 0)) if exponent > NEGLIGIBLE + NEAR else walk.goal
        return 0
    while at and walk.scores[at - 1] < score:
        walk.scores[at] = walk.scores[at - 1]
        walk.places[at] = walk.places[at - 1]
        at -= 1
    walk.scores[at] = score
    walk.places[at] = walk.row_count = place
    walk.depth = 1 + place * walk.most_children
    take_instance(walk, walk.search, 0, 0)
    return 1 if walk.listed == walk.wanted and walk.scores[walk.listed - 1] == 0 else 0


@routine
def take_instance(walk: Walk, search: Search, depth: int, mark: int) -> None:
    row = walk.row_count * walk.width
    walk.row_count += 1
    note(walk, row, search.term)
    for number in range(walk.width - 1):
        note(walk, row + 1 + number, form_value(walk, search.notes[number]) if number < search.note_count else 0)
    for number in range(search.child_count):
        child = search.children[search.child_count - 1 - number]
        frame = walk.stack + walk.depth * walk.frame
        walk.depth += 1
        frame[WEIGHT] = truncate(factor_mantissa(child.factor) * (WHOLE / 2))
        frame[EXPONENT] = factor_exponent(child.factor) + 1
        frame[DEPTH] = depth
        frame[MARK] = mark
        frame[TENSOR] = child.tensor
        for index in range(child.index_count):
            frame[TENSOR + 1 + index] = form_value(walk, child.indices[index])


@inlined
def note(walk: Walk, at: int, value: int) -> None:
    if walk.is_long:
        ints_at(address(walk.rows))[at] = value
    else:
        walk.rows[at] = value


@inlined
def form_value(walk: Walk, form: Form) -> int:
    value = form.constant
    for number in range(form.count):
        value += walk.values[form.terms[2 * number]] * form.terms[2 * number + 1]
    return value


@routine
def follow(walk: Walk, moves: Pointer[Move], mantissa: float, exponent: int) -> int:
    """Whether an instance under these moves reaches the goal, given the product so far."""
    while moves[0].kind < LOOP:
        move = moves[0]
        value = form_value(walk, move.forms[0])
        if move.kind == READ:
            walk.values[move.slot] = walk.columns[move.column][value]
        elif move.kind >= TIMES:
            walk.values[move.slot] = computed(move.kind, value, form_value(walk, move.forms[1]))
        elif (move.kind == AT_LEAST and value < 0) or move.kind == (EQUAL if value else UNEQUAL):
            return 0
        moves = moves + 1
    if moves[0].kind == LOOP:
        return follow_loop(walk, moves, mantissa, exponent)
    return follow_join(walk, moves, mantissa, exponent)


@inlined
def computed(kind: int, left: int, right: int) -> int:
    return left * right if kind == TIMES else left // right if kind == DIVIDE else left % right


@inlined
def bound_value(walk: Walk, form: Form) -> int:
    return form_value(walk, form) // form.divisor if form.divisor > 1 else form_value(walk, form)


@routine
def follow_loop(walk: Walk, moves: Pointer[Move], mantissa: float, exponent: int) -> int:
    loop = moves[0]
    first = -FAR
    last = FAR
    for number in range(loop.lower):
        first = greatest(first, bound_value(walk, loop.forms[number]))
    for number in range(loop.lower, loop.form_count):
        last = least(last, bound_value(walk, loop.forms[number]))
    for value in range(first, last + 1):
        walk.values[loop.slot] = value
        if follow(walk, moves + 1, mantissa, exponent):
            return 1
    return 0


@routine
def follow_join(walk: Walk, moves: Pointer[Move], mantissa: float, exponent: int) -> int:
    join = moves[0]
    for number in range(join.factor_count):
        if not locate(walk, join.factors[number]):
            return 0
    begin = 0
    end = join.rows
    for number in range(join.form_count):
        key = begin * join.sizes[number] + form_value(walk, join.forms[number])
        begin = first_at_least(join.keys[number], begin, end, key)
        end = first_at_least(join.keys[number], begin, end, key + 1)
    if join.kind != JOIN:
        return weigh_rows(walk, join, begin, end, mantissa, exponent)
    for row in range(begin, end):
        product = row_mantissa(join, row)
        if product > 0:
            bind_row(walk, join, row)
            if follow(walk, moves + 1, mantissa * product, exponent + row_exponent(join)):
                return 1
    return 0


@inlined
def locate(walk: Walk, factor: Factor) -> int:
    """Find a factor's cell, and say whether it can have a weight."""
    store = factor.store
    cell = 0 if store.indexed else (form_value(walk, factor.forms[1]) - store.first) & store.mask
    for number in range(store.depth):
        cell = store.rows[cell] + form_value(walk, factor.forms[2 + number])
    for number in range(store.axes):
        cell += store.strides[number] * form_value(walk, factor.forms[2 + number])
    start = cell * store.pitch + form_value(walk, factor.forms[0])
    factor.weights = store.weights + start
    factor.exponents = store.exponents + start
    if store.mask and not store.depth and store.pitch <= AHEAD:
        # With one cell to a level, the walk goes down through memory in steps too long for the processor to guess.
        for line in range(0, store.pitch, 8):
            prefetch(store.weights + ((cell - 3) * store.pitch + line))
    factor.exponent = 0 if store.wide else unmarked(store.exponents[cell])
    return 1 if factor.exponent > NOTHING else 0


@inlined
def first_at_least(keys: Ints, begin: int, end: int, key: int) -> int:
    while begin < end:
        middle = (begin + end) >> 1
        is_below = keys[middle] < key
        begin = middle + 1 if is_below else begin
        end = end if is_below else middle
    return begin


@inlined
def weigh_rows(walk: Walk, join: Move, begin: int, end: int, mantissa: float, exponent: int) -> int:
    """The innermost loop. It multiplies plain doubles, and takes weights apart only where that would not be safe."""
    shift = exponent
    is_plain = 1
    for number in range(join.factor_count):
        shift += join.factors[number].exponent
        is_plain &= 1 - join.factors[number].store.wide
    small = SMALL if is_plain and -NEAR < shift < NEAR else LARGE
    scale = mantissa * power(greatest(-NEAR, least(shift, NEAR)))
    goal = walk.goal
    total = walk.total
    reached = walk.reached
    sampling = walk.sampling
    first = join.factors[0]
    second = join.factors[1]
    third = join.factors[2]
    a, b, c = first.weights, second.weights, third.weights
    at_a, at_b, at_c = first.offsets, second.offsets, third.offsets
    count = join.factor_count
    for row in range(begin, end):
        x = a[at_a[row]]
        y = b[at_b[row]]
        z = c[at_c[row]]
        product = x * y * z
        smallest = least(bits(x), least(bits(y), bits(z)))
        for number in range(UNROLLED, count):
            weight = join.factors[number].weights[join.factors[number].offsets[row]]
            product *= weight
            smallest = least(smallest, bits(weight))
        if not smallest:
            continue
        share = scale * product if small < product < LARGE else careful_share(join, row, mantissa, exponent)
        total = total + share if sampling else share
        if total > goal:
            product = mantissa * row_mantissa(join, row)
            bind_row(walk, join, row)
            if not walk.wanted or offer(walk, product, exponent + row_exponent(join)):
                return 1
            goal = walk.goal
        reached = total if total > reached else reached
    walk.total = total
    walk.reached = reached
    return 0


@routine
def careful_share(join: Move, row: int, mantissa: float, exponent: int) -> float:
    product = mantissa * row_mantissa(join, row)
    exponent += row_exponent(join)
    return product * power(least(exponent, NEAR)) if exponent > NEGLIGIBLE else 0.0


@routine
def row_mantissa(join: Move, row: int) -> float:
    """Put each factor at this row, and multiply their mantissas."""
    product = 1.0
    for number in range(join.factor_count):
        factor = join.factors[number]
        factor.at = factor.offsets[row]
        product *= factor_mantissa(factor)
    return product


@routine
def row_exponent(join: Move) -> int:
    exponent = 0
    for number in range(join.factor_count):
        exponent += factor_exponent(join.factors[number])
    return exponent


@inlined
def bind_row(walk: Walk, join: Move, row: int) -> None:
    for number in range(join.column_count):
        walk.values[join.slots[number]] = join.columns[number][row]


@inlined
def factor_mantissa(factor: Factor) -> float:
    """In [1, 2), or 0."""
    word = bits(factor.weights[factor.at] * LIFTED)
    return from_bits(word & FRACTION | BIAS << 52 if word else 0)


@inlined
def factor_exponent(factor: Factor) -> int:
    own = factor.exponents[factor.at] if factor.store.wide else factor.exponent
    return own + (bits(factor.weights[factor.at] * LIFTED) >> 52) - (BIAS + LIFT)
