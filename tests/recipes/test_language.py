"""The recipes for language, against NLTK, PyTorch, torch-struct and pynini."""

import json
from collections import Counter

import numpy as np
import pytest

AMBIGUOUS = "she saw the duck with a saw near they"


def test_treebank_parser(recipe, file, picture):
    nltk, script = pytest.importorskip("nltk"), recipe("language/treebank_parser")
    with script.sample.files() as folder:
        text = (folder / "train.mrg").read_text()
    rules = [rule for line in text.splitlines() for rule in nltk.Tree.fromstring(line).productions()]
    grammar, words = nltk.induce_pcfg(nltk.Nonterminal("S"), rules), AMBIGUOUS.split()
    trees, posterior = list(nltk.InsideChartParser(grammar).parse(words)), Counter()

    def spans(tree):
        return script.corpora.spans(script.perplc.read_trees(file("one.mrg", tree))[0])

    for tree in trees:
        for span in spans(tree.pformat()):
            posterior[span] += tree.prob() / sum(each.prob() for each in trees)
    parser = script.Parser(file("train.mrg", text), 1)
    ours = parser.posterior(words)
    assert {(i, j, parser.symbols[x]): ours[i, j, x] for i, j, x in np.argwhere(ours)} == pytest.approx(posterior)
    assert len(trees) > 2 and script.corpora.bracketed(parser.likeliest(words)) == trees[0].pformat(margin=1000)

    # No two brackets of probability above 1/2 cross, so at that threshold they are the answer.
    sentences = file("test.txt", f"{AMBIGUOUS}\nthe the\nshe (sneezed)\n")
    parsed, *flat = script.run("train.mrg", sentences, "--threshold", 0.5, *picture)
    assert set(spans(parsed)) == {span for span, chance in posterior.items() if chance > 0.5}
    assert flat == ["(ROOT the the)", "(ROOT she -LRB-sneezed-RRB-)"] and "sentence 2 gets a flat tree" in script.err
    assert len(script.run()) == 6 and script.err.startswith("F1: 9")


def test_trees_are_taken_apart_and_put_together(recipe):
    corpora = recipe("language/treebank_parser").corpora
    tree = ("ROOT", ("S", ("NP", ("N", "I")), "do", ("VP", ("V", "go"), ("ADV", "far")), "."))
    assert corpora.tree_of(corpora.spans(tree), corpora.leaves(tree)) == tree
    assert corpora.brackets(tree) == Counter([(0, 5, "S"), (0, 1, "NP"), (2, 4, "VP")])
    assert corpora.f1([tree], [("S", ("N", "I"), "do", ("VP", "go", "far"), ".")]) == 80


def test_files_of_columns(recipe, file):
    corpora = recipe("language/treebank_parser").corpora
    conllu = "# text = du\n1-2\tdu" + "\t_" * 8 + "\n1\tde\t_\tADP" + "\t_" * 6 + "\n2\tle\t_\tDET" + "\t_" * 6
    for name, text in ("a.conllu", conllu), ("a.txt", "-DOCSTART- O\n\nde x ADP\nle x DET\n\n"):
        assert [(row[1], row[3]) for row in corpora.read_conll(file(name, text))[0]] == [("de", "ADP"), ("le", "DET")]
    with pytest.raises(corpora.perplc.DataError, match=r"a\.conllu:5: expected 10 columns"):
        corpora.read_conll(file("a.conllu", conllu + "\n3\tchat"))


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def struct(torch):
    return pytest.importorskip("torch_struct")


def score(script, name):
    return float(script.err.split(f"{name}: ")[1].split()[0].rstrip(","))


def sample_sentences(script):
    with script.sample.files() as folder:
        return script.corpora.read_conll(folder / "test.conllu")[:3]


def few(script, file, suffix):
    """Arguments to train on two short sentences until they are known by heart, and then to test on them."""
    with script.sample.files() as folder:
        gap = "\n" if suffix == "mrg" else "\n\n"
        path = file(f"few.{suffix}", 2 * gap.join((folder / f"test.{suffix}").read_text().split(gap)[-3:]))
    return path, path, "--epochs", 15


def test_the_tagger_learns(torch, recipe, file, picture):
    script = recipe("language/crf_tagger")
    assert script.run(*few(script, file, "conllu"))[-2].split("\t")[1:4] == ["found", "_", "VERB"]
    assert score(script, "accuracy") == 100
    assert script.run("--epochs", 0, *picture).count("") == 6 and score(script, "accuracy") < 60


@pytest.mark.filterwarnings("ignore:.*arg_constraints")
def test_the_taggers_loss(torch, struct, recipe):
    script = recipe("language/crf_tagger")
    sentences = sample_sentences(script)
    tagger = script.Tagger(sentences, 4).eval()
    with torch.no_grad():
        tagger.step.normal_(), tagger.start.normal_()
    for sentence, loss in zip(sentences, tagger.loss(sentences)):
        emit, tags = tagger([sentence])[0][0], torch.tensor([[tagger.tags.index(row[3]) for row in sentence]])
        edges = emit[1:, :, None] + tagger.step.T
        edges[0] += tagger.start + emit[0]
        gold = struct.LinearChain.to_parts(tags, len(tagger.tags))
        assert loss.item() == pytest.approx(
            -struct.LinearChainCRF(edges.contiguous()[None]).log_prob(gold).item(), rel=1e-4
        )


