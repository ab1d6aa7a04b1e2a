"""Find where each recursive type is folded and unfolded, and which locals each of those places captures.

Eliminating one type moves code, but changes no term's free locals. So the sites, found once, serve every order.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from perplc_ir import core
from perplc_ir.core import Local, Program
from perplc_ir.core_walk import FreeLocals, all_terms, bodies
from perplc_ir.source import Span

MOST_LINES_SHOWN = 4


class Site(NamedTuple):
    """`captured` has the free locals of the code that elimination would move: the body of the fold or unfold."""

    term: core.Fold | core.Unfold
    captured: tuple[Local, ...]


@dataclass(frozen=True, slots=True)
class Sites:
    """By the name of the recursive type, in the order written."""

    folds: Mapping[str, Sequence[Site]]
    unfolds: Mapping[str, Sequence[Site]]


def find_sites(program: Program) -> Sites:
    free = FreeLocals()
    folds: dict[str, list[Site]] = {}
    unfolds: dict[str, list[Site]] = {}
    for term in dict.fromkeys(term for term in all_terms(bodies(program)) if isinstance(term, core.Fold | core.Unfold)):
        if isinstance(term, core.Fold):
            folds.setdefault(folded_name(term), []).append(Site(term, free.of(term.body)))
        else:
            captured = tuple([local for local in free.of(term.body) if local is not term.local])
            unfolds.setdefault(folded_name(term), []).append(Site(term, captured))
    return Sites(folds, unfolds)


def folded_name(term: core.Fold | core.Unfold) -> str:
    type = term.type if isinstance(term, core.Fold) else term.value.type
    assert isinstance(type, core.Recursive)
    return type.name


def whereabouts(spans: Sequence[Span], main_file: str) -> str:
    """Some places, in words: by line in the user's main file, and by file elsewhere."""
    lines = [str(line) for line in sorted({span.line for span in spans if span.file == main_file})]
    shown = ", ".join(lines[:MOST_LINES_SHOWN]) + ", ..." * (len(lines) > MOST_LINES_SHOWN)
    files = dict.fromkeys(f"in {span.file}" for span in spans if span.file != main_file)
    return " and ".join([f"on line{'s' * (len(lines) > 1)} {shown}"] * bool(lines) + list(files))
