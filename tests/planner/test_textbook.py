"""Textbook models, each in several spellings. All give the same answer, at the cost that the line before each states.

A file has the declarations that its spellings share, and then each spelling after a line `-- costs ...`.
"""

import ast
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import perplc
from perplc.api.kernel import model_of
from perplc_ir.cost import Monomial
from perplc_ir.domains import domain_size
from perplc_ir.plan_text import show_monomial

MODELS = sorted((Path(__file__).parent / "textbook").glob("*.txt"))


def leading_terms(plan):
    """The terms with a length that no other term outgrows."""
    shapes = [Counter(factors) for _, factors in plan.time if any(each.kind == "length" for each in factors)]
    leading = (shape for shape in shapes if not any(shape < other for other in shapes))
    return {show_monomial(plan, Monomial(1, tuple(shape.elements()))) for shape in leading}


def random_tables(interface, given):
    sizes = {name: given[name] for name in interface.open_types}
    for name, (of, offset) in interface.extents.items():
        sizes[name] = offset + (len(given[of]) if isinstance(given[of], list) else given[of])
    rng = np.random.default_rng(0)
    return {
        each.name: rng.random([domain_size(domain, interface.datatypes, sizes) for domain in each.domains]) / 3
        for each in interface.parameters
    }


def spellings(path):
    shared, *parts = re.split(r"^-- costs (.*)\n", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
    given = ast.literal_eval(re.search(r"-- given: (.*)", shared)[1])
    for cost, text in zip(parts[::2], parts[1::2]):
        kernel = perplc.compile(shared + text, backend="numpy")
        model = model_of(kernel)
        result = kernel.bind(**given, **random_tables(model.interface, given))()
        yield set(cost.split(" + ")), leading_terms(model.plan), dict(result.items())


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_each_spelling_has_the_textbook_cost_and_the_same_answer(path):
    expected, found, answers = zip(*spellings(path))
    assert found == expected
    assert len(answers) > 1
    assert sum(answers[0].values()) > 0
    for answer in answers[1:]:
        assert answer == pytest.approx(answers[0], rel=1e-9, abs=0)