def test_the_span_parser_learns(torch, recipe, file, picture):
    script = recipe("language/span_parser")
    assert script.run(*few(script, file, "mrg"))[-1] == "(S (NP (PRON she)) (VP (VERB found)))"
    assert score(script, "F1") == 100
    assert len(script.run("--epochs", 0, *picture)) == 6 and score(script, "F1") < 60
    flat = ("S", ("A", ("B", "a")), "b", ("C", "c", "d"))
    assert script.binarized(flat) == {
        **{(0, 4): ("S",), (0, 1): ("A", "B"), (2, 4): ("C",)},
        **dict.fromkeys([(1, 4), (1, 2), (2, 3), (3, 4)], ()),
    }


@pytest.mark.filterwarnings("ignore:.*arg_constraints")
def test_the_span_parsers_posterior(torch, struct, recipe):
    script = recipe("language/span_parser")
    sentences = [["a", "b", "c", "d"], ["b", "a"]]
    scores, ours = script.Parser([(sentences[0], {(0, 1): ("A",)})], 4)(sentences)
    theirs = struct.TreeCRF(scores[:, :-1, 1:], torch.tensor([4, 2]))
    torch.testing.assert_close(ours.log_weight, theirs.partition)
    torch.testing.assert_close(ours.marginals["score"][:, :-1, 1:], theirs.marginals)


def test_the_dependency_parser_learns(torch, recipe, file, picture):
    script = recipe("language/dependency_parser")
    assert script.run(*few(script, file, "conllu"))[-3].split("\t")[6:8] == ["2", "nsubj"]
    assert score(script, "LAS") == 100
    assert sum("\t0\t" in line for line in script.run("--epochs", 0, *picture)) == 6 and score(script, "LAS") < 60
    heads = [2, 0, 2], [3, 0, 2], [0, 0], [2, 1, 0], [3, 4, 0, 3]
    assert [*map(script.is_projective_tree, heads)] == [True, False, False, False, False]
    assert "in sentence 1, a word's head" in script.refusal(file("plain.txt", "no heads here\n"), "plain.txt")


@pytest.mark.filterwarnings("ignore:.*arg_constraints")
def test_the_dependency_parsers_posterior(torch, struct, recipe):
    script = recipe("language/dependency_parser")
    sentences = sample_sentences(script)
    _, arc, ours = script.Parser(sentences, 8)(sentences)

    def root_on_diagonal(table):
        return torch.diagonal_scatter(table[:, 1:, 1:], table[:, 0, 1:], dim1=1, dim2=2)

    theirs = struct.DependencyCRF(root_on_diagonal(arc), torch.tensor([*map(len, sentences)]), multiroot=False)
    torch.testing.assert_close(ours.log_weight, theirs.partition)
    torch.testing.assert_close(root_on_diagonal(ours.marginals["arc"]), theirs.marginals)


def test_ctc(torch, recipe, file, picture):
    from perplc.torch import log_weight

    script = recipe("language/ctc_align")
    labels, _, (logits,) = script.sample()
    lines = [line.split() for line in script.run(*picture)]
    assert "".join(line[4] for line in lines) == "hello|all" and lines[1][2:4] == ["0.100", "0.040"]
    logits, target = torch.tensor(logits, requires_grad=True), [labels.index(letter) for letter in "hello|all"]
    scores = logits.log_softmax(-1)
    theirs = torch.nn.functional.ctc_loss(scores, torch.tensor(target), [len(scores)], [len(target)], reduction="sum")
    assert float(script.err.split()[-1]) == pytest.approx(theirs.item())
    ours = -log_weight(script.ctc(labels, 0), {"emit": scores[None], "target": [np.array(target)]}, log=True)
    torch.testing.assert_close(*(torch.autograd.grad(loss, logits, retain_graph=True) for loss in (ours, theirs)))

    np.savez("logits.npz", one=np.log([[0.1, 0.9], [0.8, 0.2]]), two=np.zeros((2, 2)))
    files = "logits.npz", file("text", "one a\ntwo a a\n"), file("vocab.json", json.dumps({"_": 1, "a": 0}))
    assert script.run(*files, "--blank", 1) == [f"one 1 0.020 0.020 a {0.8 / 0.82:.3f}"]
    assert "two: loss inf" in script.err
    assert "one has the label b" in script.refusal(files[0], file("text", "one b\n"), files[2])


