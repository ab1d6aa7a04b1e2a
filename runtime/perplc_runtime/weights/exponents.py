"""The range of binary exponents, which the solver, static evaluation and both executors share."""

import math

LARGEST_EXPONENT = 1 << 52
"""A weight whose exponent is beyond this, on either side, is an error. That is a logarithm of about 3.1e15."""

INFINITE_EXPONENT = 1 << 56
ZERO_EXPONENT = -(1 << 60)
"""Stand-ins for the exponents of infinity and 0, where exponents are compared or added without a look at mantissas.

Each is 16 times the one before, so it outweighs several of those in a sum, which makes 0 * inf = 0. Seven of the
largest still add up within 64 bits.
"""

PLAIN_EXPONENT = 480
"""Weights between 2^-480 and 2^480 need no exponent: a product of two, and any sum of those, is a normal double."""

LEAST_LOG = -1e12
"""A logarithm that is given below this is a mask, and stands for weight 0."""

LOG_2 = math.log(2)
LOG_2_REST = 2.3190468138462996e-17
"""What rounding took from `LOG_2`."""
