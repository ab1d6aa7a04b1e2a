"""Programs of any size, for timing the compiler itself."""

from __future__ import annotations

from bench.settings import PROGRAMS
from bench.workloads import WORDS, Rules

TWO_LINES = "define flip = amb (factor 0.25 in True) (factor 0.75 in False);\nflip\n"


def paper_with_literal(n: int) -> str:
    text = (PROGRAMS / "paper_cyk.ppl").read_text(encoding="utf-8").replace("extern w : String;", "")
    return text.replace("== w", f"== {'(Cons A ' * n}Nil{')' * n}")


def as_branches(rules: Rules, start: str) -> str:
    """A grammar over the words `w0`, `w1`, ... with one `amb` branch for each rule. Its words are in capitals."""
    branches: dict[str, list[str]] = {}
    for (x, (kind, *children)), weight in rules.items():
        body = "rest"
        for child in reversed(children):
            body = f"Cons {child.upper()} ({body})" if kind == "Lexical" else f"gen {child} ({body})"
        branches.setdefault(x, []).append(f"(factor {weight!r} in {body})")
    lines = [
        f"data Symbol = {' | '.join(branches)};",
        f"data Word = {' | '.join(f'W{k}' for k in range(WORDS))};",
        "extern w : List Word;",
        "define gen x rest = case x of",
        *(f"  | {x} -> amb {' '.join(bodies)}" for x, bodies in branches.items()),
        f"; if gen {start} Nil == w then () else fail",
    ]
    return "\n".join(lines)


def chain(definitions: int) -> str:
    """Each definition passes on the one before, or with weight 1/1000 its negation."""
    step = "define f{1} = amb f{0} (factor 0.001 in if f{0} then False else True);"
    return "\n".join(["define f0 = True;", *(step.format(k, k + 1) for k in range(definitions)), f"f{definitions}"])


def long_literal(n: int) -> str:
    """Each element of a list has weight 1/2."""
    count = "define halve xs = case xs of Nil -> () | Cons _ more -> factor 0.5 in halve more;"
    return f"{count}\nhalve [{', '.join('True' if k % 3 else 'False' for k in range(n))}]"
