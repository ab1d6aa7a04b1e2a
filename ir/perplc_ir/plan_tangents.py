"""What a forward-mode derivative plan is given beside the parameters: a direction for each table."""

from __future__ import annotations

TANGENT = "#tangent"
"""The parameter of the given tensor that is the tangent of a table in the program. Its `variant` is that table."""

LOG_SIGN = "#log sign"
"""The parameter of a given scalar, 0 or 1. Where it is 1, each weight w that mentions Ints has the tangent
`w * max(0, log(w))` if the `variant` is 1, and `w * max(0, -log(w))` if it is 0."""


def tangent_of(parameter: str) -> str:
    """The name of a parameter's tangent, which is a parameter of the same type. No program can spell it."""
    return f"{parameter} (tangent)"
