"""A batch reads the same with and without the native routines, and as its rows do one by one."""

import numpy as np
import pytest

import perplc
from fused_models import kernel
from perplc.api.kernel import model_of
from perplc.engine.batch import Batch
from perplc.engine.specialising import load_batch_routines
from perplc_runtime.inputs import routines
from perplc_runtime.inputs.headers import IntList, headers_of, read_list
from perplc_runtime.inputs.stacks import CallStack

MATRIX = np.arange(2000).reshape(20, 100) % 7
LISTS = {
    "a matrix": MATRIX,
    "a matrix by columns": MATRIX.T,
    "rows": list(MATRIX),
    "rows backwards": list(MATRIX[::-1, 9:3:-1]),
    "one row again and again": [MATRIX[2]] * 9,
    "columns": list(MATRIX.astype(np.int32).T),
    "int32": [np.arange(n, dtype=np.int32) % 7 for n in (3, 0, 5, 1, 0, 17, 2, 2, 9)],
    "int16": [np.arange(n, dtype=np.int16) for n in (3, 0, 5)],
    "empty": [np.zeros(0, int) for _ in range(9)],
    "big-endian": [np.arange(n, dtype=">i4") for n in range(7)],
    "long": [np.arange(30_001) % 7],
}


@pytest.fixture(autouse=True, params=["native", "numpy"])
def way(request, monkeypatch):
    load_batch_routines(may_compile=True)
    assert routines.loaded
    if request.param == "numpy":
        monkeypatch.setattr(routines, "loaded", None)
    return request.param


def encoded(model, columns):
    batch = Batch.of(model_of(model), columns)
    return batch.calls(batch.model.runner().encode)


def hmm():
    return kernel("hmm").bind(start=np.ones(2), step=np.ones((2, 2)), emit=np.ones((2, 7)))


def crf():
    return kernel("crf").bind(start=np.ones(3), step=np.ones((3, 3)))


@pytest.mark.parametrize("name", LISTS)
def test_lists_are_joined(name):
    found = [call.columns[0].tolist() for call in encoded(hmm(), {"w": LISTS[name]})]
    assert found == [[*row.tolist(), 0] for row in LISTS[name]]


@pytest.mark.parametrize("place", [0, 5, 10])
@pytest.mark.parametrize("bad", [-1, 7, 2**32 + 1, -(2**63)])
def test_an_index_out_of_range_is_found(bad, place):
    rows = [np.zeros(11, np.int64) for _ in range(3)]
    rows[1][place] = bad
    with pytest.raises(perplc.DataError, match=f"index 1 of the batch.* {bad} at index {place} is out of range"):
        encoded(hmm(), {"w": rows})


def test_tables_are_cut_to_their_extents():
    tables = [np.arange(60.0).reshape(10, 6)[: n + 2, ::-2] for n in (4, 1, 7)]
    calls = encoded(crf(), {"n": [4, 1, 7], "emit": tables})
    assert isinstance(calls, CallStack)
    assert [call.tables[0].values.tolist() for call in calls] == [table[:-2].tolist() for table in tables]
    assert [call.lengths for call in encoded(crf(), {"emit": tables})] == [(6,), (3,), (9,)]


@pytest.mark.parametrize(("n", "shape"), [(5, (4, 3)), (-1, (4, 3)), (4, (4, 2)), (4, (4, 4))])
def test_a_table_that_does_not_fit_is_named(n, shape):
    with pytest.raises(perplc.DataError, match="at index 2 of the batch"):
        encoded(crf(), {"n": [4, 3, n], "emit": [np.ones((4, 3)), np.ones((4, 3)), np.ones(shape)]})


@pytest.mark.parametrize("axes", [0, 3])
def test_headers(axes):
    index = (slice(None, None, -2),) * 3 if axes else (0, 0, 0, ...)
    arrays = [np.zeros((n + 1, 4, 6), np.float32)[index] for n in range(9)]
    assert headers_of(arrays).fields.T.tolist() == [[each.ctypes.data, *each.shape, *each.strides] for each in arrays]


UNALIGNED = np.zeros(17, np.uint8)[1:].view(np.float64)


@pytest.mark.parametrize("odd", [None, 1.0, [1.0], np.zeros(2, int), np.zeros((2, 1)), np.ma.zeros(2), UNALIGNED])
@pytest.mark.parametrize("place", [0, 7])
def test_a_mixed_list_has_no_headers(odd, place):
    arrays = [np.zeros(2) for _ in range(9)]
    arrays[place] = odd
    assert headers_of(arrays) is None


def test_only_plain_ints_of_64_bits_are_read_at_once(way):
    numbers = [0, -1, 2**63 - 1, -(2**63)]
    assert way == "numpy" or read_list(numbers).numbers.tolist() == numbers
    assert not any(isinstance(read_list([1, odd]), IntList) for odd in (2**63, -(2**63) - 1, True, 1.0, "1", None))
