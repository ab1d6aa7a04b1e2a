"""Collect the diagnostics of one run, so that an error in one declaration does not hide those in the others."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from perplc.support.diagnostics import CompileError, CompileLimitError, Diagnostic, beyond
from perplc.syntax import prelude
from perplc.types.model import TooLarge
from perplc_ir.source import Span
from perplc_runtime.support.limits import TYPE_SIZE

MOST_ERRORS = 50


class Report:
    def __init__(self) -> None:
        self.errors: list[Diagnostic] = []
        self.warnings: list[Diagnostic] = []

    @contextlib.contextmanager
    def isolated(self, span: Span) -> Iterator[None]:
        """Note an error in the block, and go on after it. Passing a limit ends the run, since more work is slow."""
        try:
            yield
        except TooLarge:
            raise too_large(span) from None
        except CompileLimitError:
            raise
        except CompileError as fault:
            self.add(fault)

    def add(self, fault: CompileError) -> None:
        """Places in the prelude are left out: the user did not write them."""
        for diagnostic in fault.diagnostics:
            related = tuple([label for label in diagnostic.related if label.span.file != prelude.FILE])
            self.errors.append(replace(diagnostic, related=related))
        if len(self.errors) >= MOST_ERRORS:
            self.stop_if_failed()

    def stop_if_failed(self) -> None:
        if self.errors:
            raise CompileError(*sorted(dict.fromkeys(self.errors), key=lambda diagnostic: diagnostic.span))


def too_large(span: Span) -> CompileError:
    return beyond(TYPE_SIZE, "a type here has", span)
