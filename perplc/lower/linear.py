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
from perplc.lower.listing import match_against_candidates
from perplc.lower.obstacles import eliminate_greedily, find_obstacles
from perplc.lower.possible_values import possible_results
from perplc.lower.user_types import user_interface
from perplc_ir.core import Program
from perplc_ir.core_walk import TypeFacts


def linearize(affine: Program) -> Program:
    linear = _linearize(affine)
    if _result_stands_in_the_way(linear) and (candidates := possible_results(affine)) is not None:
        return _linearize(match_against_candidates(affine, candidates))
    return linear


def _linearize(affine: Program) -> Program:
    program = replace(affine, interface=user_interface(affine))
    for step in (simplify_failure, expand_inputs, expand_equality, insert_discards):
        program = step(program)
    return program


def _result_stands_in_the_way(linear: Program) -> bool:
    """Whether the recursive types could be eliminated if only those in the result need not be defunctionalized."""
    if not TypeFacts(linear.datatypes).recursives(linear.main.type):
        return False
    obstacles = find_obstacles(linear)
    with_listing = eliminate_greedily(obstacles, dict.fromkeys(obstacles.listed, "D"))
    return len(with_listing) < len(eliminate_greedily(obstacles, {})) == len(obstacles.types)
