"""Turn an affine program into a linear one with the same meaning.

Failure is simplified first and discards come last, because a discard is an unfold: each one that is not needed would be
one more method of a refunctionalized type, and more blocks in the plan.
"""

from __future__ import annotations

from dataclasses import replace

from perplc.lower.discards import insert_discards
from perplc.lower.equality import expand_equality
from perplc.lower.failure import simplify_failure
from perplc.lower.inputs import expand_inputs
from perplc.lower.user_types import user_interface
from perplc_ir.core import Program


def linearize(affine: Program) -> Program:
    program = replace(affine, interface=user_interface(affine))
    for step in (simplify_failure, expand_inputs, expand_equality, insert_discards):
        program = step(program)
    return program
