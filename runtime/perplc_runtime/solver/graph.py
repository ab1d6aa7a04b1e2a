"""The structure of a polynomial system: which variables are not zero, and their strongly connected components."""

from __future__ import annotations

from perplc_runtime.solver.system import Array, System

FEWEST_TO_REORDER, WORTH_REORDERING = 128, 3


def find_productive(
    heads: Array,
    starts: Array,
    factors: Array,
    mantissas: Array,
    missing: Array,
    first: Array,
    found: Array,
    latest: Array,
    earlier: Array,
    owners: Array,
) -> int:
    """List in `found` the variables that are not zero, and say how many there are.

    `first[v]` is a monomial of v whose factors all come earlier in the list, or -1. `missing[k]` is 0 exactly for the
    monomials that are not zero. The last three arrays are scratch: a linked list of each variable's occurrences.
    """
    for variable in range(len(first)):
        first[variable] = -1
        latest[variable] = -1
    count = 0
    for monomial in range(len(missing)):
        if mantissas[monomial] == 0.0:
            missing[monomial] = -1
            continue
        begin, end = starts[monomial], starts[monomial + 1]
        missing[monomial] = end - begin
        for place in range(begin, end):
            owners[place] = monomial
            earlier[place] = latest[factors[place]]
            latest[factors[place]] = place
        if begin == end and first[heads[monomial]] < 0:
            first[heads[monomial]] = monomial
            found[count] = heads[monomial]
            count += 1
    done = 0
    while done < count:
        place = latest[found[done]]
        done += 1
        while place >= 0:
            monomial = owners[place]
            missing[monomial] -= 1
            if missing[monomial] == 0 and first[heads[monomial]] < 0:
                first[heads[monomial]] = monomial
                found[count] = heads[monomial]
                count += 1
            place = earlier[place]
    return count


def find_components(
    system: System, order: Array, ends: Array, index: Array, low: Array, cursor: Array, path: Array, finished: Array
) -> int:
    """Tarjan's algorithm. Component c is `order[ends[c - 1] : ends[c]]`, and comes after those that it reads.

    Each is in the postorder of the search. Only back edges then point forward, so elimination fills in little. Gives
    the number of components, which leave out the variables that are zero. The last five arrays are scratch.
    """
    rows, starts, factors = system.rows, system.starts, system.factors
    variables = len(order)
    for variable in range(variables):
        index[variable] = -1
        cursor[variable] = starts[rows[variable]]
    visited = waiting = placed = components = 0
    for root in range(variables):
        if index[root] >= 0 or rows[root] == rows[root + 1]:
            continue
        path[0] = root
        depth = 0
        while depth >= 0:
            variable = path[depth]
            if index[variable] < 0:
                index[variable] = visited
                low[variable] = visited
                visited += 1
            place, end, lowest = cursor[variable], starts[rows[variable + 1]], low[variable]
            while place < end and index[factors[place]] >= 0:
                if low[factors[place]] < lowest:
                    lowest = low[factors[place]]
                place += 1
            cursor[variable] = place
            low[variable] = lowest
            if place < end:
                depth += 1
                path[depth] = factors[place]
                continue
            depth -= 1
            finished[waiting] = variable
            waiting += 1
            if lowest == index[variable]:
                top = waiting
                while waiting > 0 and index[finished[waiting - 1]] >= lowest:
                    waiting -= 1
                for member in range(waiting, top):
                    order[placed] = finished[member]
                    low[finished[member]] = variables
                    placed += 1
                ends[components] = placed
                components += 1
    return components


def reduce_fill(system: System, members: Array, local: Array, queue: Array, places: Array, earliest: Array) -> int:
    """Put a large component in reverse breadth-first order, if elimination then fills in far less.

    A depth-first search goes round a thick ring once for each variable across it, so that every row reaches the others'
    columns. `local` has each member's place, and -1 for any other variable. The last three arrays are scratch.
    Gives a bound on the fill, or 0 for a small component.
    """
    size = len(members)
    if size < FEWEST_TO_REORDER:
        return 0
    for place in range(size):
        places[place] = place
    before = envelope(system, members, local, places, earliest)
    for place in range(size):
        places[place] = -1
    queue[0], places[size - 1], count = members[size - 1], size - 1, 1
    for done in range(size):
        variable = queue[done]
        for place in range(system.starts[system.rows[variable]], system.starts[system.rows[variable + 1]]):
            read = local[system.factors[place]]
            if read >= 0 and places[read] < 0:
                queue[count], places[read] = members[read], size - 1 - count
                count += 1
    after = envelope(system, members, local, places, earliest)
    if WORTH_REORDERING * after >= before:
        return before
    for done in range(size):
        members[size - 1 - done] = queue[done]
        local[queue[done]] = size - 1 - done
    return after


def envelope(system: System, members: Array, local: Array, places: Array, earliest: Array) -> int:
    """A bound on the fill, with the members at these places: a column fills only from the first row that has it."""
    for member in range(len(members)):
        earliest[member] = places[member]
    for member in range(len(members)):
        variable = members[member]
        for place in range(system.starts[system.rows[variable]], system.starts[system.rows[variable + 1]]):
            read = local[system.factors[place]]
            if read >= 0 and places[member] < earliest[read]:
                earliest[read] = places[member]
    total = 0
    for member in range(len(members)):
        total += places[member] - earliest[member]
    return total
