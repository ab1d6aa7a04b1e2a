"""Keep subnormal numbers while perplc works, even if another library has set the processor to flush them to 0.

`torch.set_flush_denormal(True)` does that for its thread, and so does loading a library built with `-ffast-math`.
Threads inherit the mode from the one that starts them, so ours get the right one too.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

LEAST_NORMAL = sys.float_info.min
ENVIRONMENT_BYTES = 256
"""More than any platform's `fenv_t` takes."""
WINDOWS_SUBNORMAL_MODE = 0x03000000


def keeping_subnormals(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if LEAST_NORMAL / 2 * 2 == LEAST_NORMAL:
            return function(*arguments, **keywords)
        with _default_mode():
            return function(*arguments, **keywords)

    return call


@contextlib.contextmanager
def _default_mode() -> Iterator[None]:
    import ctypes

    if sys.platform == "win32":
        control = ctypes.cdll.ucrtbase._controlfp
        restore = functools.partial(control, control(0, 0), WINDOWS_SUBNORMAL_MODE)
        control(0, WINDOWS_SUBNORMAL_MODE)
    else:
        library, saved = ctypes.CDLL(None), ctypes.create_string_buffer(ENVIRONMENT_BYTES)
        library.fegetenv(saved)
        restore = functools.partial(library.fesetenv, saved)
        # `FE_DFL_ENV` is an object's address on macOS and the BSDs, and -1 in Linux's C libraries.
        symbols = (getattr(library, name, None) for name in ("_FE_DFL_ENV", "__fe_dfl_env"))
        library.fesetenv(next((symbol for symbol in symbols if symbol is not None), ctypes.c_void_p(-1)))
    try:
        yield
    finally:
        restore()
