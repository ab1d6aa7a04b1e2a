"""Whatever `save_table` writes reads back exactly, or is refused before anything is written."""

import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import perplc
from perplc.api.kernel import model_of
from perplc_runtime.support.decimals import decimal_text, from_decimal

pytestmark = pytest.mark.filterwarnings("error::perplc_runtime.support.errors.DataWarning")

SOURCE = """
extern data Name
data Rhs = Empty | One Name | Two Name Bool
extern word : Name
extern step : Name -> Name
extern rule : (Name, Bool) -> Rhs
extern n : Int
extern score : Fin n -> Name -> ()
()
"""
SUFFIXES = [".tsv", ".csv", ".json", ".npy"]
AWKWARD = ["weight", "result", "0", "1", "0.5", "inf", "()", "(a, b)", "Total", "Unnamed: 0", "# a", "sep=;", "e\u0301"]
NAMES = st.sampled_from(AWKWARD) | st.text(" \t\n\r\"'\\,;()[{=+@#%a1.\0\x1a\x85\xa0\u2028\ufeff猫", max_size=4)
KEYS = {
    "word": NAMES,
    "step": st.tuples(NAMES, NAMES),
    "rule": st.tuples(
        st.tuples(NAMES, st.booleans()),
        st.just("Empty") | st.tuples(st.just("One"), NAMES) | st.tuples(st.just("Two"), NAMES, st.booleans()),
    ),
    "score": st.tuples(st.integers(0, 3), NAMES, st.just(())),
}
WEIGHTS = st.floats(min_value=0) | st.sampled_from([1.234, 1.0, 1234.0, 5e-324])
LOGS = st.floats(-1e9, 1e9) | st.floats(-750, -700) | st.just(-math.inf)
QUICK = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def kernel():
    return perplc.compile(SOURCE, "numpy")


def exact_weights(kernel, name):
    """Each block's nonzero entries, with every bit of their weights."""
    blocks = model_of(kernel).resolved.blocks[name]
    return [sorted(zip(*(part.tolist() for part in block.entries()))) for block in blocks]


def check_round_trip(model, name, folder, may_refuse):
    for suffix in SUFFIXES:
        (path := folder / f"t{suffix}").unlink(missing_ok=True)
        try:
            model.save_table(name, path)
        except perplc.DataError:
            assert suffix in may_refuse and not path.exists()
        else:
            assert exact_weights(model.bind(**model.open_types, **{name: path}), name) == exact_weights(model, name)


@pytest.mark.parametrize("name", KEYS)
@QUICK
@given(data=st.data(), is_log=st.booleans())
def test_a_mapping_reads_back(kernel, tmp_path_factory, name, data, is_log):
    table = data.draw(st.dictionaries(KEYS[name], LOGS if is_log else WEIGHTS, max_size=4))
    model = kernel.bind(**{name: perplc.Log(table) if is_log else table})
    check_round_trip(model, name, folder := tmp_path_factory.getbasetemp(), [".npy"] * is_log)
    for suffix in SUFFIXES[:3]:
        back = kernel.bind(**{name: folder / f"t{suffix}"})
        assert back.tables[name].keys() == table.keys()


@pytest.mark.parametrize(("name", "shape"), [("word", [2]), ("step", [2, 2]), ("rule", [2, 2, 7]), ("score", [3, 2])])
@QUICK
@given(data=st.data(), is_log=st.booleans(), names=st.just(2) | st.lists(NAMES, min_size=2, max_size=2, unique=True))
def test_an_array_reads_back(kernel, tmp_path_factory, name, shape, data, is_log, names):
    some = data.draw(st.lists(LOGS if is_log else WEIGHTS, min_size=1, max_size=5))
    table = np.resize(some, shape)
    model = kernel.bind(Name=names, **{name: perplc.Log(table) if is_log else table})
    check_round_trip(model, name, tmp_path_factory.getbasetemp(), [".npy", ".json"] * is_log)


@settings(QUICK, max_examples=100)
@given(st.floats(0.5, 1, exclude_max=True), st.integers(-1100, 1100) | st.integers(-(2**50), 2**50))
def test_a_weight_of_any_size_has_a_decimal(mantissa, exponent):
    assert from_decimal(Decimal(decimal_text(mantissa, exponent))) == (mantissa, exponent)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", "False,1e-400\nTrue,3e+999\n"),
        ("t.csv", ",False,True\n0,1e-400,3e999\n"),
        ("t.json", '{"False": 1e-400, "True": 3e999}'),
    ],
)
def test_a_file_keeps_weights_beyond_the_doubles(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    result = perplc.compile("extern coin : Bool; coin", "numpy").bind(coin=tmp_path / name)()
    assert result.log_weight(False) == pytest.approx(-400 * math.log(10), rel=1e-15)
    assert result.log_weight(True) == pytest.approx(999 * math.log(10) + math.log(3), rel=1e-15)
