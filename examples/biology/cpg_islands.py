"""Find CpG islands with a hidden Markov model, and write them as BED.

    python cpg_islands.py genome.fasta > islands.bed
    python cpg_islands.py region.fasta --picture islands.png      # needs perplc[draw]

An island is a stretch of the Viterbi path. Its score is 1000 times its bases' mean posterior of being in an island.
"""

import argparse
import re
import sys

import numpy as np

import perplc
from perplc.draw import draw_track

PROGRAM = """
data Base = A | C | G | T

-- A state is whether the base is in an island, and the base itself.
extern start : (Bool, Base)
extern step : (Bool, Base) -> (Bool, Base)
extern w : List Base

define leave state bases = case bases of
  []           => fail
  base :: more => observe snd state == base in next state more

define next state bases = case bases of [] => () | base :: more => leave (step state) (base :: more)

leave start w
"""

WINDOW, MARGIN = 1_000_000, 20_000
"""A chromosome is decoded in windows, to bound the memory. Each also reads a margin on both sides."""


def chain(gc, cpg):
    """P(next base | base), where `gc` is the share of G and C, and `cpg` is the observed over the expected CpG."""
    table = np.tile([1 - gc, gc, gc, 1 - gc], (4, 1))
    table[1, 2] *= cpg
    return table / table.sum(axis=1, keepdims=True)


def tables(island_length=1000, spacing=100_000):
    """The 8 states are A, C, G and T outside an island, and then inside. The numbers suit a mammal."""
    outside, inside = chain(gc=0.43, cpg=0.2), chain(gc=0.66, cpg=0.8)
    enter, leave = 1 / spacing, 1 / island_length
    step = np.block([[(1 - enter) * outside, enter * inside], [leave * outside, (1 - leave) * inside]])
    return {"start": np.repeat([leave, enter], 4) / (4 * (enter + leave)), "step": step}


def decode(model, dna):
    """For each base, whether the best path has it in an island, and the probability that it is in one."""
    in_island, probability = np.zeros(len(dna), bool), np.zeros(len(dna), np.float32)
    # N and the other ambiguity codes are outside all islands.
    for run in re.finditer("[ACGTacgt]+", dna):
        for start in range(run.start(), run.end(), WINDOW):
            end, first = min(start + WINDOW, run.end()), max(start - MARGIN, run.start())
            bases, kept = dna[first : min(end + MARGIN, run.end())], slice(start - first, end - first)
            in_island[start:end] = model.best(w=bases).array("leave", ("state",))[kept, 0] >= 4
            probability[start:end] = model.posterior("leave", ("w.start", "state"), w=bases)[kept, 4:].sum(axis=1)
    return in_island, probability


def sample():
    """DNA with islands at 600-1100 and 1900-2300."""
    rng, bases = np.random.default_rng(0), [0]
    for part, length in enumerate([599, 500, 800, 400, 300]):
        table = chain(0.66, 0.8) if part % 2 else chain(0.43, 0.2)
        for _ in range(length):
            bases.append(rng.choice(4, p=table[bases[-1]]))
    return [("sample", "".join("ACGT"[base] for base in bases))]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fasta", nargs="?", help="default: generated DNA")
    parser.add_argument("--min-length", type=int, default=200, help="of an island; default: 200")
    parser.add_argument("--picture", help="a file for the posterior along the first sequence")
    options = parser.parse_args(arguments)

    model = perplc.compile(PROGRAM, "auto").bind(**tables())
    for number, (name, dna) in enumerate(perplc.read_sequences(options.fasta) if options.fasta else sample()):
        if wrong := re.search("(?i)[^ACGTNRYSWKMBDHVX]", dna):
            raise perplc.DataError(f"{options.fasta}: letter {wrong.end()} of {name} is {wrong[0]}, which is not DNA")
        in_island, probability = decode(model, dna)
        for start, end in np.flatnonzero(np.diff(in_island, prepend=False, append=False)).reshape(-1, 2):
            if end - start >= options.min_length:
                print(name, start, end, "CpG", round(1000 * probability[start:end].mean()), sep="\t")
        if options.picture and number == 0:
            draw_track(probability, label=f"position in {name}", measure="P(island)").save(options.picture)


if __name__ == "__main__":
    try:
        main()
    except (perplc.PerplError, OSError) as error:
        sys.exit(str(error))
