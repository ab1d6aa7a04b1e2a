"""A place in an imported file, for errors and warnings that point at it."""

from __future__ import annotations

import warnings
from typing import NamedTuple

from perplc.support.diagnostics import error
from perplc_ir.source import Span
from perplc_runtime.support.errors import DataWarning, PerplError


class Place(NamedTuple):
    """A stretch of a file's text."""

    file: str
    text: str
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.text.count("\n", 0, self.start) + 1

    def fault(self, complaint: str) -> PerplError:
        line, column = self.line, self.start - self.text.rfind("\n", 0, self.start)
        width = len(self.text[self.start : self.end].partition("\n")[0])
        return error(complaint, Span(self.file, line, column, line, column + width)).with_sources(
            {self.file: self.text}
        )

    def warn(self, complaint: str) -> None:
        warnings.warn(f"{self.file}:{self.line}: {complaint}", DataWarning, stacklevel=2)
