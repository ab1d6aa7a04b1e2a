"""Train a neural constituency parser as a CRF over labelled spans, and parse sentences. Needs perplc[torch].

    python span_parser.py train.mrg test.mrg > parsed.mrg
    python span_parser.py train.mrg sentences.txt --picture spans.png

A label is the chain of symbols over one span. The spans that make a tree binary have the empty chain.
"""

import sys
from collections import defaultdict

import corpora
import neural
import sample
import torch

import perplc
from perplc.draw import draw_matrix
from perplc.torch import Posterior

PROGRAM = """
extern data Label
extern n : Int
extern score : Fin (n + 1) -> Fin (n + 1) -> Label

define tree i j =
  let _ = score i j in
  if j == i + 1 then () else
  let k = range (i + 1) j in
  let () = tree i k in tree k j

tree 0 n
"""


def binarized(tree):
    """The chain over each span of the binary tree that branches to the right wherever this one is flat."""
    chains = defaultdict(tuple)
    for start, end, label in corpora.spans(tree):
        chains[start, end] += (label,)
    waiting = [next(iter(chains))]
    for i, j in waiting:
        chains[i, j] += ()
        if j > i + 1:
            k = max(k for k in range(i + 1, j) if k == i + 1 or (i, k) in chains)
            waiting += [(i, k), (k, j)]
    return dict(chains)


class Parser(torch.nn.Module):
    def __init__(self, examples, width):
        super().__init__()
        self.labels = sorted({(), *(chain for _, chains in examples for chain in chains.values())})
        self.encoder = neural.Encoder([words for words, _ in examples], width)
        self.start, self.end = torch.nn.Linear(4 * width, width), torch.nn.Linear(4 * width, width)
        self.score = torch.nn.Linear(width, len(self.labels))
        self.crf = perplc.compile(PROGRAM, "auto").bind(Label=len(self.labels))

    def forward(self, sentences):
        vectors = self.encoder(sentences)
        gaps = torch.cat([vectors[:, :-1], vectors[:, 1:]], -1)
        score = self.score(torch.relu(self.start(gaps)[:, :, None] + self.end(gaps)[:, None]))
        return score, Posterior(self.crf, {"n": [*map(len, sentences)], "score": score}, log=True)

    def loss(self, examples):
        score, posterior = self([words for words, _ in examples])
        index = {chain: label for label, chain in enumerate(self.labels)}
        gold = [
            (row, *span, index[chain]) for row, (_, chains) in enumerate(examples) for span, chain in chains.items()
        ]
        row, i, j, label = torch.tensor(gold).T
        return posterior.log_weight.index_add(0, row, -score[row, i, j, label])

    def parse(self, sentences):
        for words, used in zip(sentences, self(sentences)[1].argmax["score"]):
            spans = sorted(used.nonzero().tolist(), key=lambda span: (span[0], -span[1]))
            yield corpora.tree_of([(i, j, symbol) for i, j, label in spans for symbol in self.labels[label]], words)


def main(arguments=None):
    options = neural.options(__doc__, arguments)
    with sample.files() as folder:
        trees = perplc.read_trees(options.train or folder / "train.mrg")
        sentences, gold = zip(*corpora.read_trees_or_sentences(options.test or folder / "test.mrg"))
    train = [(corpora.leaves(tree), binarized(tree)) for tree in trees]
    parser = Parser(train, options.width)
    neural.train(parser, train, options.epochs)

    parsed = [tree for batch in neural.batches(sentences) for tree in parser.parse(batch)]
    print(*map(corpora.bracketed, parsed), sep="\n")
    if all(gold):
        print(f"F1: {corpora.f1(gold, parsed):.2f}", file=sys.stderr)
    if options.picture:
        chart, words = parser(sentences[:1])[1].marginals["score"][0, :-1, 1:, 1:].sum(-1), sentences[0]
        picture = draw_matrix(chart, words, words, labels=("first word", "last word"), measure="P(constituent)")
        picture.save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
