"""What the sugar means, checked by running programs."""

import itertools
import random
import re
from pathlib import Path

import pytest

import perplc
from api_programs import command
from perplc.support.diagnostics import CompileError
from source_programs import elaborated, expectations, value, weights

ROOT = Path(__file__).parents[2]

VALUES = {
    "(true && false, false || true, 1 != 2, 1 = 1 and 2 = 2)": (False, True, True, True),
    "(false && fail, true || fail)": (False, True),
    "let x = 2 in (x + 1, 1 + 2 + 3, 100 + 100)": (3, 6, 200),
    "(1 :: 2 :: [3], [(), (),])": ((1, 2, 3), ((), ())),
    "let Cons = \\a b. a in [True]": True,
    "data W = Nil | Cons Bool W; length (append [True] (reverse [False, False]))": 3,
    "data Maybe a = None | Some a; (Some True, maybe False not (Just False))": (("Some", True), True),
    "define not x = x; (not True, at_most 1 2)": (True, True),
    "define true = False; true": False,
    "let (a, (b, c)) = (1, (2, 3)) in (c, b, a)": (3, 2, 1),
    "data P = P Bool (); define f (P b ()) (_, c) = (b, c); f (P True ()) (1, 2)": (True, 2),
    "define f <_, (a, _)> = a; f <fail, (True, ())>": True,
    "(<fail, <True, fail>>.2.1, (1, 2).2)": (True, 2),
    "type Two a = (a, a)\ndefine swap ((x, y): Two a) : Two a = (y, x)\nswap (1, 2)": (2, 1),
    "(fix double. \\n. case n of 0 => 0 | Succ m => double m + 2) 3": 6,
    "let b = True in (fix f. \\n. case n of 0 => b | Succ m => (fix g. \\k. f k) m) 2": True,
    "define f xs = case xs of [] => [] | [a] => [a] | _ :: more => f more\nf [1, 2, 3]": (3,),
    "case Just (\\x. not x) of Nothing => False | other => maybe False (\\f. f False) other": True,
    "case (True, 1) of (False, _) => 0 | pair => snd pair": 1,
    "data Nat = Zero | Succ Nat\nSucc 1": 2,
    "case (True, 2) of (False, 0) => True | _ => fix x. " + "not (" * 31 + "True" + ")" * 31: False,
    "let n = 1 in case (True, 2) of (False, 0) => 0 | (b, _) => if "
    + "not (" * 30
    + "b"
    + ")" * 30
    + " then n else 5": 1,
    "let (x, x) = (1, 2) in x": 2,
    # In the core syntax a field's name is a variable, even if it is also a constructor.
    "data M = N | J Bool; case J False of J True -> True | N -> True": False,
    "data M = N | J Bool; case J False of J True -> True | _ -> False": False,
    "let (True, x) = (False, ()) in True": False,
    "(xor True True, id (), const 1 2, compose not not True, either not id (Left True))": (False, (), 1, True, False),
    "(null [], head [1], tail [1, 2], last [1, 2], nth 1 [4, 5], elem () [])": (True, 1, (2,), 2, 5, False),
    "(take 2 [1, 2, 3], drop 2 [1, 2, 3], replicate 2 (), zip [1] [2, 3])": ((1, 2), (3,), ((), ()), ((1, 2),)),
    "(count True [True, False, True], all [True, False], any [True, False])": (2, False, True),
    "(is_zero 0, even 3, odd 3, pred 0, pred 3, double 2)": (True, False, True, 0, 2, 4),
    "(minus 5 2, minus 2 5, less 2 2, at_most 2 2, min 2 3, max 2 3, max 3 2)": (3, 0, False, True, 2, 3, 3),
}

