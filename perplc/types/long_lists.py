"""Write a long list whose elements are computed, but are mostly the same few expressions, as a loop over a literal.

    [a, b, a, a]   is   (fix go. \\codes. case codes of End => [] | A more => a :: go more | B more => b :: go more)
                            (A (B (A (A End))))

Each element still runs once and in order. But each expression is compiled only once, and the literal is flat.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from perplc.types import tree
from perplc.types.model import Applied, Constructor, Datatype, Tag
from perplc.types.names import Names
from perplc_ir import ast
from perplc_ir.source import Span

SHORTEST = 1000
FEWEST_REPEATS = 8
"""On average, for each expression."""


def as_loop(syntax: ast.List, names: Names, resolve: Callable[[ast.Term], tree.Term]) -> tree.Term | None:
    """None if the list is not of that kind."""
    if syntax.rest or len(syntax.elements) < SHORTEST:
        return None
    texts = [_text(element) for element in syntax.elements]
    repeats, span = Counter(texts), syntax.span
    if len(repeats) * FEWEST_REPEATS > len(texts):
        return None
    distinct: dict[str, ast.Term] = {}
    for text, element in zip(texts, syntax.elements):
        distinct.setdefault(text, element)
    # A loop can capture only copyable locals. Those of a repeated element must be so in any case.
    single = ast.walk(*[element for text, element in distinct.items() if repeats[text] == 1])
    if any(isinstance(node, ast.Name) and node.text in names.locals for node in single):
        return None

    end, *links = _codes(len(distinct), span).constructors
    loop, codes = tree.Fix(span, "", names.next_local), names.new_local("codes", span)
    branches = [tree.Branch(tree.Pattern(span, end), resolve(ast.Name("Nil", span)), names.next_local)]
    for link, element in zip(links, distinct.values()):
        more, first_inner = names.new_local("more", span), names.next_local
        more.is_used = True
        rest = tree.Apply(span, tree.Recur(span, loop), [tree.Use(span, more)])
        body = tree.Apply(element.span, resolve(ast.Name("Cons", span)), [resolve(element), rest])
        branches.append(
            tree.Branch(tree.Pattern(span, link, [tree.Pattern(span, None, local=more)]), body, first_inner)
        )
    names.definition.cases.append(tree.Case(span, tree.Use(span, codes), branches))
    loop.body = tree.Lambda(span, codes, names.definition.cases[-1])
    items = {text: (link, span) for text, link in zip(distinct, links)}
    return tree.Apply(span, loop, [tree.Constant(span, [*[items[text] for text in texts], (end, span)])])


def _text(element: ast.Term) -> str:
    """A name applied to names, which is the usual element, is spelled without the printer."""
    if isinstance(element, ast.Apply):
        words = [part.text for part in (element.function, *element.arguments) if isinstance(part, ast.Name)]
        if len(words) > len(element.arguments):
            return " ".join(words)
    return ast.show_node(element)


def _codes(count: int, span: Span) -> Datatype:
    """A list with a constructor for each of `count` expressions. No user's type can have its name."""
    datatype = Datatype(f"elements of {count}", 0, span)
    datatype.tags, datatype.recursive = (Tag(),), datatype
    Constructor("End", datatype, span)
    for number in range(count):
        Constructor(f"Element{number + 1}", datatype, span).fields = (Applied(datatype, (), datatype.tags, span),)
    return datatype
