"""Solve one strongly connected component, given the variables that it reads and a positive lower bound for its own.

Sums use Newton's method, which rises to the least solution. On a linear component its first step is the answer and
the second removes the rounding. If one member is infinite then all are, since none is zero.

A *critical* component has a double root: a *fold*, where the margin `1 / gain` falls to 0. There Newton's method only
halves its error, and rounding a coefficient either moves the root by 1e-8 or removes it. The fold itself is a simple
root of the margin, so the secant rule finds it to full precision. We answer with it when a root is that close to it,
or would be but for rounding. Critical components that feed each other therefore lose nothing.
"""

from __future__ import annotations

from perplc_runtime.solver.elimination import Matrix, newton_step
from perplc_runtime.solver.system import DIVERGED, INACCURATE, SOLVED, Array, System, row_value
from perplc_runtime.weights.exponents import LARGEST_EXPONENT
from perplc_runtime.weights.scalar import INFINITY, add, leading_half, shift

CONVERGED = 2.0**-44
"""The relative step at which Newton's method stops."""

ROUNDING = 2.0**-46
"""A system that converges with its coefficients smaller by this fraction has only been pushed over by rounding."""

LARGEST_GAIN = 2.0**49
"""A loop whose weight is closer to 1 than the inverse of this is taken to weigh 1."""

NEAR_FOLD, AT_FOLD = 2.0**-24, 2.0**-28
"""A root within the first distance of a fold is the fold. Within the second, the secant rule is exact to rounding."""

MOST_STEPS = 300


def solve_max(system: System, members: Array) -> int:
    """Bellman-Ford. A best derivation repeats no variable on a path, unless repeating it gains without end."""
    for _round in range(len(members) + 1):
        grew = False
        for place in range(len(members)):
            variable = members[place]
            value, power = row_value(system, variable, True)
            # Squaring leaves the range of exponents long before the last round.
            if value == INFINITY or power > LARGEST_EXPONENT:
                return DIVERGED
            if value * shift(power - system.powers[variable]) > system.values[variable] * (1.0 + ROUNDING):
                system.values[variable], system.powers[variable] = value, power
                grew = True
        if not grew:
            return SOLVED
    return DIVERGED


def solve_sum(system: System, members: Array, matrix: Matrix, last_step: Array, last_gain: Array) -> int:
    size = len(members)
    step, gain = matrix.step, matrix.gain
    for i in range(size):
        if row_value(system, members[i], False)[0] == INFINITY:
            return DIVERGED
    stride, distance, critical, is_borderline = 0.0, INFINITY, False, False
    for _iteration in range(MOST_STEPS):
        status = newton_step(system, members, matrix)
        if status == DIVERGED and is_borderline:
            # We have stepped past the fold of a system that diverges, if at all, only through rounding.
            return SOLVED if critical and distance < NEAR_FOLD else INACCURATE
        if status != SOLVED:
            return status

        lead, least = 0, INFINITY
        for i in range(size):
            gain[i] *= shift(matrix.gain_powers[i])
            least = min(least, gain[i])
            if gain[i] > gain[lead]:
                lead = i
        advance = step[lead] * shift(matrix.step_powers[lead])
        distance = INFINITY
        if stride > 0.0 and last_step[lead] >= 0.25 * stride:
            distance = distance_to_fold(last_step[lead], 1.0 / last_gain[lead], 1.0 / gain[lead])
        # Along the way to a fold, a step is half the distance plus the gain times the residual at the fold.
        excess = (advance - 0.5 * distance) / gain[lead]
        critical = excess <= ROUNDING and (excess > 0.0 or distance < NEAR_FOLD)
        is_borderline = is_borderline or (critical and gain[lead] > 2.0**16)
        if least > LARGEST_GAIN:
            return INACCURATE if is_borderline else DIVERGED
        # A margin below 2^-44 is mostly rounding, so no later step would place the fold better.
        arrived = critical and (distance < AT_FOLD or (gain[lead] > 2.0**44 and distance * gain[lead] < 2.0**29))
        if arrived:
            excess = (advance - distance) / gain[lead]

        stride = 0.0
        for i in range(size):
            change, power = add(step[i], matrix.step_powers[i], -excess * gain[i] if critical else 0.0, 0)
            if change * shift(power) < -0.5:
                change, power = -0.5, 0
            last_step[i] = change * shift(power) / (1.0 + change * shift(power))
            value, unit = system.values[members[i]], system.powers[members[i]]
            value, system.powers[members[i]] = add(value, unit, value * change, unit + power)
            system.values[members[i]] = simplest(value) if arrived else value
            last_gain[i] = gain[i]
            stride = max(stride, abs(last_step[i]))
        if arrived or stride <= CONVERGED:
            return SOLVED
    return INACCURATE


def distance_to_fold(last_step: float, last_margin: float, margin: float) -> float:
    """Where the secant says that the margin reaches 0; infinitely far unless it fell by more than rounding."""
    fall = last_margin - margin
    return last_step * margin / fall if fall > 2.0**-48 else INFINITY


def simplest(value: float) -> float:
    """A short binary number, such as 1, if there is one within rounding: a loop that it weighs must see it exactly."""
    short: float = leading_half(value)
    return short if abs(short - value) <= ROUNDING * value else value
