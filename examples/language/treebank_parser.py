"""Read a grammar off a treebank, and parse by minimum risk: choose the brackets that are likeliest to be right.

    python treebank_parser.py train.mrg sentences.txt > parsed.mrg
    python treebank_parser.py train.mrg test.mrg > parsed.mrg      # also prints F1, beside that of the likeliest trees

A bracket gains its posterior probability, less a threshold. The tree that gains most need not be one of the grammar's.
"""

import argparse
import sys

import corpora
import numpy as np
import sample

import perplc
from perplc.draw import draw_matrix

DECODER = """
extern n : Int
extern gain : Fin (n + 1) -> Fin (n + 1) -> ()

define span i j =
  let () = gain i j in
  if j == i + 1 then () else let k = range (i + 1) j in let () = span i k in span k j

span 0 n
"""


class Parser:
    def __init__(self, treebank, min_count):
        self.model = corpora.load_grammar(treebank, min_count)
        self.decoder = perplc.compile(DECODER, "auto")
        rules = self.model.tables["rule"]
        # The grammar's own symbols come before those that binarizing adds.
        self.symbols = self.model.open_types["Symbol"][: len({rule.lhs for rule in rules})]
        tags = {rule.lhs for rule in rules if len(rule.rhs) == 1 and isinstance(rule.rhs[0], perplc.Word)}
        self.is_tag = np.array([symbol in tags for symbol in self.symbols])
        self.unary = {(rule.lhs, rule.rhs[0]): weight for rule, weight in rules.items() if len(rule.rhs) == 1}

    def posterior(self, words):
        """The expected number of nodes with each start, end and symbol."""
        return self.model.posterior("gen", ("w.start", "w.end", "symbol"), w=words)[:, :, : len(self.symbols)]

    def minimum_risk(self, words, threshold):
        posterior = self.posterior(words)
        gains = (posterior.clip(max=1) - threshold).clip(0)
        word = np.arange(len(words))
        tags = posterior[word, word + 1] * self.is_tag
        gains[word, word + 1] *= ~self.is_tag
        labelled = []
        for i, j in self.decoder.best(gain=perplc.Log(gains.sum(axis=2))).array("span", ("i", "j")).tolist():
            labels = [self.symbols[label] for label in np.flatnonzero(gains[i, j])]
            labelled += [(i, j, label) for label in self._top_down(labels)]
            if j == i + 1 and tags[i].sum() > 0.5:
                labelled.append((i, j, self.symbols[tags[i].argmax()]))
        return corpora.tree_of(labelled, words)

    def _top_down(self, labels):
        """Labels of one span, each above those that the grammar rewrites it to."""
        return sorted(labels, key=lambda a: sum(self.unary.get((b, a), 0) - self.unary.get((a, b), 0) for b in labels))

    def likeliest(self, words):
        nodes = self.model.best(w=words).array("gen", ("w.start", "w.end", "symbol")).tolist()
        return corpora.tree_of([(i, j, self.symbols[x]) for i, j, x in nodes if x < len(self.symbols)], words)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train", nargs="?", help="a treebank (.mrg); default: generated trees")
    parser.add_argument("test", nargs="?", help="a treebank, or a sentence on each line")
    parser.add_argument("--min-count", type=int, default=2, help="rarer words are unknown; default: 2")
    parser.add_argument("--threshold", type=float, default=0.35, help="higher gives more precision; default: 0.35")
    parser.add_argument("--picture", help="a file for the posterior of each span of the first sentence")
    options = parser.parse_args(arguments)
    if options.train and not options.test:
        parser.error("give the sentences to parse after the treebank")

    with sample.files() as folder:
        treebank = Parser(options.train or folder / "train.mrg", options.min_count)
        test = corpora.read_trees_or_sentences(options.test or folder / "test.mrg")
    least_risky, likeliest = [], []
    for number, (words, gold) in enumerate(test, 1):
        try:
            trees = treebank.minimum_risk(words, options.threshold), gold and treebank.likeliest(words)
        except (perplc.QueryError, perplc.DataError) as error:
            print(f"warning: sentence {number} gets a flat tree: {error}", file=sys.stderr)
            trees = [corpora.tree_of([], words)] * 2
        least_risky.append(trees[0])
        likeliest.append(trees[1])
        print(corpora.bracketed(trees[0]))
    if all(gold := [tree for _, tree in test]):
        scores = corpora.f1(gold, least_risky), corpora.f1(gold, likeliest)
        print("F1: {:.2f} by minimum risk, {:.2f} for the likeliest trees".format(*scores), file=sys.stderr)
    if options.picture:
        words = test[0][0]
        chart = treebank.posterior(words).max(axis=2)[:-1, 1:]
        picture = draw_matrix(chart, words, words, labels=("first word", "last word"), measure="P(likeliest label)")
        picture.save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
