"""Iterate a linear component whose elimination would fill in, in the subset of Python that numba compiles.

The values rise from their lower bounds to the least solution. As in `iteration`, they are taken only once they have
stopped changing, and the rounds that this took bound the rest of the series.

Near divergence, each round soon adds the same multiple of what the last one did to every value. The rest of that
geometric series is then added at once (Aitken's method).
"""

from __future__ import annotations

from perplc_runtime.solver.system import DIVERGED, INACCURATE, SOLVED, Array, System, monomial_value, row_value
from perplc_runtime.weights.scalar import INFINITY, normal, shift

CONVERGED = 2.0**-50
"""The relative change in a round at which iterating stops."""
NEARLY_ONE = 1.0 - 2.0**-49
SLOWEST = 1.0 - 2.0**-16
"""With a larger ratio, a change of `CONVERGED` could hide an error of more than 1e-10."""
AGREEMENT = 2.0**-10
LEAST_FILL = 64
"""For each monomial that reads a member. With less, elimination is about as quick."""
BLOCK, FEWEST_BLOCKS, MOST_BLOCKS = 16, 4, 4096
PATIENCE = 8
"""One block in this many is run whatever the rate."""


def iterate_component(system: System, members: Array, local: Array, fill: int, steps: Array, earlier: Array) -> int:
    """`INACCURATE` if elimination, which would make about `fill` entries, must go on from the values reached.

    The last two arrays are scratch, for the relative changes of the last two rounds.
    """
    links, monomials = count_links(system, members, local) if fill else (0, 0)
    if links == 0 or fill < LEAST_FILL * links:
        return INACCURATE
    rounds = (fill // monomials) * (fill // len(members)) // 8
    blocks, last_change = max(FEWEST_BLOCKS, min(rounds // BLOCK, MOST_BLOCKS)), INFINITY
    ratio = 0.0
    for block in range(blocks):
        change = 0.0
        for _round in range(BLOCK):
            steps, earlier = earlier, steps
            change = one_round(system, members, steps)
            if change == INFINITY:
                return DIVERGED
            if change <= CONVERGED:
                return SOLVED
        if sustains_itself(system, members, local):
            return DIVERGED
        # In a divergent system the change levels off, while the values grow until they sustain themselves.
        if ratio == 0.0:
            ratio = common_ratio(len(members), steps, earlier)
            is_geometric = ratio > 0.0
        else:
            # Rounding now hides the ratio, but shows when the faster parts of the error have died out again.
            is_geometric = change > last_change * (1.0 - 2 * BLOCK * (1.0 - ratio))
        if is_geometric:
            extrapolate(system, members, steps, ratio)
            change = INFINITY
        elif block >= blocks // PATIENCE and is_too_slow(change, last_change, blocks - block):
            break
        last_change = change
    return INACCURATE


def count_links(system: System, members: Array, local: Array) -> tuple[int, int]:
    """How many of the component's monomials read a member, and how many there are. Both are 0 if it is not linear."""
    links = monomials = 0
    for place in range(len(members)):
        for monomial in range(system.rows[members[place]], system.rows[members[place] + 1]):
            read = members_read(system, monomial, local)
            if read > 1:
                return 0, 0
            links += read
            monomials += 1
    return links, monomials


def members_read(system: System, monomial: int, local: Array) -> int:
    count = 0
    for place in range(system.starts[monomial], system.starts[monomial + 1]):
        if local[system.factors[place]] >= 0:
            count += 1
    return count


def one_round(system: System, members: Array, steps: Array) -> float:
    """Gives the largest relative change, which is infinite only if a value is."""
    change = 0.0
    for place in range(len(members)):
        variable = members[place]
        value, power = row_value(system, variable, False)
        if value == INFINITY:
            return INFINITY
        steps[place] = value / system.values[variable] * shift(power - system.powers[variable]) - 1.0
        change = max(change, abs(steps[place]))
        system.values[variable], system.powers[variable] = value, power
    return change


def common_ratio(size: int, steps: Array, earlier: Array) -> float:
    """What each value's last step is over the one before, if they all agree and it is near enough to 1; or else 0.

    The least and the greatest of those ratios bound the spectral radius of a round (Collatz and Wielandt).
    """
    least, greatest = INFINITY, 0.0
    for place in range(size):
        if not 0.0 < earlier[place] < 1.0:
            return 0.0
        ratio = steps[place] * (1.0 + earlier[place]) / earlier[place]
        least, greatest = min(least, ratio), max(greatest, ratio)
    is_slow = least > 1.0 - 0.25 / BLOCK and greatest < SLOWEST
    return least if is_slow and greatest - least < AGREEMENT * (1.0 - greatest) else 0.0


def extrapolate(system: System, members: Array, steps: Array, ratio: float) -> None:
    for place in range(len(members)):
        variable = members[place]
        rest = steps[place] / (1.0 + steps[place]) * ratio / (1.0 - ratio)
        value = system.values[variable] * max(1.0 + rest, 0.5)
        system.values[variable], system.powers[variable] = normal(value, system.powers[variable])


def sustains_itself(system: System, members: Array, local: Array) -> bool:
    """Whether each member gets its whole value from the members. The spectral radius is then at least 1."""
    for place in range(len(members)):
        variable, share = members[place], 0.0
        for monomial in range(system.rows[variable], system.rows[variable + 1]):
            if members_read(system, monomial, local):
                mantissa, exponent = monomial_value(system, monomial)
                share += mantissa / system.values[variable] * shift(exponent - system.powers[variable])
        if share < NEARLY_ONE:
            return False
    return True


def is_too_slow(change: float, last_change: float, blocks: int) -> bool:
    """Whether so many more blocks would not be enough, at the latest rate."""
    rate = min(change / last_change, 1.0)
    for _block in range(blocks):
        change *= rate
        if change <= CONVERGED:
            return False
    return True
