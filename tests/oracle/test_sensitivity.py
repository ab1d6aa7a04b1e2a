"""The cross-check can fail: with a pass broken on purpose, random programs soon show a wrong number."""

import itertools

import pytest

from oracle import compare, programs
from perplc.lower import discards, equality
from perplc.planner import zones
from perplc.types import addition

MOST_PROGRAMS = 60


def lose_dropped_closures(patch):
    """Discarding a closure fails, as if its weight were 0."""
    real = discards._Discarder.after_discarding

    def broken(self, locals, body):
        locals = list(locals)
        if any(discards._is_closure(local.type) for local in locals):
            return equality.failure(body.type, body.span)
        return real(self, locals, body)

    patch.setattr(discards._Discarder, "after_discarding", broken)


def stop_comparing_early(patch):
    """`==` calls two values the same when their constructors differ."""
    patch.setattr(equality._Test, "different", equality._Test.same)


def narrow_the_supports(patch):
    """A block's support leaves out the cells where two of its positions are equal."""
    real = zones.Zone.project

    def broken(self, positions, inputs):
        bounds = real(self, positions, inputs)
        return {(u, v): -1 if u != v and bound == 0 and bounds[v, u] > 1 else bound for (u, v), bound in bounds.items()}

    patch.setattr(zones.Zone, "project", broken)


def add_one_too_many(patch):
    """`m + n` is one too many."""
    real = addition.Addition.add
    patch.setattr(
        addition.Addition,
        "add",
        lambda self, operands, *rest: addition.construct(1, [real(self, operands, *rest)], *rest),
    )


@pytest.mark.parametrize(
    ("sabotage", "mark"),
    [
        (lose_dropped_closures, "\\"),
        (stop_comparing_early, "=="),
        (narrow_the_supports, "extern w"),
        (add_one_too_many, " + "),
    ],
)
def test_a_broken_pass_is_caught(sabotage, mark, monkeypatch, tmp_path):
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path))
    sabotage(monkeypatch)
    cases = (case for case in map(programs.from_seed, range(1500)) if mark in case.source and len(case.source) < 700)
    for case in itertools.islice(cases, MOST_PROGRAMS):
        try:
            compare.check(case, variants=False)
        except compare.Fault as fault:
            if "interpreter" in fault.kind:
                break
    else:
        pytest.fail("no wrong number was noticed")
    monkeypatch.undo()
    monkeypatch.setenv("PERPLC_CACHE", str(tmp_path / "mended"))
    assert "answered" in compare.check(case, variants=False)
