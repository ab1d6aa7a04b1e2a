"""Random programs, from a seed or as a Hypothesis strategy."""

from dataclasses import replace
from random import Random

from hypothesis import strategies

from oracle.draft import Draft
from oracle.indexed import Indexed
from oracle.machines import Machines
from oracle.terms import Terms

KINDS = ("closed", "open", "machine", "machine", "machine", "closed", "open", "machine", "machine", "wide")
INT_KINDS = ("closed", "open", "machine", "indexed", "indexed", "closed", "open", "indexed", "indexed", "wide")


def generate(random, kind, stresses=0, ints=False):
    draft = Draft(random, wide=kind == "wide", ints=ints)
    draft.features.add(f"kind: {kind}")
    if kind in ("closed", "open"):
        writer = Terms(draft, externs=kind == "open")
    else:
        writer = Indexed(draft) if ints and kind != "machine" else Machines(draft)
    case = draft.finish(writer.main())
    return replace(case, stresses=tuple(draft.stress(case) for _ in range(stresses)))


def kind_of(seed, ints=False):
    return (INT_KINDS if ints else KINDS)[seed % len(KINDS)]


def from_seed(seed, stresses=0, ints=False):
    return generate(Random(seed), kind_of(seed, ints), stresses, ints)


def cases(longest):
    """Hypothesis makes each of the generator's choices, so it can also shrink them. Wide tables need too many."""
    kinds = strategies.sampled_from([kind for kind in KINDS if kind != "wide"])
    programs = strategies.builds(generate, strategies.randoms(use_true_random=False), kinds)
    return programs.filter(lambda case: len(case.source) <= longest)
