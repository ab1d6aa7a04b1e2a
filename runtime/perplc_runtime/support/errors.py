"""The errors that a user can cause."""

from __future__ import annotations

OUT_OF_RANGE = "a weight is out of range: its binary exponent is beyond 2^52"
UNSOLVED = (
    "a recursion is too close to diverging for its weight to be found in double precision; "
    "if it is linear, exact arithmetic (--exact) can solve it"
)


class PerplError(Exception):
    """A fault in a program, its data or its surroundings. `str` of it is the whole message."""


class DataError(PerplError):
    """A table, an input or a file cannot be used."""


class DataWarning(UserWarning):
    """A file was read, but perhaps not as it was meant. The message says how it was read, and how to choose."""


class LimitError(PerplError):
    """The work is larger than a stated limit allows."""


class ClosureTooLarge(LimitError):
    """Some tables need a plan that leaves its knots to the solver."""


class NativeUnavailable(PerplError):
    """This platform, or the installed numba or llvmlite, cannot make or load native code. The argument says why."""

    def __str__(self) -> str:
        return (
            f"native code is not available: {self.args[0]}\n"
            'To run without it, give backend="numpy", or --backend numpy.'
        )


class NumericError(PerplError):
    """The solver cannot vouch for an answer."""


class QueryError(PerplError):
    """A query has no answer for this input."""
