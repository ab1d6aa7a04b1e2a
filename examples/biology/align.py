"""Align pairs of sequences end to end with affine gaps, and write them as gapped FASTA. Needs perplc[bio].

    python align.py query.fasta targets.fasta > aligned.fasta
    python align.py reads.fastq templates.fasta --band 16
    python align.py a.fasta b.fasta --matrix PAM250 --picture pairs.png      # needs perplc[draw]

The two files go together record by record, unless one has a single record, which goes with all of the other's.
A gap of length k costs open + (k - 1) * extend.
"""

import argparse
import math
import os
import sys

import numpy as np

import perplc
from perplc.draw import draw_matrix

try:
    from Bio.Align import substitution_matrices
except ImportError:
    sys.exit("this recipe needs Biopython: pip install 'perplc[bio]'")

PROGRAM = """
extern data Letter
data Column = Both | OnlyX | OnlyY

extern pair : Letter -> Letter -> ()
extern follow : Column -> Column
extern x : List Letter
extern y : List Letter
extern ahead : Int
extern behind : Int

-- The alignments of what is left after i letters of x and j of y, which ended in the column `last`.
define align i j last =
  {band}
  if i == len x && j == len y then () else case follow last of
    Both  => let () = pair (at x i) (at y j) in align (i + 1) (j + 1) Both
    OnlyX => observe i < len x in align (i + 1) j OnlyX
    OnlyY => observe j < len y in align i (j + 1) OnlyY

align 0 0 Both
"""
BAND = "observe i - j <= ahead && j - i <= behind in"
BOTH, ONLY_X, ONLY_Y = range(3)


def aligner(matrix, opening, extension, scale, banded):
    """An alignment's log weight is its score times `scale`."""
    gaps = np.array([[0, opening, opening], [0, extension, opening], [0, opening, extension]])
    kernel = perplc.compile(PROGRAM.format(band=BAND if banded else ""), "auto")
    pair = perplc.Log(scale * np.asarray(matrix))
    return kernel.bind(Letter=list(matrix.alphabet), pair=pair, follow=perplc.Log(-scale * gaps))


def inputs(xs, ys, band):
    """The band is widened by the difference in length, so that it always holds both corners."""
    if band is None:
        return {"x": xs, "y": ys}
    longer = np.array([len(x) - len(y) for x, y in zip(xs, ys)])
    return {"x": xs, "y": ys, "ahead": band + longer.clip(0), "behind": band + (-longer).clip(0)}


def gapped(derivation, x, y):
    columns = derivation.array("align", ("i", "j", "last"))[1:]
    top = "".join("-" if column == ONLY_Y else x[i - 1] for i, _, column in columns)
    return top, "".join("-" if column == ONLY_X else y[j - 1] for _, j, column in columns)


def read_matrix(name):
    if name.upper() in substitution_matrices.load():
        return substitution_matrices.load(name.upper())
    if not os.path.isfile(name):
        raise perplc.DataError(f"{name} is no file, and not one of {', '.join(substitution_matrices.load())}")
    try:
        return substitution_matrices.read(name)
    except Exception:  # Biopython's reader fails in many ways.
        raise perplc.DataError(f"{name} is not a substitution matrix in NCBI's format") from None


def sample():
    """A random protein, and a copy with substitutions, a deletion and an insertion."""
    rng, letters = np.random.default_rng(0), list("ACDEFGHIKLMNPQRSTVWY")
    first = rng.choice(letters, 38)
    second = "".join(np.where(rng.random(38) < 0.3, rng.choice(letters, 38), first))
    return [("first", "".join(first))], [("second", second[:10] + second[14:28] + "GSG" + second[28:])]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", nargs="?", help="FASTA or FASTQ; default: two generated proteins")
    parser.add_argument("second", nargs="?")
    parser.add_argument("--matrix", help="a name or a file; default: NUC.4.4 for nucleotides, or else BLOSUM62")
    parser.add_argument("--open", type=float, default=10, help="default: 10")
    parser.add_argument("--extend", type=float, default=0.5, help="default: 0.5")
    parser.add_argument("--band", type=int, help="how far an alignment may stray from the diagonal")
    parser.add_argument("--picture", help="a file for the first pair's posterior of aligned letters")
    parser.add_argument("--scale", type=float, default=math.log(2) / 2, help="of the picture: nats for a unit of score")
    options = parser.parse_args(arguments)
    if options.first and not options.second:
        parser.error("give two files")
    if min(options.open, options.extend, options.band or 0) < 0 or options.scale <= 0:
        parser.error("--open, --extend and --band cannot be negative, and --scale must be positive")

    files = options.first, options.second
    first, second = (list(perplc.read_sequences(file)) for file in files) if options.first else sample()
    if len(first) != len(second) and 1 not in (len(first), len(second)):
        raise perplc.DataError(f"{files[0]} has {len(first)} sequences, but {files[1]} has {len(second)}")
    is_nucleic = all(set(letters.upper()) <= set("ACGTUN") for _, letters in first + second)
    matrix = read_matrix(options.matrix or ("NUC.4.4" if is_nucleic else "BLOSUM62"))
    codes = {"U": "T"} if is_nucleic and "U" not in matrix.alphabet else {}
    for name, letters in first + second:
        if wrong := set(letters.upper()) - {*matrix.alphabet, *codes}:
            raise perplc.DataError(f"{name} has the letter {min(wrong)}, which the matrix lacks")
    count = max(len(first), len(second))
    first, second = first * (count // len(first)), second * (count // len(second))
    xs, ys = ([letters.upper().translate(str.maketrans(codes)) for _, letters in side] for side in (first, second))

    model = aligner(matrix, options.open, options.extend, options.scale, options.band is not None)
    for (x_name, x), (y_name, y), best in zip(first, second, model.each(inputs(xs, ys, options.band)).best()):
        top, bottom = gapped(best, x, y)
        print(f">{x_name} score={round(best.log_weight / options.scale, 6):.10g}\n{top}\n>{y_name}\n{bottom}")
    if options.picture:
        (calls,) = model.each(inputs(xs[:1], ys[:1], options.band)).posterior("align", ("i", "j", "last"))
        pairs, names = calls[1 : len(xs[0]) + 1, 1 : len(ys[0]) + 1, BOTH], (first[0][0], second[0][0])
        draw_matrix(pairs, xs[0], ys[0], labels=names, measure="P(aligned)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
