"""Reading a list of arrays at once gives what their own attributes say."""

import numpy as np
import pytest

from perplc_runtime.inputs import headers
from perplc_runtime.inputs.headers import headers_of, joined

MATRIX = np.arange(2000).reshape(20, 100)
LISTS = {
    "rows": list(MATRIX),
    "rows backwards": list(MATRIX[::-1, 3:9]),
    "one row again and again": [MATRIX[2]] * 9,
    "columns": list(MATRIX.T),
    "short": [np.arange(n, dtype=np.int16) for n in (3, 0, 5, 1, 0, 7, 2, 2, 9)],
    "long": [np.arange(n, dtype=np.uint8) for n in range(100, 110)],
    "empty": [np.zeros(0, int) for _ in range(9)],
    "few": [np.arange(3), np.arange(2)],
    "big-endian": [np.arange(n, dtype=">i4") for n in range(9)],
}


@pytest.mark.parametrize("is_usual", [True, False])
@pytest.mark.parametrize("name", LISTS)
def test_lists_are_joined(name, is_usual, monkeypatch):
    assert headers._has_usual_layout()
    monkeypatch.setattr(headers, "_has_usual_layout", lambda: is_usual)
    arrays = LISTS[name]
    assert joined(arrays, headers_of(arrays)).reshape(-1).tolist() == np.concatenate(arrays).tolist()


@pytest.mark.parametrize("axes", [0, 3])
def test_headers(axes):
    arrays = [
        np.zeros((n + 1, 4, 6), np.float32)[(slice(None, None, -2),) * 3 if axes else (0, 0, 0, ...)] for n in range(9)
    ]
    found = headers_of(arrays)
    assert found.addresses.tolist() == [each.ctypes.data for each in arrays]
    assert [*map(tuple, found.shapes)] == [each.shape for each in arrays]
    assert [*map(tuple, found.strides)] == [each.strides for each in arrays]


UNALIGNED = np.zeros(17, np.uint8)[1:].view(np.float64)


@pytest.mark.parametrize("odd", [None, 1.0, [1.0], np.zeros(2, int), np.zeros((2, 1)), np.ma.zeros(2), UNALIGNED])
@pytest.mark.parametrize("place", [0, 7])
def test_a_mixed_list_has_none(odd, place):
    arrays = [np.zeros(2) for _ in range(9)]
    arrays[place] = odd
    assert headers_of(arrays) is None
