"""Whatever NLTK reads we read the same, what we write reads back, and NLTK reads our trees."""

import random
import warnings
from pathlib import Path

import pytest

import perplc
from api_programs import write
from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc.formats.grammars.nltk_grammar import read_nltk
from perplc.formats.grammars.reader import read_grammar
from perplc.formats.grammars.writer import write_grammar
from perplc_runtime.support.errors import DataWarning
from perplc_runtime.support.text import read_text

nltk = pytest.importorskip("nltk")

SYMBOLS = ["S", "A", "NP-SBJ", "VP/NP", "A->B", "S^<VP>", "é", "1", "/", "_", "x-"]
WORDS = [
    "'a'",
    '"b"',
    "''",
    "'a / 1'",
    "'a / 1 # c'",
    "'\"'",
    '"\'"',
    "'|'",
    "'[0.5]'",
    "'#'",
    "'\\'",
    "'a \\\n b'",
    "'->'",
]
GAPS = [" "] * 6 + ["", "\t", "  ", " \\\n", "\\\n  ", " \\\n\\\n", "\xa0"]
ENDS = ["\n"] * 6 + ["\n\n", " \\\n\n", "\n# a -> b / 1\n", "\n #\\\n", "\n%start A\n", "\n% start S \n", " # c\n"]
SHARES = [["1"], ["1.0"], [".5", "0.5"], ["1.", None], ["0.33", ".33", "0.335"], ["0.5"]]


def random_text(rng, weighted):
    pieces = []
    for lhs in rng.sample(SYMBOLS, rng.randint(1, 3)):
        tokens = [lhs, " ->"]
        for share in rng.choice(SHARES):
            items = rng.choices(SYMBOLS + WORDS, k=rng.randint(0, 3))
            for weight in [share, *["0.5"] * (rng.random() < 0.05)] if weighted and share else ():
                items.insert(rng.choice([len(items), rng.randint(0, len(items))]), f"[{weight}]")
            tokens += [*items, "|"]
        pieces += [token + rng.choice(GAPS) for token in tokens[:-1]] + [rng.choice(ENDS)]
    return "".join(pieces)


@pytest.mark.filterwarnings("ignore::perplc_runtime.support.errors.DataWarning")
@pytest.mark.parametrize("kind", ["CFG", "PCFG"])
def test_whatever_nltk_reads_we_read_the_same(kind):
    rng, accepted = random.Random(0), 0
    for _ in range(2000):
        text = random_text(rng, kind == "PCFG")
        try:
            expected = read_nltk(getattr(nltk, kind).fromstring(text))
        except ValueError:
            continue
        if not all(rule.rhs[-2:-1] == ("/",) for rule in expected.rules):
            assert read_grammar(text, "g") == expected, text
            accepted += 1
    assert accepted > 600


@pytest.mark.parametrize(
    ("text", "warning", "weight"),
    [
        ("S -> 'a' [0.5]\nS -> 'a' [0.5]", "g.cfg:2: a duplicate rule", 1),
        ("S -> 'a' | 'b' [1.0]", "it weighs 0", 0),
        ("%start T\nS -> 'a'", "`T` has no rule", 0),
        ("S -> A / 1\nA -> 'a'", "ends in `/ weight`", 0),
    ],
)
def test_a_likely_mistake_that_nltk_accepts_gets_a_warning(text, warning, weight):
    with pytest.warns(DataWarning, match=warning):
        assert perplc.load_kernel(write(Path("g.cfg"), text), "numpy")(w=["a"]).weight() == weight


def test_the_treebanks_tags_for_quotes():
    text = "S -> `` NN '' [1.0]\n`` -> '``' [1.0]\n'' -> \"''\" [1.0]\nNN -> 'fog' [1.0]"
    best = perplc.load_kernel(write(Path("g.pcfg"), text), "numpy").best(w=["``", "fog", "''"])
    assert best.bracketed() == "(S (`` ``) (NN fog) ('' ''))"


def test_a_saved_grammar_reads_back_exactly_or_is_refused():
    rng, path, outcomes = random.Random(1), Path("g.pcfg"), []
    letters = [*"ab" * 12, *" \n\r\t\0\x1a\x85\ufeff'\"`\\|[]#%/‘", "->"]

    def name():
        return "".join(rng.choices(letters, k=rng.choice([0, *[1, 2] * 20])))

    for _ in range(500):
        rule = Production(name(), tuple(rng.choice([str, Word])(name()) for _ in range(rng.randint(0, 2))))
        grammar = Grammar(rule.lhs, {rule: rng.choice([1.0, 1.0, 1e-300])})
        path.unlink(missing_ok=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                write_grammar(path, grammar)
            except perplc.PerplError as error:
                symbols = [item for item in (rule.lhs, *rule.rhs) if isinstance(item, str)]
                assert not path.exists() and not all(s.isprintable() and s.split() == [s] for s in symbols), error
                outcomes.append("refused")
                continue
        assert read_grammar(read_text(path), "g") == grammar
        outcomes.append("warned" if caught else "standard")
        if caught:
            with pytest.raises(ValueError):
                nltk.PCFG.fromstring(read_text(path))
        else:
            assert read_nltk(nltk.PCFG.fromstring(read_text(path))) == grammar
    assert min(map(outcomes.count, ["refused", "warned", "standard"])) > 50


def test_an_unweighted_grammar_is_saved_as_nltk_reads_it():
    grammar = nltk.CFG.fromstring("S -> S S | 'a' | ''")
    perplc.from_nltk(grammar, "numpy").save_table("rule", "g.cfg")
    assert nltk.CFG.fromstring(read_text("g.cfg")).productions() == grammar.productions()


def test_nltk_reads_a_tree_whatever_its_names():
    words = ["New York", "(", "a\nb", "", "\\", ":-)", "\\"]
    symbol = nltk.Nonterminal("a (tag)\\")
    rules = [nltk.Production(nltk.Nonterminal("S"), [symbol, *words[1:]]), nltk.Production(symbol, words[:1])]
    best = perplc.from_nltk(nltk.CFG(rules[0].lhs(), rules), "numpy").best(w=words)
    tree = nltk.Tree.fromstring(best.bracketed())
    assert tree.leaves() == ["New_York", "-LRB-", "a_b", "-NONE-", "\\", ":--RRB-", "\\"]
    assert tree[0].label() == "a_-LRB-tag-RRB-\\"
