"""Load a kernel's object code, describe a bound plan to it, and run it."""

from perplc_runtime.native.code import NativeCode, Target, checked_mode, host_target
from perplc_runtime.native.executor import NativeExecutor

__all__ = ["NativeCode", "NativeExecutor", "Target", "checked_mode", "host_target"]
