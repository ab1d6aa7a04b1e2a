"""Bind hands a large system to the compiled solver, which agrees with the interpreted one."""

import numpy as np
import pytest

import perplc
from perplc import large_systems
from perplc_runtime import solver

BRANCHING = """
extern data Kind;
extern children : Kind -> Maybe (Kind, Kind);
extern first : Kind;
define dies k = case children k of Nothing -> () | Just (a, b) -> let () = dies a in dies b;
dies first
"""


def test_a_critical_branching_process_dies_out(monkeypatch):
    monkeypatch.setattr(large_systems, "WORTH_COMPILING", 1)
    monkeypatch.setattr(solver, "interpret", None)
    children = np.hstack([np.full((4, 1), 1 / 2), np.full((4, 16), 1 / 32)])
    model = perplc.compile(BRANCHING).bind(Kind=4, children=children, first={0: 1.0})
    assert model().weight() == pytest.approx(1, rel=1e-12)
