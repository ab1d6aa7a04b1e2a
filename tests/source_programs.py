"""Run source text to its weights, or to its diagnostics."""

import math
import re
from fractions import Fraction

import pytest

from perplc import syntax, types
from perplc.support.deep import run_deep
from perplc.support.diagnostics import CompileError
from perplc_ir import ast, core_verify


def elaborated(text, warnings=None, file="test.ppl"):
    program = syntax.parse(text, file)
    ast.verify(program)
    result = types.elaborate(program, ([] if warnings is None else warnings).append)
    run_deep(core_verify.verify_affine, result)
    return result


def rejection(text, file="test.ppl"):
    with pytest.raises(CompileError) as caught:
        elaborated(text, file=file)
    return caught.value


def weights(text):
    import perplc

    return dict(perplc.compile(text, backend="numpy")().items())


def value(text):
    """The one value of a program that makes no choices."""
    ((result, weight),) = weights(text).items()
    assert weight == pytest.approx(1)
    return result


def expectations(text):
    """What the `-- expect: VALUE = WEIGHT` lines of a program say."""
    rows = re.findall(r"^-- expect: (.*) = (\S+)$", text, re.MULTILINE)
    return {shown: math.inf if weight == "inf" else float(Fraction(weight)) for shown, weight in rows}