WEIGHTS = {
    "bernoulli 1/4": {True: 0.25, False: 0.75},
    "let p = 1/4 in let q = 1 - p in amb (factor p in True) (factor 2 * q in False)": {True: 0.25, False: 1.5},
    "factor 2 in let x = bernoulli 0.1 in factor 3 in observe x in factor 5 in x": {True: 3},
    "let f = (\\(a, b) c. factor 7 in a) (factor 2 in (True, ())) in ()": {(): 2},
    "case (amb 1 2, factor 3 in ()) of _ => ()": {(): 6},
    "let keep = bernoulli 0.5 in fix again. amb (factor 0.5 in again) keep": {True: 1, False: 1},
    "define n = amb (factor 1/2 in 0) (factor 1/4 in n + amb 1 2)\nobserve n == 2 in ()": {(): 5 / 32},
    "define s = amb [] (factor 1/2 in append [()] s)\nobserve s == [(), ()] in ()": {(): 1 / 4},
    "data L = A|B|C|D|E|F|G|H|I|J|K|L\ncase (amb A B L, amb A K) of (A, A) => A | (B, y) => y | (x, _) => x": {
        "A": 3,
        "K": 1,
        "L": 2,
    },
}


@pytest.mark.parametrize("text", VALUES)
def test_value(text):
    assert value(text) == VALUES[text]


@pytest.mark.parametrize("text", WEIGHTS)
def test_weights(text):
    assert weights(text) == pytest.approx(WEIGHTS[text])


def run_as_the_header_says(path):
    done = command("run", path, "--json", "--backend", "numpy")
    assert (done.status, done.err) == (0, "")
    assert {row["value"]: row["weight"] for row in done.objects[0]["weights"]} == pytest.approx(
        expectations(path.read_text(encoding="utf-8")), rel=1e-10
    )


@pytest.mark.parametrize(
    "path", [p for p in sorted(ROOT.glob("examples/*.ppl")) if "-- expect:" in p.read_text()], ids=lambda p: p.name
)
def test_example(path):
    run_as_the_header_says(path)


PAGES = [ROOT / "docs" / "language.md", *sorted(ROOT.glob("docs/recipes/*.md"))]
MANUAL = re.findall(r"```perpl\n(.*?)```", "".join(page.read_text(encoding="utf-8") for page in PAGES), re.DOTALL)


@pytest.mark.parametrize("number", range(len(MANUAL)))
def test_program_in_the_manual(number, tmp_path):
    path = tmp_path / "manual.ppl"
    path.write_text(MANUAL[number], encoding="utf-8")
    if "-- expect:" in MANUAL[number]:
        run_as_the_header_says(path)
    else:
        assert command("check", path).status == ("-- rejected" in MANUAL[number])


@pytest.mark.parametrize("name", ["cfg", "pda", "epda"])
def test_sugar_costs_nothing(name, shared):
    def costs(path):
        return re.findall(r"^(?:time|memory|  about).*", command("explain", path).out, re.MULTILINE)

    assert costs(Path(__file__).parent / "programs" / f"{name}.ppl") == costs(shared / "programs" / f"{name}.ppl") != []


FLIP = "define flip = bernoulli 0.1\n"
STRINGS = "data Nonterminal = S\ndata Terminal = A\ndata String = Nil | Cons Terminal String\n"


def test_the_papers_listings_run_as_printed(shared):
    text = (shared / "paper.tex").read_text(encoding="utf-8")
    listings = [
        body.replace("\\\\", "\\") for body in re.findall(r"\\begin\{lstlisting\}[^\n]*\n(.*?)\\end", text, re.S)
    ]

    def listing(start):
        return next(body for body in listings if start in body)

    parser = listing("define equal")
    generator = parser[: parser.index("define equal")]
    coin = "define p = 0.1\ndefine q = 1 - p\n" + listing("define flip").replace("$", "")
    assert weights(coin) == pytest.approx({True: 0.1, False: 0.9})
    assert weights(FLIP + listing("define fair")) == pytest.approx({True: 0.5, False: 0.5})
    assert weights(FLIP + listing("define gen : Unit")) == pytest.approx({(): 1})
    assert weights(FLIP + parser)[True] == pytest.approx(2 * 0.1**2 * 0.9**3)
    next_word = FLIP + generator + listing("define next_word") + listing("next_word (gen")
    assert weights(next_word) == pytest.approx({"A": 1 - 0.9 - 0.1 * 0.9**2 - 2 * 0.1**2 * 0.9**3})
    assert weights(FLIP + listing("define sample : Nat")) == pytest.approx({True: 1 / 11, False: 10 / 11})
    pda = FLIP + STRINGS + listing("data Stack = StkNil") + listing("define run_pda")
    assert weights(pda)[True] == pytest.approx(2 * 0.1**2 * 0.9**3)


