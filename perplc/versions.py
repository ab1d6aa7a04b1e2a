"""Fingerprints of the code that makes plans and object code. What is stored is used only under the same ones."""

from __future__ import annotations

import functools
import os

import perplc_ir
import perplc_runtime
from perplc_runtime.support import cache


def compiler_version() -> str:
    """Covers all the code that a plan can depend on. An importer's output is part of a key, so its code need not be."""
    packages = (os.path.dirname(file or "") for file in (__file__, perplc_ir.__file__, perplc_runtime.__file__))
    return cache.code_version(*packages, without=("cli", "draw", "formats", "codegen", "native", "fused"))


@functools.cache
def _generator_source() -> str:
    """The specialising generator, in the folders called `fused`, keeps a fingerprint of its own."""
    runtime = os.path.dirname(perplc_runtime.__file__)
    folders = [os.path.join(os.path.dirname(__file__), "codegen"), os.path.dirname(perplc_ir.__file__)]
    folders += [os.path.join(runtime, name) for name in ("native", "solver", "weights")]
    return cache.code_version(*folders, without=("fused",))


def generator_version() -> str:
    """Object code is loaded only by the code that generated it, with the same llvmlite and in the same mode."""
    import llvmlite

    from perplc_runtime.native import checked_mode

    return f"{_generator_source()} llvmlite {llvmlite.__version__}{' checked' * checked_mode()}"


def host_version() -> str:
    """`generator_version`, and the processor."""
    from perplc_runtime.native import host_target

    return " ".join([generator_version(), *host_target()])
