"""Faults at a place in the program that only a call can show, such as an Int that overflows for this input."""

from perplc.support.diagnostics import CompileError
from perplc_runtime.support.errors import DataError, LimitError


class CallFault(CompileError, DataError):
    """It is shown as an error in the program is. In a batch or a corpus it is one row's error."""


class CallLimitFault(CallFault, LimitError):
    """The range of an Int is too large."""
