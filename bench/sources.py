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


def long_literal(n: int, prefix: str = "") -> str:
    """Each element of a list has weight 1/2. With a prefix such as `not `, the elements are computed."""
    count = "define halve xs = case xs of Nil -> () | Cons _ more -> factor 0.5 in halve more;"
    return f"{count}\nhalve [{', '.join(prefix + ('True' if k % 3 else 'False') for k in range(n))}]"


def dice(count: int) -> str:
    return f"define die = amb 1 2 3 4 5 6\n{' + '.join(['die'] * count)}"


def wide_case(branches: int) -> str:
    """It is true."""
    lines = [f"data T = {' | '.join(f'C{k}' for k in range(branches))}", "define next x = case x of"]
    return "\n".join([*lines, *(f"  C{k} => C{(7 * k + 1) % branches}" for k in range(branches)), "next C0 == C1"])


def nested_tuple(depth: int) -> str:
    """It is true."""
    return f"define nested = {'(True, ' * depth}False{')' * depth}\nlet (first, _) = nested in first"


def chain_network(variables: int) -> str:
    """A BIF file."""
    lines = [f"variable x{k} {{ type discrete [2] {{ a, b }}; }}" for k in range(variables)]
    lines += [f"probability (x{k + 1} | x{k}) {{ (a) 0.9, 0.1; (b) 0.2, 0.8; }}" for k in range(variables - 1)]
    return "\n".join(["network chain {}", *lines, "probability (x0) { table 0.4, 0.6; }"])


def many_shapes(fields: int) -> str:
    """Its result has 3^fields shapes."""
    many = f"define many = ({', '.join(['draw'] * fields)})"
    return f"data T = A Bool | B Bool | C\ndefine draw = amb (A True) (B False) C\n{many}\nmany"


def many_remainders(rules: int) -> str:
    """A grammar whose symbols are Ints."""
    bodies = (f"(gen (mod (x * {k} + 1) 17) (gen (mod (x + {k}) 17) rest))" for k in range(2, 2 + rules))
    gen = f"define gen (x : Int) rest = amb (mod x 5 :: rest) {' '.join(bodies)}"
    return f"extern w : List Int\n{gen}\nobserve gen 0 [] == w in ()"


def many_maybes(count: int) -> str:
    """A loop over an input whose arguments have 2^count shapes."""
    names = [f"x{k}" for k in range(count)]
    halves = (f"({', '.join(half)})" for half in (names[: count // 2], names[count // 2 :]))
    lines = ["extern w : List Bool", "define draw = amb Nothing (Just True) (Just False)"]
    lines += [f"define go {' '.join(names)} xs = case xs of", f"  [] => {' == '.join(halves)}"]
    return "\n".join([*lines, f"  _ :: more => go {' '.join(names[1:])} draw more", f"go{' draw' * count} w"])
