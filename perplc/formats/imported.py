"""What an importer makes of a file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from perplc_ir.nodes import NamedTuple

if TYPE_CHECKING:
    from perplc_ir.fgg import FGG


class Imported(NamedTuple):
    """PERPL source or an FGG, and what to bind to it unless the user binds otherwise.

    `notes` is any JSON that the importer wants back later, from `program.origin.notes`.
    """

    program: str | FGG
    bindings: Mapping[str, Any] | None = None
    notes: Mapping[str, Any] | None = None
