import json
import math
import pickle
from pathlib import Path

import pytest

import perplc
from api_programs import command, write
from format_samples import ENGLISH, PARSES, SENTENCE
from perplc.formats.grammars.binarize import binarize, unbinarize
from perplc.formats.grammars.grammar import Grammar, Production, Word
from perplc.formats.grammars.reader import read_grammar
from perplc.formats.grammars.writer import show_grammar
from perplc_runtime.support.errors import DataWarning


def rules(text):
    return {str(rule): weight for rule, weight in read_grammar(text, "g").rules.items()}


def english():
    return perplc.load_kernel(write(Path("english.pcfg"), ENGLISH), "numpy")


def test_a_weighted_grammar_gives_the_sum_of_its_parses():
    assert english()(w=SENTENCE).weight() == pytest.approx(sum(PARSES))


def test_an_unweighted_grammar_counts_parses():
    write(Path("G.CFG"), "S -> S S | 'a' | 'a'\nS -> S '+' S '+' S")
    done = command("run", "G.CFG", "--corpus", "w=-", "--json", "--backend=numpy", stdin=b"a a a a\na + a + a\nb\n")
    assert done.totals[:2] == [5, 1] and "`b`" in done.totals[2]


def test_another_start_symbol_can_be_given():
    assert english().bind(start="NP")(w=["café"]).weight() == pytest.approx(0.0625)
    with pytest.raises(perplc.PerplError, match="did you mean `NP`"):
        english().bind(start="np")


def test_symbols_and_words_are_apart():
    assert rules("S->'S' S|PRP$ , a-b \\# '#|[' \"'\"|") == {
        "S -> 'S' S": 1,
        "S -> PRP$ , a-b \\# '#|[' \"'\"": 1,
        "S ->": 1,
    }


def test_lines_with_slashes():
    text = "# rules\nN -> dog / 0.5\nN -> S / 0.25\nN -> / / 0.25\n"
    text += "TOP -> S . / 1\nS -> N / 1\n. -> . / 1\n# -> # / 1\nS -> / 2"
    assert read_grammar(text, "g").start == "TOP"
    assert list(rules(text)) == [
        *("N -> 'dog'", "N -> 'S'", "N -> '/'", "TOP -> S .", "S -> N", ". -> '.'", "\\# -> '#'", "S ->")
    ]
    assert list(rules("S -> NP NP / 1\nNP -> N / 1\nNP -> Kim / 1\nN -> 'N' / 1"))[1:] == [
        "NP -> N",
        "NP -> 'Kim'",
        "N -> 'N'",
    ]


def test_written_grammars_read_back_exactly():
    odd = [Word("both ' and \""), Word("'"), "''", "``", "#", "a|b", "->", "%x", "[", "\\", "/"]
    grammar = Grammar(
        "#", {Production("#", tuple(odd)): 1e-30, Production("''", ()): math.inf, Production("a", ("/",)): 0.1}
    )
    assert read_grammar(show_grammar(grammar), "g") == grammar


def test_binarizing_shares_suffixes_and_is_undone():
    long = Production("L", ("A", "B") * 20_000)
    grammar = {**read_grammar("S -> A B 'c' D | X B 'c' D | 'c' | A |", "g").rules, long: 2.0}
    assert len(binarize(grammar)) == 6 + 3 + len(long.rhs) - 2
    assert unbinarize(binarize(grammar)) == grammar


@pytest.mark.parametrize(
    ("text", "place", "complaint"),
    [
        ("", "1:1", "no rules"),
        ("S -> 'a\n", "1:6", "never closed"),
        ("S -> A\n  | B", "2:3", "end that with"),
        ("S -> A\nA 'a'", "2:1", "expected `->`"),
        ("S -> A -> B", "1:8", "unexpected `->`"),
        ("S -> A [0.5] B [0.5]", "1:16", "is a `|` missing"),
        ("S -> A [0,5]", "1:9", "not a number"),
        ("S -> A [-1]", "1:9", "negative"),
        ("S -> ‘a’", "1:6", "straight quotes"),
        ("S -> NP[NUM=?n]", "1:8", "feature grammars"),
        ("S -> A [1]\nA -> 'a'", "2:1", "has no weight"),
        ("S -> A [0.5]\nS -> A [2]", "2:1", "also on line 1"),
        ("%start Sentense\nSentence -> 'a' [2]", "1:8", "did you mean `Sentence`"),
        ("%begin S\nS -> 'a'", "1:1", "only directive"),
        ("S -> a / 0.5\nS -> b", "2:1", "LHS -> RHS / weight"),
        ("S -> a\nS -> b / 0.5", "2:8", "first rule does not"),
    ],
)
def test_a_fault_is_located(text, place, complaint):
    done = command("check", write(Path("bad.cfg"), text))
    assert done.status == 1 and done.err.startswith(f"bad.cfg:{place}: error: ") and complaint in done.err


def test_trees_are_in_the_grammars_own_rules():
    trees = english().top(9, w=SENTENCE)
    assert [tree.weight for tree in trees] == pytest.approx(PARSES)
    assert trees[0].bracketed() == "(S (NP I) (VP (V saw) (NP (Det the) (N café)) with (NP (Det) (N café))))"
    assert trees[0].used["rule"][Production("VP", ("V", "NP", Word("with"), "NP"))] == 1
    done = command("best", "english.pcfg", "--input", f"w={' '.join(SENTENCE)}", "--backend=numpy")
    assert "'with'  [4:5]\n" in done.out and "<" not in done.out


