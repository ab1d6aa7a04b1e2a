"""Choose the view that undoes an importer's rewriting. Pickled derivations of format 1 find `View` here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from perplc.queries.view import View


def view_of(notes: Mapping[str, Any] | None) -> View:
    if notes and notes.get("format") == "grammar":
        from perplc.formats.grammars.view import GrammarView

        return GrammarView()
    return View()
