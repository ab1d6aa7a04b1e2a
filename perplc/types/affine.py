"""Find the locals that must be copyable: those used twice on one path, and those that a `fix` captures.

Uses add up, except among alternatives of which only one runs.
"""

from __future__ import annotations

from collections.abc import Iterable

from perplc.support.diagnostics import Label
from perplc.types import tree
from perplc.types.model import Demand
from perplc_ir.source import Span


def copies(body: tree.Term) -> Iterable[Demand]:
    counter = _Counter()
    counter.visit(body)
    return counter.demands.values()


class _Counter:
    def __init__(self) -> None:
        self.used: dict[tree.Local, Span] = {}
        """In order of first use, so that an alternative's own uses can be taken off the end."""
        self.demands: dict[tree.Local, Demand] = {}
        self.fix: tree.Fix | None = None

    def visit(self, term: tree.Term) -> None:
        match term:
            case tree.Use():
                self._use(term.local, term.span)
            case tree.Amb() | tree.Menu():
                self._alternatives(tree.children(term))
            case tree.If() | tree.Case():
                test, *branches = tree.children(term)
                self.visit(test)
                self._alternatives(branches)
            case tree.Fix():
                outer, self.fix = self.fix, term
                self.visit(term.body)
                self.fix = outer
            case _:
                for child in tree.children(term):
                    self.visit(child)

    def _alternatives(self, terms: Iterable[tree.Term]) -> None:
        before = len(self.used)
        anywhere: dict[tree.Local, Span] = {}
        for term in terms:
            self.visit(term)
            while len(self.used) > before:
                anywhere.setdefault(*self.used.popitem())
        self.used.update(anywhere)

    def _use(self, local: tree.Local, span: Span) -> None:
        if local in self.demands:
            return
        if self.fix and local.number < self.fix.first_inner:
            message = f"`fix {self.fix.name}` captures `{local.name}`, but its type {{}} cannot be copied"
            related = (Label(local.span, "bound outside the `fix`"),)
            place = Label(span, "used again each time round")
            self.demands[local] = Demand("copy", local.type, message, place, related)
        elif local in self.used:
            message = f"`{local.name}` is used twice, but its type {{}} cannot be copied"
            related = (Label(self.used[local], "first use"),)
            self.demands[local] = Demand("copy", local.type, message, Label(span, "second use"), related)
        else:
            self.used[local] = span
