"""Check what `Kernel.reading` is given: a word for unknown words, and codes that stand for any of several symbols."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from perplc_ir.domains import Open
from perplc_ir.interface import Input
from perplc_runtime.binding.bindings import Bindings, Resolved
from perplc_runtime.support.errors import DataError
from perplc_runtime.support.text import compose
from perplc_runtime.values.names import Names, quote


def with_reading(resolved: Resolved, unknown: Any, ambiguous: Any) -> Bindings:
    """None leaves a setting as it is."""
    bindings = resolved.bindings
    if unknown is not None:
        if not isinstance(unknown, str):
            raise DataError(f"`unknown` is one of the model's words, not {quote(unknown)}")
        bindings = replace(bindings, unknown=unknown)
    if ambiguous is not None:
        if not isinstance(ambiguous, Mapping) or not all(isinstance(code, str) for code in ambiguous):
            raise DataError(f'`ambiguous` maps codes to symbols, as in {{"R": "AG"}}, but is {quote(ambiguous)}')
        bindings = replace(bindings, ambiguous={compose(code): _meaning(code, ambiguous[code]) for code in ambiguous})
    return bindings


def _meaning(code: str, given: Any) -> tuple[str, ...]:
    """A string is letters, unless it has spaces."""
    if isinstance(given, str):
        given = given.split() if " " in given else given
    names = tuple(given) if isinstance(given, str | list | tuple | set | frozenset) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f"the code {quote(code)} must stand for letters or a list of names, not {quote(given)}")
    return names


def symbol_lists(resolved: Resolved) -> dict[Input, Names | None]:
    """The inputs that are lists of symbols, with the symbols if they are known."""
    types, found = resolved.types, {}
    for declared in resolved.interface.inputs:
        if declared.is_given and (chain := types.chain(declared.type)) and (element := chain.element):
            if isinstance(element, Open):
                found[declared] = types.open_types.get(element.name)
            elif names := types.names(element):
                found[declared] = names
    return found


def check_reading(resolved: Resolved) -> None:
    """Each setting must suit some input. That is judged once all the types are known."""
    bindings = resolved.bindings
    if (bindings.unknown is None and not bindings.ambiguous) or resolved.split.soft or resolved.split.lattices:
        return
    if not (lists := symbol_lists(resolved)):
        raise DataError("`unknown` and `ambiguous` are for an input that is a list of symbols")
    vocabularies = [names for names in lists.values() if names is not None]
    if len(vocabularies) < len(lists) or resolved.missing:
        return
    wanted: dict[str, tuple[str, ...]] = (
        {} if bindings.unknown is None else {"`unknown` must be a word": (bindings.unknown,)}
    )
    wanted |= {f"the code {quote(code)} must stand for symbols": names for code, names in bindings.ambiguous.items()}
    for subject, words in wanted.items():
        if all(None in map(names.get, words) for names in vocabularies):
            try:
                [*map(vocabularies[0].find, words)]
            except DataError as error:
                raise DataError(f"{subject} that the model has: {error}") from None
    for code in bindings.ambiguous:
        if all(names.names is None or names.get(code) is not None for names in vocabularies):
            reason = "its symbols have no names" if vocabularies[0].names is None else "it is one of the symbols"
            raise DataError(f"{quote(code)} cannot be an ambiguous code in this model: {reason}")
