"""Turn an affine program into a linear one with the same meaning.

Failure is simplified first and discards come last, because a discard is an unfold: each one that is not needed would be
one more method of a refunctionalized type, and more blocks in the plan.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from perplc.lower.discards import insert_discards
from perplc.lower.enumeration import enumerate_values, has_huge_closures
from perplc.lower.equality import expand_equality
from perplc.lower.failure import simplify_failure
from perplc.lower.inputs import expand_inputs
from perplc.lower.listing import match_against_candidates
from perplc.lower.obstacles import Obstacles, eliminate_greedily, find_obstacles
from perplc.lower.order import instances_named
from perplc.lower.possible_values import possible_results
from perplc.lower.rereading import reread
from perplc.lower.user_types import used_externs, user_interface
from perplc.support.diagnostics import error
from perplc_ir.core import Program
from perplc_ir.core_walk import TypeFacts


def linearize(affine: Program, forced: Mapping[str, str] | None = None, soft_inputs: Collection[str] = ()) -> Program:
    """`forced` is as for `orders`. Each mention of one of the `soft_inputs` reads each of its nodes exactly once."""
    names = [name for name, method in (forced or {}).items() if method == "R"]
    refunctionalized = [each for name in names for each in instances_named(name, affine.datatypes, affine)]

    def passes(program: Program) -> Program:
        program = expand_inputs(simplify_failure(replace(program, interface=user_interface(program))))
        return insert_discards(expand_equality(reread(program, soft_inputs, refunctionalized)))

    linear = passes(affine)
    if not forced and has_huge_closures(linear) and (enumerated := enumerate_values(affine)):
        affine, linear = enumerated, passes(enumerated)
    if not _result_stands_in_the_way(linear):
        return linear
    candidates = possible_results(affine)
    if candidates is None:
        if not used_externs(affine):
            return linear
        if soft_inputs:
            message = "the values of this result are found from the inputs, so no input can be scores or a lattice"
            raise error(message, affine.main.span, help="return something finite about the value")
    return passes(match_against_candidates(affine, candidates))


def _result_stands_in_the_way(linear: Program) -> bool:
    """Whether the recursive types could be eliminated if only those in the result need not be defunctionalized.

    A result is listed by unfolding every folded value, so it also stands in the way if those can hold any Int.
    """
    facts = TypeFacts(linear.datatypes)
    if not facts.recursives(linear.main.type):
        return False
    obstacles = find_obstacles(linear)
    if _listed_types_hold_ints(obstacles, facts):
        return len(eliminate_greedily(obstacles, {})) == len(obstacles.types)
    with_listing = eliminate_greedily(obstacles, dict.fromkeys(obstacles.listed, "D"))
    return len(with_listing) < len(eliminate_greedily(obstacles, {})) == len(obstacles.types)


def _listed_types_hold_ints(obstacles: Obstacles, facts: TypeFacts) -> bool:
    """Whether they capture an Int, or a value of a type that would hold one if it went by either method."""
    names = list(obstacles.listed)
    for name in names:
        folds = obstacles.sites.folds.get(name, ())
        unfolds = () if name in obstacles.listed else obstacles.sites.unfolds.get(name, ())
        held = [local.type for site in (*folds, *unfolds) for local in site.captured] + [
            site.term.type for site in unfolds
        ]
        if any(facts.has_ints(type) for type in held):
            return True
        names += {inner: None for type in held for inner in facts.recursives(type) if inner not in names}
    return False
