"""The surprisal of each word under a grammar: -log2 P(word | the words before it), summed over all parses.

    python surprisal.py english.pcfg sentences.txt > surprisal.tsv
    python surprisal.py train.mrg sentences.txt --picture first.png      # needs perplc[draw]

The row `</s>` is for ending the sentence, so a sentence's rows add up to -log2 of its probability. A word that cannot
come next has infinite surprisal, and the words after it have none.
"""

import argparse
import math
import sys

import corpora
import numpy as np
import sample

import perplc
from perplc.draw import draw_track


def surprisals(model, words):
    logs = np.append(model.prefixes(w=words), model(w=words).log_weight())
    if logs[0] == math.inf:
        raise perplc.QueryError("the grammar's sentences have infinite total weight. Its rules need probabilities")
    if logs[0] == -math.inf:
        raise perplc.QueryError("the grammar has no sentence")
    with np.errstate(invalid="ignore"):
        return (logs[:-1] - logs[1:]).clip(0) / math.log(2)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("grammar", nargs="?", help="a .pcfg file or a treebank; default: a small English grammar")
    parser.add_argument("sentences", nargs="?", help="a sentence on each line")
    parser.add_argument("--picture", help="a file for the first sentence's surprisals")
    options = parser.parse_args(arguments)
    if options.grammar and not options.sentences:
        parser.error("give the sentences after the grammar")

    with sample.files() as folder:
        model = corpora.load_grammar(options.grammar or folder / "english.pcfg")
    sentences = corpora.read_sentences(options.sentences) if options.sentences else [sample.SENTENCE.split()]
    print("sentence\tposition\tword\tsurprisal")
    for number, words in enumerate(sentences, 1):
        try:
            bits = surprisals(model, words)
        except perplc.DataError as error:
            raise perplc.DataError(f"sentence {number}: {error}") from None
        for position, (word, each) in enumerate(zip([*words, "</s>"], bits), 1):
            print(number, position, word, "NA" if math.isnan(each) else f"{each:.6f}", sep="\t")
        if options.picture and number == 1:
            shown = np.isfinite(bits).sum()
            draw_track(bits[:shown], None, [*words, "</s>"][:shown], label="", measure="bits").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
