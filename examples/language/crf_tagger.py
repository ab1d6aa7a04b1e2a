"""Train a BiLSTM-CRF tagger, and tag sentences. Needs perplc[torch].

    python crf_tagger.py train.conllu test.conllu > tagged.conllu
    python crf_tagger.py train.bio sentences.txt --picture tags.png

The tag is CoNLL-U's UPOS, or the last column of any other file of columns. The output is CoNLL-U, with each tag's
posterior probability in the last column.
"""

import sys

import corpora
import neural
import sample
import torch
from corpora import FORM, TAG, column

import perplc
from perplc.draw import draw_matrix
from perplc.torch import Posterior

PROGRAM = """
extern data Tag
extern start : Tag
extern step : Tag -> Tag
extern n : Int
extern emit : Fin n -> Tag -> ()

define label i tag =
  let () = emit i tag in
  if i + 1 == n then () else label (i + 1) (step tag)

label 0 start
"""


class Tagger(torch.nn.Module):
    def __init__(self, sentences, width):
        super().__init__()
        self.tags = sorted({row[TAG] for sentence in sentences for row in sentence})
        self.encoder = neural.Encoder([column(sentence, FORM) for sentence in sentences], width)
        self.emit = torch.nn.Linear(2 * width, len(self.tags))
        self.start = torch.nn.Parameter(torch.zeros(len(self.tags)))
        self.step = torch.nn.Parameter(torch.zeros(len(self.tags), len(self.tags)))
        self.crf = perplc.compile(PROGRAM, "auto").bind(Tag=self.tags)

    def forward(self, sentences):
        emit = self.emit(self.encoder([column(sentence, FORM) for sentence in sentences])[:, 1:-1])
        rows = {"n": [*map(len, sentences)], "emit": emit}
        return emit, Posterior(self.crf, rows, {"start": self.start, "step": self.step}, log=True)

    def loss(self, sentences):
        emit, posterior = self(sentences)
        gold = []
        for scores, sentence in zip(emit, sentences):
            tags = torch.tensor([self.tags.index(tag) for tag in column(sentence, TAG)])
            gold.append(
                self.start[tags[0]] + self.step[tags[:-1], tags[1:]].sum() + scores[range(len(tags)), tags].sum()
            )
        return posterior.log_weight - torch.stack(gold)


def main(arguments=None):
    options = neural.options(__doc__, arguments)
    with sample.files() as folder:
        train = corpora.read_conll(options.train or folder / "train.conllu")
        test = corpora.read_conll(options.test or folder / "test.conllu")
    tagger = Tagger(train, options.width)
    if tagger.tags == ["_"]:
        raise perplc.DataError(f"{options.train} has no tags")
    neural.train(tagger, train, options.epochs)

    if options.picture:
        marginals = tagger(test[:1])[1].marginals["emit"][0]
        draw_matrix(marginals.T, tagger.tags, column(test[0], FORM), measure="P(tag)").save(options.picture)
    right = []
    for batch in neural.batches(test):
        _, posterior = tagger(batch)
        for sentence, tags, marginals in zip(batch, posterior.argmax["emit"].argmax(-1), posterior.marginals["emit"]):
            for row, tag, probabilities in zip(sentence, tags, marginals):
                right += [row[TAG] == tagger.tags[tag]] * (row[TAG] != "_")
                row[TAG], row[-1] = tagger.tags[tag], f"Posterior={probabilities[tag]:.3f}"
            corpora.print_conll(sentence)
    if right:
        print(f"accuracy: {100 * sum(right) / len(right):.2f}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
