import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Kernels are built with bounds checks, in a cache of the tests' own that later runs reuse.
os.environ.setdefault("PERPLC_CHECKED", "1")
os.environ.setdefault("PERPLC_CACHE", str(Path(__file__).resolve().parents[1] / "build" / "test-cache"))


def pytest_addoption(parser):
    parser.addoption("--update-golden", action="store_true", help="rewrite the golden files instead of comparing")


@pytest.fixture
def shared():
    """The folder of public data sets and reference programs beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the reference data beside the checkout is absent")
    return SHARED


@pytest.fixture
def golden(request):
    """Compare text with `tests/golden/NAME`."""

    def compare(name, text):
        path = Path(__file__).parent / "golden" / name
        if request.config.getoption("--update-golden"):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        assert text == path.read_text(encoding="utf-8")

    return compare
