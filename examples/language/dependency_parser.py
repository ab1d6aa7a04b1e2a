"""Train a biaffine dependency parser as a CRF over projective trees, and parse sentences. Needs perplc[torch].

    python dependency_parser.py train.conllu test.conllu > parsed.conllu
    python dependency_parser.py train.conllu sentences.txt --picture arcs.png

Training leaves out the sentences that have crossing arcs or several roots, and says how many there are.
"""

import sys

import corpora
import neural
import sample
import torch
from corpora import FORM, HEAD, RELATION, column

import perplc
from perplc.draw import draw_matrix
from perplc.torch import Posterior

PROGRAM = """
extern n : Int
extern arc : Fin (n + 1) -> Fin (n + 1) -> ()

-- A head with all that it governs on one side, up to and including the word at the far end.
define rightward head last =
  if head == last then () else
  let child = range (head + 1) (last + 1) in
  let () = arc head child in let () = between head child in rightward child last

define leftward first head =
  if first == head then () else
  let child = range first head in
  let () = arc head child in let () = between child head in leftward first child

define between i j = let k = range i j in let () = rightward i k in leftward (k + 1) j

-- The root, at 0, has one child.
let top = range 1 (n + 1) in
let () = arc 0 top in let () = leftward 1 top in rightward top n
"""


def is_projective_tree(heads):
    """Whether the words have one root, and each arc's head governs every word under the arc."""
    above = []
    for word in range(1, len(heads) + 1):
        chain = [word]
        while chain[-1] and len(chain) <= len(heads):
            chain.append(heads[chain[-1] - 1])
        above.append(set(chain))
    under = ((head, k) for word, head in enumerate(heads, 1) for k in range(min(word, head) + 1, max(word, head)))
    return heads.count(0) == 1 and all(0 in each for each in above) and all(h in above[k - 1] for h, k in under)


def trainable(sentences, file):
    kept = []
    for number, sentence in enumerate(sentences, 1):
        if not all(head.isdecimal() and int(head) <= len(sentence) for head in column(sentence, HEAD)):
            raise perplc.DataError(f"{file}: in sentence {number}, a word's head is not the number of a word, or 0")
        kept += [sentence] * is_projective_tree([*map(int, column(sentence, HEAD))])
    if not kept:
        raise perplc.DataError(f"{file} has no projective tree")
    print(f"training on the {len(kept):,} projective trees among {len(sentences):,}", file=sys.stderr)
    return kept


class Parser(torch.nn.Module):
    def __init__(self, sentences, width):
        super().__init__()
        self.relations = sorted({row[RELATION] for sentence in sentences for row in sentence})
        self.encoder = neural.Encoder([column(sentence, FORM) for sentence in sentences], width)
        self.head, self.child = torch.nn.Linear(2 * width, width), torch.nn.Linear(2 * width, width)
        self.bilinear = torch.nn.Linear(width, width)
        self.relation = torch.nn.Linear(4 * width, len(self.relations))
        self.crf = perplc.compile(PROGRAM, "auto")

    def forward(self, sentences):
        vectors = self.encoder([column(sentence, FORM) for sentence in sentences])[:, :-1]
        arc = self.head(vectors).relu() @ self.bilinear(self.child(vectors).relu()).mT
        return vectors, arc, Posterior(self.crf, {"n": [*map(len, sentences)], "arc": arc}, log=True)

    def relation_scores(self, vectors, row, head, child):
        return self.relation(torch.cat([vectors[row, head], vectors[row, child]], -1))

    def loss(self, sentences):
        vectors, arc, posterior = self(sentences)
        gold = [
            (row, int(word[HEAD]), child, self.relations.index(word[RELATION]))
            for row, sentence in enumerate(sentences)
            for child, word in enumerate(sentence, 1)
        ]
        row, head, child, relation = torch.tensor(gold).T
        scores = self.relation_scores(vectors, row, head, child)
        labelling = torch.nn.functional.cross_entropy(scores, relation, reduction="none")
        return posterior.log_weight.index_add(0, row, labelling - arc[row, head, child])

    def parse(self, sentences):
        """The sentence, word, head and relation of each arc."""
        vectors, _, posterior = self(sentences)
        row, head, child = posterior.argmax["arc"].nonzero().T
        relation = self.relation_scores(vectors, row, head, child).argmax(-1)
        return torch.stack([row, child, head, relation], -1).tolist()


def main(arguments=None):
    options = neural.options(__doc__, arguments)
    with sample.files() as folder:
        train = trainable(corpora.read_conll(options.train or folder / "train.conllu"), options.train)
        test = corpora.read_conll(options.test or folder / "test.conllu")
    parser = Parser(train, options.width)
    neural.train(parser, train, options.epochs)

    right = []
    for batch in neural.batches(test):
        for row, child, head, relation in parser.parse(batch):
            word, guess = batch[row][child - 1], [str(head), parser.relations[relation]]
            right += [(word[HEAD] == guess[0], word[HEAD : RELATION + 1] == guess)] * (word[HEAD] != "_")
            word[HEAD : RELATION + 2] = *guess, "_"
        for sentence in batch:
            corpora.print_conll(sentence)
    if right:
        print(
            "UAS: {:.2f}, LAS: {:.2f}".format(*(100 * sum(each) / len(right) for each in zip(*right))), file=sys.stderr
        )
    if options.picture:
        arcs, words = parser(test[:1])[2].marginals["arc"][0, :, 1:], column(test[0], FORM)
        draw_matrix(arcs, ["ROOT", *words], words, labels=("head", "dependent"), measure="P(arc)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
