"""Parse a recognizer's word lattice: the best words and tree together, and each word's posterior under the grammar.

    python lattice_parser.py english.pcfg utterance.fst.txt
    python lattice_parser.py train.mrg lattices/*.txt --symbols words.txt

A lattice is in OpenFst's text format, as `fstprint` writes it: its weights are negative natural logarithms. A line of
the output has the file, the log of its total weight, the best words, the posterior of each one's arc, and the tree.
"""

import argparse
import math
import sys

import corpora
import sample

import perplc

SAMPLE = """\
0 1 she 0.1
0 1 the 1.5
1 2 saw 0.7
1 2 the 0.6
2 3 a 0.9
2 3 the 1.0
2 3 <eps> 2.0
3 4 duck 1.2
3 4 chased 0.4
4
"""
"""Alone, its best path is "she the a chased"."""


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("grammar", nargs="?", help="a .cfg or .pcfg file, or a treebank; default: a small grammar")
    parser.add_argument("lattices", nargs="*")
    parser.add_argument("--symbols", help="OpenFst's symbol table, if the labels are numbers")
    options = parser.parse_args(arguments)
    if options.grammar and not options.lattices:
        parser.error("give one or more lattices after the grammar")

    with sample.files() as folder:
        model = corpora.load_grammar(options.grammar or folder / "english.pcfg")
        (folder / "sample").write_text(SAMPLE)
        lattices = [perplc.Lattice.read(path, options.symbols) for path in options.lattices or [folder / "sample"]]
    print("lattice\tlog weight\twords\tposteriors\ttree")
    for name, lattice in zip(options.lattices or ["sample"], lattices):
        if (total := model(w=lattice).log_weight()) == -math.inf:
            print(f"{name}\t-inf\t\t\t")
            continue
        best, counts, arcs = model.best(w=lattice), model.counts(w=lattice)["w"], lattice.arcs
        # The arcs have the recognizer's own words, where the tree may have `<unk>`.
        path = [arc for arc in best.paths["w"][0] if arcs[arc][2] is not None]
        words, posteriors = " ".join(arcs[arc][2] for arc in path), " ".join(f"{counts[arc]:.3f}" for arc in path)
        print(name, f"{total:.6f}", words, posteriors, best.bracketed(), sep="\t")


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
