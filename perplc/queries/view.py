"""How a model's tables and calls look to its user. An importer that rewrites their file has its own view."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perplc.queries.calls.call import Call
    from perplc_runtime.binding.bindings import Resolved
    from perplc_runtime.support.text import FilePath


class View:
    """The view of a program that is as the user wrote it. A view has no state: all it needs is in what it is shown."""

    def externs(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """What to bind, for what the user gave."""
        return given

    def tables(self, tables: dict[str, Any]) -> dict[str, Any]:
        """Weights, counts or derivatives, by parameter."""
        return tables

    def calls(self, calls: Sequence[Call]) -> tuple[Call, ...]:
        """The trees of a derivation."""
        return tuple(calls)

    def word(self, call: Call) -> str | None:
        """The word, if this call is a leaf of a parse tree."""
        return None

    def indented(self, calls: Sequence[Call], words: Sequence[str] | None) -> str:
        from perplc.queries.calls.call import indented

        return indented(calls, words)

    def bracketed(self, calls: Sequence[Call], words: Sequence[str] | None) -> str:
        from perplc.queries.calls.call import bracketed

        return bracketed(calls, words)

    def marginals(self, counts: dict[Call, float]) -> dict[Call, float]:
        return counts

    def save(self, path: FilePath, resolved: Resolved, parameter: str) -> None:
        from perplc_runtime.binding.table_writer import write_table

        write_table(path, resolved, parameter)
