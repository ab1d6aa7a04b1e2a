"""The parameters and result of each of the user's globals, as queries about its calls see them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from perplc_ir.domains import Domain


class Signature(NamedTuple):
    """One instance of the global `name`.

    `domains` has the parameters' and then the result's, with None for a value that is or holds a recursive one or a
    function. `arguments` says which argument of the instance's nonterminal each is. `inputs` are those that a call can
    have a span of. The prelude's globals are not `is_shown` in derivations.
    """

    name: str
    parameters: tuple[str, ...]
    domains: tuple[Domain | None, ...]
    arguments: tuple[int, ...]
    inputs: tuple[str, ...]
    is_shown: bool

    def finite(self) -> Iterator[tuple[int, Domain]]:
        """The place and the domain of each value that a call shows."""
        return ((place, domain) for place, domain in enumerate(self.domains) if domain is not None)
