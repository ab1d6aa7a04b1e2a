"""The Earley parser of `perplc_runtime.streams` as native code. It suits every grammar, so it is compiled only once."""

from __future__ import annotations

import functools
import os
from typing import Any

import perplc_runtime.streams
from perplc.codegen.toolchain import cached
from perplc_runtime.native.code import check_platform, host_target, load_object
from perplc_runtime.streams.machines import Native
from perplc_runtime.support import cache


@functools.cache
def native_parser() -> Native:
    check_platform()
    target, version = host_target(), cache.code_version(os.path.dirname(perplc_runtime.streams.__file__))

    def make(_: Any) -> Any:
        from perplc.codegen.streams.library import library

        return library(target)

    return Native(load_object(*cached("streams", target, [version], make)))
