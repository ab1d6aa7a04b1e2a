"""Find the locals that must be copyable: those used twice on one path, and those that a `fix` captures.

Uses add up, except among alternatives of which only one runs.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from perplc.support.diagnostics import Label
from perplc.types import tree
from perplc.types.model import NAT, Constructor, Demand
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
        self.branches: list[tuple[tree.Case, tree.Pattern]] = []
        """Those that the current term is inside."""

    def visit(self, term: tree.Term) -> None:
        match term:
            case tree.Use():
                self._use(term.local, term.span)
            case tree.Amb() | tree.AdditiveTuple():
                self._alternatives(tree.children(term))
            case tree.If():
                self.visit(term.condition)
                self._alternatives([term.then, term.otherwise])
            case tree.Case():
                self.visit(term.scrutinee)
                self._alternatives(self._bodies(term))
            case tree.Fix():
                outer, self.fix = self.fix, term
                self.visit(term.body)
                self.fix = outer
            case _:
                for child in tree.children(term):
                    self.visit(child)

    def _bodies(self, case: tree.Case) -> Iterator[tree.Term]:
        for branch in case.branches:
            self.branches.append((case, branch.pattern))
            yield branch.body
            self.branches.pop()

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
        is_captured = self.fix is not None and local.number < self.fix.first_inner
        if self.fix and is_captured and not self.fix.name:
            message = f"`{local.name}` is used twice in this list, but its type {{}} cannot be copied"
            self.demands[local] = Demand("copy", local.type, message, Label(span, "this element is repeated"))
        elif self.fix and is_captured:
            message = f"`fix {self.fix.name}` captures `{local.name}`, but its type {{}} cannot be copied"
            related = (Label(local.span, "bound outside the `fix`"),)
            place = Label(span, "used again each time round")
            self.demands[local] = Demand("copy", local.type, message, place, related)
        elif local in self.used:
            message = f"`{local.name}` is used twice, but its type {{}} cannot be copied"
            related = (Label(self.used[local], "first use"),)
            advice = self._how_to_put_back(local)
            self.demands[local] = Demand("copy", local.type, message, Label(span, "second use"), related, advice)
        else:
            self.used[local] = span

    def _how_to_put_back(self, local: tree.Local) -> str:
        """The cure, if the local's first use was only to be looked at by a `case` around its second."""
        for case, pattern in self.branches:
            if not case.scrutinee.span.holds(self.used[local]):
                continue
            own = _pattern_for(local, case.scrutinee, pattern)
            others = [_pattern_for(local, case.scrutinee, branch.pattern) for branch in case.branches]
            if own and (rebuilt := _rebuilt(local.name, own, [each for each in others if each])):
                return (
                    f"the `case` took `{local.name}` apart, so put it back together: match it with `{rebuilt}`,\n"
                    f"and write `({rebuilt})` here. For an input or a literal, that costs nothing"
                )
        return ""


def _pattern_for(local: tree.Local, scrutinee: tree.Term, pattern: tree.Pattern) -> tree.Pattern | None:
    """The part of a pattern that matches the local, if that is the scrutinee or a field of it."""
    if isinstance(scrutinee, tree.Tuple):
        parts = pattern.fields or [pattern] * len(scrutinee.fields)
        return next(filter(None, [_pattern_for(local, *each) for each in zip(scrutinee.fields, parts)]), None)
    return pattern if isinstance(scrutinee, tree.Use) and scrutinee.local is local else None


def _rebuilt(name: str, pattern: tree.Pattern, column: Sequence[tree.Pattern]) -> str:
    """Text that is both a pattern and a term for what the pattern matches. `column` has those of all the branches."""
    heads = [each.head for each in column if isinstance(each.head, Constructor)]
    if not heads or heads[0].datatype is NAT:
        return ""
    unmatched = [each for each in heads[0].datatype.constructors if each not in heads]
    head = pattern.head if isinstance(pattern.head, Constructor) else (unmatched or heads)[-1]
    is_list = head.name == "Cons" and len(head.fields) == 2
    fields = [f"x{k + 1}" for k in range(len(head.fields))]
    if is_list:
        fields = [name[:-1] if name[1:].endswith("s") else "x", name]
    for k, field in enumerate(pattern.fields):
        if field.local and field.local.name != "_":
            fields[k] = field.local.name
    return " :: ".join(fields) if is_list else " ".join([head.name, *fields])
