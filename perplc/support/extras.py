"""Import an optional library, or say how to install it."""

from __future__ import annotations

import importlib
from typing import Any

from perplc_runtime.support.errors import PerplError


def require(module: str, extra: str, purpose: str) -> Any:
    """`extra` is the extra of perplc that brings `module`, and `purpose` starts the sentence that says it is needed."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PerplError(
            f"{purpose} needs {package} ({error}). Install it with: pip install 'perplc[{extra}]'"
        ) from None
    except Exception as error:  # A shared library is missing, or the package was made for another NumPy.
        raise PerplError(
            f"{purpose} needs {package}, which is installed but cannot be imported ({type(error).__name__}: {error})"
        ) from error
