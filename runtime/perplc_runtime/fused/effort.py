"""How much work some calls are, and what may be spent on them."""

from __future__ import annotations

from perplc_ir.nodes import NamedTuple


class Effort(NamedTuple):
    """`work` counts the times that the calls are worth a thread's while.

    If they must be `is_repeatable`, the order of additions does not depend on what has been run before.
    """

    work: float
    may_compile: bool = True
    is_repeatable: bool = False
