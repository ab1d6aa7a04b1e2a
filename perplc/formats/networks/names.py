"""Split lists of names, in formats whose writers do not quote a name that has spaces or commas in it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence

from perplc.formats.networks.scanner import QUOTED
from perplc.formats.places import Place
from perplc_runtime.values.names import quote, suggestion

WORD = re.compile(rf"{QUOTED}|[^\s,]+")
MOST_WORDS = 32
"""In one name without quotes."""


def unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name


def words(text: str) -> list[str]:
    return [unquoted(word) for word in WORD.findall(text)]


def counted_names(text: str, count: int) -> list[str]:
    """The first way of splitting that gives `count` names; failing all, the words."""
    if len(plain := words(text)) == count:
        return plain
    # The last two keep the commas of intervals such as `(1, 2]`, and of tuples.
    brackets, tight_comma = r"[(\[][^()\[\]]*[)\[\]]", r",(?!\s)"
    for part in ("[^,]", f"[^,]|{tight_comma}", f"{brackets}|[^,]", f"{brackets}|[^,]|{tight_comma}"):
        names = [unquoted(name.strip()) for name in re.findall(rf"\s*{QUOTED}\s*|(?:{part})+", text)]
        if len(names) == count and all(names):
            return names
    return plain


def variables(text: str, known: Collection[str], place: Place) -> list[str]:
    """Any number of the network's variables."""
    if (names := _split(text, lambda _: known, None, place)) is None:
        unknown = next(name for name in words(text) if name not in known)
        raise place.fault(f"there is no variable {quote(unknown)}{suggestion(unknown, list(known))}")
    return names


def parent_states(text: str, parents: Sequence[str], states: Mapping[str, Sequence[str]], place: Place) -> list[str]:
    """A state of each parent."""
    names = _split(text, lambda number: states[parents[number]] if number < len(parents) else (), len(parents), place)
    if names is not None:
        return names
    for parent, state in zip(parents, counted_names(text, len(parents))):
        if state not in states[parent]:
            raise place.fault(f"{quote(state)} is not a state of {parent}{suggestion(state, states[parent])}")
    raise place.fault(f"expected one state for each parent ({', '.join(parents)}), but found {quote(text)}")


def _split(text: str, known: Callable[[int], Collection[str]], count: int | None, place: Place) -> list[str] | None:
    """Names of which number k is in `known(k)`. The commas decide if they can, and otherwise one way must fit."""
    names = [unquoted(part.strip()) for part in text.split(",")]
    if count in (None, len(names)) and all(name in known(number) for number, name in enumerate(names)):
        return names
    spans = [word.span() for word in WORD.finditer(text)]
    # ways[i] has, for each number of names, up to two ways to split the first i words.
    ways: list[dict[int, list[list[str]]]] = [{} for _ in range(len(spans) + 1)]
    ways[0][0] = [[]]
    for first, (start, _) in enumerate(spans):
        for last, (_, end) in enumerate(spans[first : first + MOST_WORDS], first + 1):
            name = unquoted(text[start:end])
            for number, found in ways[first].items():
                if name in known(number):
                    longer = ways[last].setdefault(number + 1 if count else 0, [])
                    longer[:] = [*longer, *([*way, name] for way in found)][:2]
    complete = ways[-1].get(count or 0, [])
    if len(complete) > 1:
        raise place.fault(f"{quote(text)} can be read as {complete[0]} or as {complete[1]}; put each name in quotes")
    return complete[0] if complete else None
