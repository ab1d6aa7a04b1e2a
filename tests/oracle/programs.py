"""Random programs, from a seed or as a Hypothesis strategy."""

import itertools
from dataclasses import replace
from random import Random

from hypothesis import strategies

from oracle.draft import Draft
from oracle.machines import Machines
from oracle.terms import Terms

KINDS = ("closed", "open", "machine", "machine", "machine", "closed", "open", "machine", "machine", "wide")


def generate(random, kind, stresses=0):
    draft = Draft(random, wide=kind == "wide")
    draft.features.add(f"kind: {kind}")
    writer = Terms(draft, externs=kind == "open") if kind in ("closed", "open") else Machines(draft)
    case = draft.finish(writer.main())
    return replace(case, stresses=tuple(draft.stress(case) for _ in range(stresses)))


def from_seed(seed, stresses=0):
    return generate(Random(seed), KINDS[seed % len(KINDS)], stresses)


def cases(count, longest):
    """The first programs of at most this length. A fixed pool keeps a test the same whatever Hypothesis draws."""
    short = (case for case in map(from_seed, itertools.count()) if len(case.source) <= longest)
    return strategies.sampled_from(list(itertools.islice(short, count)))