def test_counts_gradients_and_marginals_are_too():
    model, long = english(), Production("VP", ("V", "NP", Word("with"), "NP"))
    counts = model.counts(w=SENTENCE)["rule"]
    assert list(counts) == list(model.tables["rule"]) == list(read_grammar(ENGLISH, "g").rules)
    assert counts[long] == pytest.approx(0.5) and model.grad(w=SENTENCE)["rule"][long] == pytest.approx(2)
    spans = {(call.label, call.span): count for call, count in model.marginals("gen", w=SENTENCE).items()}
    assert spans["PP", (4, 6)] == pytest.approx(0.5)
    assert {label for label, _ in spans} == {"S", "NP", "VP", "PP", "Det", "N", "V"}


def test_other_rules_can_be_bound_and_saved_as_a_grammar():
    model = english().bind(rule={Production("S", (Word("a"), "S", Word("b"))): 0.25, Production("S", ()): 1e-9})
    assert model(w=["a", "b"]).weight() == pytest.approx(0.25e-9)
    with pytest.warns(DataWarning, match="NLTK will not: the rules of `S` are not probabilities"):
        model.save_table("rule", "new.pcfg")
    assert Path("new.pcfg").read_text() == "%start S\nS -> 'a' S 'b' [0.25]\nS -> [0.000000001]\n"
    assert english().bind(rule="new.pcfg").tables == model.tables


def test_fitted_rules_are_the_grammars_own():
    fitted = perplc.fit(english(), {"w": [SENTENCE]}, iterations=1, learn=["rule"])
    assert fitted.tables["rule"][Production("VP", ("V", "NP", Word("with"), "NP"))] == pytest.approx(0.4)
    fitted.model.save_table("rule", "fitted.pcfg")
    assert read_grammar(Path("fitted.pcfg").read_text(encoding="utf-8"), "g").rules == fitted.tables["rule"]


def test_a_built_grammar_still_hides_its_helpers():
    english().save("english.kernel")
    for model in (perplc.load_kernel("english.kernel", "numpy"), pickle.loads(pickle.dumps(english()))):
        assert model.best(w=SENTENCE).bracketed() == english().best(w=SENTENCE).bracketed()


def test_nltk_objects_go_in_and_come_out():
    nltk = pytest.importorskip("nltk")
    text = "S -> NP 'saw' NP [0.7] | S 'at' NP [0.3]\nNP -> 'I' [0.5] | 'it' [0.4] | NP 'at' NP [0.1]"
    grammar, words = nltk.PCFG.fromstring(text), ["I", "saw", "it", "at", "it"]
    [expected] = nltk.ViterbiParser(grammar).parse(words)
    best = perplc.from_nltk(grammar, "numpy").best(w=words)
    assert best.to_nltk() == nltk.Tree.convert(expected) == nltk.Tree.fromstring(best.bracketed())
    assert best.weight == pytest.approx(expected.prob())
    assert perplc.load_kernel(nltk.CFG.fromstring("S -> S S | 'a'"), "numpy")(w=["a"] * 4).weight() == 5
    perplc.from_nltk(grammar, "numpy").save_table("rule", "out.pcfg")
    assert nltk.PCFG.fromstring(Path("out.pcfg").read_text()).productions() == grammar.productions()


def test_the_best_atis_trees_are_those_of_nltk(shared):
    nltk = pytest.importorskip("nltk")
    folder = shared / "data/atis_pcfg"
    productions = [
        nltk.ProbabilisticProduction(
            nltk.Nonterminal(lhs), rhs if len(rhs) == 1 else [*map(nltk.Nonterminal, rhs)], prob=float(weight)
        )
        for lhs, _, *rhs, _, weight in map(str.split, (folder / "atis.pcfg").read_text().splitlines())
    ]
    parser = nltk.ViterbiParser(nltk.PCFG(nltk.Nonterminal("TOP"), productions))
    model = perplc.load_kernel(folder / "atis.pcfg", "numpy")
    short = [words for words in map(str.split, (folder / "sentences.txt").read_text().splitlines()) if len(words) < 9]
    assert len(short) > 5
    for words in short:
        assert [model.best(w=words).to_nltk()] == [*map(nltk.Tree.convert, parser.parse(words))]


def test_atis(shared):
    folder = shared / "data/atis_pcfg"
    sentences = [line.split() for line in (folder / "sentences.txt").read_text().splitlines()]
    results = perplc.load_kernel(folder / "atis.pcfg").batch({"w": sentences})
    assert results.log_weight() == pytest.approx(json.loads((folder / "expected.json").read_text())["log_weight"])


def test_commandtalk(shared):
    folder = shared / "data/commandtalk"
    corpus = f"w={folder / 'sentences.txt'}"
    done = command("run", folder / "commandtalk.cfg", "--corpus", corpus, "--json", "--backend=native")
    assert done.totals == [*map(float, (folder / "parses.txt").read_text().split())]