def random_pattern(chance, type, names):
    """Its text, and a function from a value to the values of its variables, or to None."""
    if chance.random() < 0.35:
        if chance.random() < 0.5:
            return "_", lambda _: {}
        names.append(f"v{len(names)}")
        return names[-1], lambda found, name=names[-1]: {name: found}
    head, fields = chance.choice(CASES[type])
    parts = [random_pattern(chance, field, names) for field in fields]

    def match(found):
        if found[0] != head:
            return None
        results = [part(field) for (_, part), field in zip(parts, found[1:])]
        return None if None in results else {name: bound for result in results for name, bound in result.items()}

    return spell(head, [text for text, _ in parts]), match


CASES = {
    "Pair": [(",", ["Bits", "Option"])],
    "Option": [("Nothing", []), ("Just", ["Bool"])],
    "Bool": [("False", []), ("True", [])],
    "Bits": [("Nil", []), ("Cons", ["Bool", "Bits"])],
}


def spell(head, fields):
    return f"({', '.join(fields)})" if head == "," else f"({' '.join([head, *fields])})"


def values_of(type, depth):
    cases = [(head, fields) for head, fields in CASES[type] if depth or not fields]
    return [
        (head, *row) for head, fields in cases for row in itertools.product(*[values_of(f, depth - 1) for f in fields])
    ]


def source(found):
    return spell(found[0], [source(field) for field in found[1:]])


def size(found):
    return 1 + (found[0] == "True") + sum(map(size, found[1:]))


@pytest.mark.parametrize("seed", range(25))
def test_the_first_matching_branch_wins_and_gets_its_values(seed):
    """Each branch multiplies the weight by 2 for each unit of its variables' sizes, which shows that they are right."""
    chance, rows = random.Random(seed), []
    for _ in range(4):
        names = []
        rows.append((*random_pattern(chance, "Pair", names), names))
    rows.append(("_", lambda _: {}, []))
    values = values_of("Pair", 4)
    expected, kinds = {}, {}
    for k, found in enumerate(values):
        i, bound = next((i, row[1](found)) for i, row in enumerate(rows) if row[1](found) is not None)
        expected[f"B{i}"] = expected.get(f"B{i}", 0) + (k + 1) * 2 ** sum(map(size, bound.values()))
        for name, part in bound.items():
            kinds[i, name] = next(type for type, cases in CASES.items() if part[0] in dict(cases))
    branches = "".join(
        f"\n  {text} => " + "".join(f"let () = weigh{kinds[i, n]} {n} in " for n in names if (i, n) in kinds) + f"B{i}"
        for i, (text, _, names) in enumerate(rows)
    )
    text = f"""
data Branch = B0 | B1 | B2 | B3 | B4
define weighBool b = if b then factor 4 in () else factor 2 in ()
define weighOption o = factor 2 in maybe () weighBool o
define weighBits xs = factor 2 in case xs of Nil -> () | Cons b r -> let () = weighBool b in weighBits r
define weighPair (xs, o) = factor 2 in let () = weighBits xs in weighOption o
case amb {" ".join(f"(factor {k + 1} in {source(found)})" for k, found in enumerate(values))} of{branches}
"""
    warnings = []
    elaborated(text, warnings)
    assert len(warnings) == len(rows) - len(expected)
    assert weights(text) == pytest.approx(expected)


def test_a_fault_in_the_preludes_code_is_shown_at_the_users_call():
    with pytest.raises(CompileError, match=r"^<string>:1:23: error: .*eliminated"):
        perplc.compile("define s = amb [()] ( append s s)\ns == []")()