def test_lattice_parser(recipe, file):
    nltk, pynini = pytest.importorskip("nltk"), pytest.importorskip("pynini")
    script, symbols, lattice = recipe("language/lattice_parser"), pynini.SymbolTable(), pynini.Fst()
    symbols.add_symbol("<eps>")
    lattice.add_states(5)
    lattice.set_start(0).set_final(4)
    for source, target, word, cost in map(str.split, script.SAMPLE.splitlines()[:-1]):
        lattice.add_arc(int(source), pynini.Arc(*[symbols.add_symbol(word)] * 2, float(cost), int(target)))
    parser = nltk.InsideChartParser(nltk.PCFG.fromstring(script.sample.grammar()))
    paths = [(words.split(), float(cost)) for words, _, cost in lattice.paths(symbols, symbols).items()]
    parses = sorted((tree.prob() * np.exp(-cost), words, tree) for words, cost in paths for tree in parser.parse(words))
    total, (_, words, tree) = sum(each[0] for each in parses), parses[-1]

    symbols.write_text("words.txt")
    files = file("g.pcfg", script.sample.grammar()), file("one.txt", lattice.print()), file("two.txt", "0 1 2 2\n1\n")
    _, one, two = (line.split("\t") for line in script.run(*files, "--symbols", "words.txt"))
    assert (float(one[1]), one[2].split(), one[4]) == (pytest.approx(np.log(total)), words, tree.pformat(margin=1000))
    assert one[3].split()[-1] == f"{sum(each[0] for each in parses if each[1][-1] == words[-1]) / total:.3f}"
    assert two[:2] == ["two.txt", "-inf"] and script.run()[1].split("\t")[2:] == one[2:]
    assert "give their symbol table" in script.refusal(*files)


FINITE = """
S -> NP VP [1.0]
NP -> 'the' 'horse' [0.7] | 'the' 'horse' 'raced' [0.1] | 'it' [0.2]
VP -> 'raced' [0.5] | 'fell' [0.3] | 'raced' NP [0.2]
"""


def test_surprisal(recipe, file, picture):
    nltk, script = pytest.importorskip("nltk"), recipe("language/surprisal")
    from nltk.parse.generate import generate

    grammar, words = nltk.PCFG.fromstring(FINITE), ["the", "horse", "raced", "fell", "</s>"]
    parser = nltk.InsideChartParser(grammar)
    chances = {(*each, "</s>"): sum(tree.prob() for tree in parser.parse(each)) for each in generate(grammar)}
    prefixes = [sum(chance for each, chance in chances.items() if [*each[:i]] == words[:i]) for i in range(6)]
    lines = script.run(file("g.pcfg", FINITE), file("s.txt", "the horse raced fell\nit it fell\n"), *picture)
    found = [line.split("\t")[3] for line in lines[1:]]
    assert [*map(float, found[:5])] == pytest.approx(-np.diff(np.log2(prefixes)), abs=1e-6)
    assert found[6:] == ["inf", "NA", "NA"]
    # The sample's grammar is left-recursive.
    trees = nltk.InsideChartParser(nltk.PCFG.fromstring(script.sample.grammar())).parse(script.sample.SENTENCE.split())
    total = sum(float(line.split("\t")[3]) for line in script.run()[1:])
    assert total == pytest.approx(-np.log2(sum(tree.prob() for tree in trees)))
    assert "sentence 1: " in script.refusal("g.pcfg", file("s.txt", "the hose fell"))
    assert "infinite total weight" in script.refusal(file("g.cfg", "S -> S S | 'a'"), file("s.txt", "a"))


def test_constrained_generation(recipe, file):
    nltk, script = pytest.importorskip("nltk"), recipe("language/constrained_generation")
    parser, texts = nltk.ChartParser(nltk.PCFG.fromstring(script.sample.grammar())), script.run("--limit", 12)
    whole = [text.split() for text in texts if not text.endswith("...")]
    assert whole and all(any(parser.parse(words)) for words in whole)
    # The language model would rather say what the grammar forbids.
    corpus = file("corpus.txt", "it it it\n" * 300 + "it fell\n" * 100)
    assert script.run(file("g.pcfg", FINITE), "--text", corpus, "--count", 3) == ["it fell"] * 3
    assert script.run(file("long.cfg", "S -> 'a' 'b' 'c'"), "--limit", 2, "--count", 1) == ["a b ..."]


def test_a_hugging_face_model_is_constrained(torch, recipe, file):
    transformers, tokenizers = pytest.importorskip("transformers"), pytest.importorskip("tokenizers")
    script, pieces = recipe("language/constrained_generation"), tokenizers.ByteLevelBPETokenizer()
    pieces.train_from_iterator(["the horse raced"], special_tokens=["<end>"], min_frequency=1, show_progress=False)
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=pieces._tokenizer, eos_token="<end>")
    sizes = {"n_layer": 1, "n_head": 1, "n_embd": 4, "bos_token_id": 0, "eos_token_id": 0}
    for part in tokenizer, transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=len(tokenizer), **sizes)):
        part.save_pretrained("tiny")
    texts = script.run(file("g.cfg", "S -> 'the' 'horse' 'raced' | 'it' 'fell'"), "--model", "tiny", "--count", 12)
    assert set(texts) == {"the horse raced", "it fell"}
