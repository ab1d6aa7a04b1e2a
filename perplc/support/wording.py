"""Phrases that diagnostics share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence


def alternatives(phrases: Sequence[str], conjunction: str = "or") -> str:
    return f"{', '.join(phrases[:-1])} {conjunction} {phrases[-1]}" if len(phrases) > 1 else "".join(phrases)


def counted(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'s' * (number != 1)}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A question that offers the known name most like a misspelt one, or nothing if none is close."""
    import difflib

    spellings = {other.lower(): other for other in known if other != name and abs(len(other) - len(name)) <= 3}
    close = difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=0.66) if len(name) < 100 else []
    return f"did you mean `{spellings[close[0]]}`?" if close else ""
